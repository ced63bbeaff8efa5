"""Whether the connection bears all charge points at their fallbacks, as after a crash."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from device_adapters.charging import kw_of
from gateway.site import Site

_ROUNDING = 1e-6


class Fallback(NamedTuple):
    """What one charge point offers once setpoints cease, on the grid's phases."""

    amps: float
    phases: tuple[int, ...]
    is_known: bool
    """Otherwise `amps` is its full current."""

    @property
    def kw(self) -> float:
        return kw_of(self.amps, len(self.phases))


def fallbacks_of(site: Site) -> dict[str, Fallback]:
    """Those of this box's charge points that take a current."""
    found = {}
    for name, one in site.owned.items():
        if one.field and one.limits_current:
            phases, amps = one.field.phases, one.fallback_a
            full_a = -one.limits.min_kw / kw_of(1, len(phases))
            found[name] = Fallback(full_a if amps is None else amps, phases, amps is not None)
    return found


def overloads(site: Site) -> list[str]:
    """One sentence for each limit that the fallbacks break together, with no other load."""
    return list(_overloads(site, {n: one for n, one in fallbacks_of(site).items() if one.amps}))


def _overloads(site: Site, fallbacks: dict[str, Fallback]) -> Iterator[str]:
    limits: list[tuple[str, float | None, Iterable[str]]] = [
        ("grid.import_limit_kw", site.grid.import_limit_kw, fallbacks),
        *(
            (f"groups.{n}.max_take_kw", one.max_take_kw, one.devices)
            for n, one in site.groups.items()
        ),
    ]
    for key, limit_kw, members in limits:
        names = [name for name in members if name in fallbacks]
        kw = sum(fallbacks[name].kw for name in names)
        if limit_kw is not None and kw > limit_kw + _ROUNDING:
            yield _sentence(fallbacks, names, f"{kw:.4g} kW, and {key} is {limit_kw:g}")
    on_phase = {n: [name for name, one in fallbacks.items() if n in one.phases] for n in (1, 2, 3)}
    amps = {n: sum(fallbacks[name].amps for name in names) for n, names in on_phase.items()}
    worst, fuse_a = max(amps, key=amps.__getitem__), site.grid.fuse_a
    if fuse_a is not None and amps[worst] > fuse_a + _ROUNDING:
        taken = f"{amps[worst]:.4g} A on phase {worst}, and grid.fuse_a is {fuse_a:g}"
        yield _sentence(fallbacks, on_phase[worst], taken)


def _sentence(fallbacks: dict[str, Fallback], names: list[str], taken: str) -> str:
    cure = "lower fallback_a in their fields, to 0 for some if need be"
    if unknown := ", ".join(name for name in names if not fallbacks[name].is_known):
        cure = (
            f"no safe current is known for {unknown}, so set one on the charger and give it as "
            "fallback_a, or drive it by OCPP, or lower the charger's own maximum and max_charge_kw"
        )
    return f"with the gateway away, {', '.join(names)} may take {taken}; {cure}"
