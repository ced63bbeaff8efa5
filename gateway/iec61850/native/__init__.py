"""libiec61850's server, built from the data model. No pointer leaves this package."""
