"""The local controller beside one device: `core` decides, and `service` connects it."""
