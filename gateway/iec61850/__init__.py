"""IEC 61850: the IEDs, the coordinator's link to them, and their SCL description.

Services use `controller_ied.ControllerIed`, `coordinator_ied.CoordinatorIed` and `link.MmsLink`,
which take the plain data of `spec`, `settings`, `names` and `access`.

`nodes` defines the data model, from which `scl` and the servers are both built. A request passes
the `door` (TLS, roles) and the `screen`, then libiec61850 handles it on the `server`'s thread.

Only `native` touches libiec61850, and this module imports nothing, so that reading a site file
never loads the library.
"""
