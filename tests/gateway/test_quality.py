"""Only what the gate accepts may steer the site, or teach it anything."""

import pytest

from device_adapters import Reading
from ems.balancing.aimd.signals import Signal
from ems.balancing.offer import Offer
from gateway.controller.core import Controller
from gateway.coordinator.core import Coordinator
from gateway.site import load_site
from gateway.state.alarms import Health
from gateway.state.status import Status
from gateway.state.store import Store

START = 1_750_032_000.0
FIELD = '{ protocol = "registers", map = "generic", url = "tcp://127.0.0.1:1" }'
MOVES = {Signal.RAISE, Signal.LOWER}
SITE = f"""
[grid]
field = {FIELD}
[devices.pump]
kind = "deferrable_load"
max_kw = 36
start = "00:00"
deadline = "24:00"
max_kwh = 100
field = {FIELD}
[devices.mill]
kind = "load"
demand_kw = 100
field = {FIELD}
"""


@pytest.fixture
def make_site(write_site):
    return lambda *overrides: load_site(write_site(SITE), overrides=overrides)


def moves(site, meters, delivered_kw=0.0):
    """The directions that a coordinator with no plan signals, given each tick's readings."""
    coordinator, signals = Coordinator(site, None, Store(None), START), []
    for second, readings in enumerate(meters, 1):
        devices = {
            name: Status(offer=Offer.fixed(second, delivered_kw / 2)) for name in site.devices
        }
        coordinator.observe(START + second, readings, {}, devices)
        signals.append(coordinator.messages(START + second, devices)["mill"])
    return [Signal(signal) if signal in MOVES else None for signal in signals]


def power(kw, fault=None, **more):
    return Reading({"p_kw": kw, **more}, fault=fault)


@pytest.mark.parametrize("key", ["field", "forming_field"])
@pytest.mark.parametrize(
    "afterwards", [None, Reading(), power(50.0, "it has failed")], ids=["none", "empty", "fault"]
)
def test_only_this_ticks_good_reading_steers(make_site, key, afterwards):
    site = make_site(*[f"grid.forming_field={FIELD}", "grid.islanded=true"] * (key != "field"))
    good, bad = {key: power(50.0)}, {key: afterwards} if afterwards else {}
    assert Signal.RAISE in moves(site, [good] * 10)[4:]
    assert not any(moves(site, [good] * 4 + [bad] * 6)[4:])


@pytest.mark.parametrize(("kw", "direction"), [(-40.0, Signal.RAISE), (40.0, Signal.LOWER)])
@pytest.mark.parametrize("known_from", ["devices", "forming unit", "grid meter"])
def test_an_island_that_lacks_power_asks_for_more(make_site, known_from, kw, direction):
    """`kw` is what the devices deliver. The forming unit makes up the rest."""
    meters, overrides = {"field": power(0.0, breaker_closed=0)}, []
    if known_from == "forming unit":
        meters["forming_field"], overrides = power(-kw), [f"grid.forming_field={FIELD}"]
    elif known_from == "grid meter":  # The breaker has yet to open.
        meters["field"], overrides = power(-kw, breaker_closed=1), ["grid.islanded=true"]
    told_kw = kw * (known_from == "devices")  # A meter also sees what no device tells.
    assert set(moves(make_site(*overrides), [meters] * 8, told_kw)) == {None, direction}


def test_a_faulted_meter_enters_no_step_mean_and_still_tells_of_its_breaker(make_site):
    coordinator = Coordinator(make_site(), None, Store(None), START)
    for second in range(60, 901, 60):
        reading = power(10.0) if second <= 600 else power(65_535.0, "failed", breaker_closed=0)
        coordinator.observe(START + second, {"field": reading}, {}, {})
    assert coordinator._grid_meter.recent_kw(START + 900) == (10,)
    assert coordinator.islanded
    assert coordinator.status().health is Health.ALARM


def test_a_faulted_device_counts_as_stopped_and_teaches_no_forecast(make_site):
    site = make_site()
    pump, mill = (Controller(site, one, Store(None), START) for one in site.owned.values())
    for second in range(100, 1801, 100):
        fault = None if second <= 900 else "it has tripped"
        pump.observe(START + second, power(-36.0, fault))
        mill.observe(START + second, power(-20.0, fault, demand_kw=90.0 if fault else 20.0))
    horizon = site.horizon(START + 1800)
    assert pump.look_ahead(horizon, START + 1800).state["window_kwh"] == pytest.approx(9)
    assert mill.look_ahead(horizon, START + 1800).series["demand_kw"][0] == pytest.approx(20, abs=1)
