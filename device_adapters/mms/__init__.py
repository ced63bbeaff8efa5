"""The MMS transport: encoding, packets, TLS, a filter for requests, and a client for any IED.

Nothing here knows dergate's data model or roles. The gateway's own IEDs are built on it.
"""
