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

    @property
    def kw(self) -> float:
        return kw_of(self.amps, len(self.phases))


def fallbacks_of(site: Site) -> dict[str, Fallback]:
    """Those of this box's charge points that are known."""
    return {
        name: Fallback(one.fallback_a, one.field.phases)
        for name, one in site.owned.items()
        if one.field and one.limits_current and one.fallback_a is not None
    }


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
            yield _sentence(names, f"{kw:.4g} kW", key, limit_kw)
    on_phase = {n: [name for name, one in fallbacks.items() if n in one.phases] for n in (1, 2, 3)}
    amps = {n: sum(fallbacks[name].amps for name in names) for n, names in on_phase.items()}
    worst, fuse_a = max(amps, key=amps.__getitem__), site.grid.fuse_a
    if fuse_a is not None and amps[worst] > fuse_a + _ROUNDING:
        yield _sentence(
            on_phase[worst], f"{amps[worst]:g} A on phase {worst}", "grid.fuse_a", fuse_a
        )


def _sentence(names: list[str], taken: str, key: str, limit: float) -> str:
    return (
        f"with the gateway away, {', '.join(names)} may take {taken}, and {key} is {limit:g}; "
        "lower fallback_a in their fields, to 0 for some if need be"
    )
