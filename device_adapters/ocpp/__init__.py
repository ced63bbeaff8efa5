"""An OCPP 1.6J central system, to which charge points dial in."""
