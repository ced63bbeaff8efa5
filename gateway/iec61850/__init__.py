"""IEC 61850: the IEDs, the coordinator's link to them, and their SCL description.

Services use `ied` and `clients`. A request passes the `mms` listener (TLS and roles, from
`security`) and the PDU filter. libiec61850 then handles it against the `model`, and `mapping` turns
it into the gateway's own values. The transport below all this is `device_adapters.mms`.

Here only `native` touches libiec61850. No `__init__` imports anything, so that reading a site file
never loads the library.
"""
