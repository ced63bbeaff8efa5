"""Device and network models, coordination, forecasts and balancing. No sockets, files or clock."""
