"""OCPP's entry in the registry. Its server is imported only when a device is opened."""

from device_adapters.driver import Driver, FieldProtocol, Fit, Setup
from device_adapters.errors import SetupError
from device_adapters.interface import Limits, Role
from device_adapters.ocpp.config import OcppConfig


def _open(setup: Setup[OcppConfig]) -> Driver:
    from device_adapters.ocpp.driver import OcppDriver

    return OcppDriver(setup)


def _fit(config: OcppConfig, role: Role, limits: Limits, typed_url: str) -> Fit[OcppConfig]:
    if 0 < limits.max_kw < float("inf"):
        raise SetupError(
            'OCPP 1.6 can only charge a car; it needs kind = "ev", with no max_discharge_kw'
        )
    return Fit(config, limits_current=True, fallback_a=config.fallback_a)


PROTOCOL = FieldProtocol(OcppConfig, _open, frozenset({Role.STORAGE}), _fit)
