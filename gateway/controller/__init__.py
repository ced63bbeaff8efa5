"""The local controller beside one device.

`core` decides, `loop` reads and drives the device each tick, and `service` adds the IED.
"""
