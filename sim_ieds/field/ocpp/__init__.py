"""Emulated OCPP 1.6J stations, which dial a central system. They run on the real clock."""
