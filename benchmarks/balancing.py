"""One-bit balancing alone against central dispatch, in the closed loop of `dergate simulate`."""

import click
import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array
from gateway.results import Result
from gateway.runtime.logs import configure_logs
from gateway.site import Site, load_site
from sim_ieds.script import Fault
from sim_ieds.study import StudyMethod, simulate

_EXAMPLE = "six-plants"
_SOURCES = ("wind1", "wind2", "wind3", "pv1", "pv2", "chp")
_TICK_S = 5
_BAND = 0.02
_TRIP_TICK, _RETURN_TICK, _ROW_TICKS = 240, 480, 60


def _fleet(*units: tuple[float, float, float, float, float | None]) -> list[str]:
    """Generators in place of the six plants: least and most kW, two costs, minutes of ramp."""
    overrides = [f"devices.{name}=" for name in _SOURCES]
    for index, (least, most, per_kwh, per_kw2h, minutes) in enumerate(units):
        ramp = f", ramp_kw_per_h={60 * most / minutes}" if minutes else ""
        overrides.append(
            f'devices.unit{index}={{kind="generator", bus="junction", min_kw={least}, '
            f"max_kw={most}, rating_kva={1.1 * most}, cost_per_kwh={per_kwh}, "
            f"cost_per_kw2h={per_kw2h}{ramp}}}"
        )
    return overrides


FLEETS = {
    _EXAMPLE: [],
    "steep costs": _fleet(
        (0, 900, 0.05, 1e-4, None), (0, 700, 0.08, 2e-4, None), (0, 1200, 0.1, 5e-5, None)
    ),
    "linear costs": _fleet(
        (0, 1000, 0.02, 0, None),
        (0, 150, 0.09, 0, None),
        (0, 700, 0.092, 0, None),
        (0, 900, 0.4, 0, None),
    ),
    "ramps and minimums": _fleet(
        (200, 1000, 4, 1e-3, 10), (100, 800, 7, 2e-3, 5), (50, 600, 9, 0, 5), (0, 500, 25, 0, 1)
    ),
}


def demand_kw(result: Result) -> Array:
    loads = [entry["p_kw"] for entry in result["devices"].values() if entry["kind"] == "load"]
    return -np.asarray(np.sum(loads, axis=0), dtype=np.float64)


def running_cost(site: Site, result: Result) -> float:
    """Without the hourly costs, which no dispatch changes and which would flatter the ratio."""
    fixed = sum(getattr(device.model, "cost_per_h", 0.0) for device in site.owned.values())
    return float(result["cost"] - fixed * len(result["times"]) * site.step_s / 3600)


def compare(overrides: list[str], hours: float) -> None:
    """A signal is one message to each device. A dispatch is a report from each, and an order."""
    central_cost = None
    for name, variant in ("central", "cost"), ("cost-optimal", "cost"), ("equal sharing", "equal"):
        site = load_site(_EXAMPLE, overrides=[*overrides, f"balancing.variant={variant}"])
        assert site.default_start is not None
        is_central = name == "central"
        method: StudyMethod = "central" if is_central else "aimd"
        result = simulate(site, site.default_start, 3600 * hours, method, "perfect")
        metrics, cost = result["metrics"], running_cost(site, result)
        central_cost = central_cost or cost
        imbalance = metrics["mean_exchange_kw"] / demand_kw(result).mean()
        messages = len(site.devices) * (2 * metrics["plans"] if is_central else metrics["ticks"])
        print(
            f"  {name:14} {result['cost']:11,.2f} {cost:13,.2f} {cost / central_cost - 1:+13.2%}"
            f" {imbalance:10.2%} {messages:9,}"
        )


def trip(overrides: list[str]) -> None:
    """Each of the two largest units at the evening peak. A step is a tick, to show each one."""
    steps = [f"horizon.step={_TICK_S}s", "horizon.length=1min"]
    site = load_site(_EXAMPLE, overrides=[*overrides, *steps])
    assert site.default_start is not None
    start = site.default_start + 19.5 * 3600
    plants = [name for name, one in site.owned.items() if one.role != "load"]
    for name in sorted(plants, key=lambda name: -site.devices[name].size_kw)[:2]:
        fault = Fault(name, "trip", _TRIP_TICK * _TICK_S, _RETURN_TICK * _TICK_S)
        seconds = (_RETURN_TICK + _ROW_TICKS) * _TICK_S
        result = simulate(site, start, seconds, "aimd", "perfect", faults=[fault])
        is_out = np.abs(result["grid"]["p_kw"]) > _BAND * demand_kw(result)
        lost_kw = result["devices"][name]["p_kw"][_TRIP_TICK - 1]
        dropped, returned = (_recovery(is_out[tick:]) for tick in (_TRIP_TICK, _RETURN_TICK))
        print(f"  {name} trips at {lost_kw:.0f} kW: {dropped}; it returns: {returned}")


def _recovery(is_out: NDArray[np.bool_]) -> str:
    """It looks only as far as the series' next row, which is a disturbance of its own."""
    ticks = np.flatnonzero(is_out[:_ROW_TICKS]).max(initial=-1) + 1
    return f"{ticks} ticks" if ticks < _ROW_TICKS else "not back in balance"


@click.command(help=__doc__)
@click.option("--hours", default=24.0, show_default=True)
@click.option("--fleet", "names", type=click.Choice(list(FLEETS)), multiple=True)
def main(hours: float, names: tuple[str, ...]) -> None:
    configure_logs("text", "error")
    for name in names or FLEETS:
        print(f"{name:22}  cost  running cost  over central  imbalance  messages")
        compare(FLEETS[name], hours)
        trip(FLEETS[name])


if __name__ == "__main__":
    main()
