"""An IED's MMS server: it admits clients by role, and passes their requests to libiec61850."""
