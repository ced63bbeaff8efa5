"""OCPP's entry in the registry. Its server is imported only when a device is opened."""

import math

from device_adapters.charging import LEAST_A, kw_of
from device_adapters.driver import Driver, FieldProtocol, Fit, Setup
from device_adapters.errors import SetupError
from device_adapters.interface import Limits, Role
from device_adapters.ocpp.config import OcppConfig

_ROUNDED = 1.02
"""16 A on three phases are typed as 11 kW."""


def _open(setup: Setup[OcppConfig]) -> Driver:
    from device_adapters.ocpp.driver import OcppDriver

    return OcppDriver(setup)


def _fit(config: OcppConfig, role: Role, limits: Limits, typed_url: str) -> Fit[OcppConfig]:
    if 0 < limits.max_kw < math.inf or limits.capacity_kwh is not None:
        raise SetupError(
            'OCPP 1.6 can only charge a car; it needs kind = "ev", with no max_discharge_kw'
        )
    phases, most_kw = len(config.phases), -limits.min_kw
    if (least_kw := kw_of(LEAST_A, phases)) > most_kw + 1e-6:
        raise SetupError(
            f"{LEAST_A:g} A on its phases are {least_kw:g} kW, more than it may take; raise "
            "max_charge_kw, or list only the wired phases, as in phases = [1]"
        )
    if (fallback_kw := kw_of(config.fallback_a, phases)) > _ROUNDED * most_kw:
        raise SetupError(
            f"fallback_a is {fallback_kw:g} kW on its phases, more than max_charge_kw; lower it"
        )
    return Fit(config, limits_current=True, fallback_a=config.fallback_a)


PROTOCOL = FieldProtocol(OcppConfig, _open, frozenset({Role.STORAGE}), _fit)
