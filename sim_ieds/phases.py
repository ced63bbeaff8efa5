"""The current on each of the grid's three phases, at 230 V."""

from collections.abc import Iterable

from device_adapters.charging import kw_of
from gateway.site import OwnedDevice

ALL_PHASES = (1, 2, 3)
_KW_PER_A = kw_of(1, 1)


def wired_phases(device: OwnedDevice) -> tuple[int, ...]:
    return device.field.phases if device.field else ALL_PHASES


def phase_currents(
    imported_kva: complex, delivered: Iterable[tuple[tuple[int, ...], complex]]
) -> list[complex]:
    """Each phase's import in amps, active and reactive.

    `delivered` has the phases and the kVA of devices. The rest of the import is balanced.
    """
    kva = [0j, 0j, 0j]
    for phases, own in delivered:
        imported_kva += own
        for phase in phases:
            kva[phase - 1] -= own / len(phases)
    return [(own + imported_kva / 3) / _KW_PER_A for own in kva]
