"""MMS over TCP: connections, encoding, and the server and client around libiec61850."""
