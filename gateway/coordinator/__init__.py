"""The coordinator, which plans for the whole site and holds no device's model.

`core` decides, `loop` reads the meters and signals each tick, and `service` adds MMS and the page.
"""
