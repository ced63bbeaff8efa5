"""The coordinator: `core` decides, and `service` connects it. It sees no device's costs."""
