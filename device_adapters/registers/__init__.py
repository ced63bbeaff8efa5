"""Any Modbus device, described by a register map in TOML."""
