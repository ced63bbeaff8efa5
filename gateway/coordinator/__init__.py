"""The coordinator, which plans for the whole site and sees no device's costs.

`core` decides, `loop` reads the meters and signals each tick, and `service` adds MMS and the page.
"""
