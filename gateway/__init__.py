"""The site file, IEC 61850, the two services, storage, the dashboard and the command line."""
