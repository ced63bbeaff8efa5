"""Modbus over TCP, UDP and serial lines, shared by the SunSpec and register-map drivers."""
