"""Seeded faults, one after another, on sites with slow equipment and a load that keeps moving.

The clock is simulated. DERGATE_TEST_FAULTS=2000 makes it a long run.
"""

import math
import os
from collections import Counter, defaultdict
from itertools import cycle, islice
from statistics import median

import pytest

from gateway.state.operator_settings import Profile
from tests.gateway.live import METER
from tests.gateway.tables import battery, device, grid

FAULTS = int(os.environ.get("DERGATE_TEST_FAULTS", "52"))
ALARM_S = CLEAR_S = 3900
"""The longest that a lasting fault may go unnoticed, and that its alarm may outlast it.

It is an hour, since a meter that reads low beside an idle battery shows only in the hourly test.
"""
AMPLE = {"capacity_kwh": 1e5}
SUN = device("sun", "pv", False, available_kw=10)
SITES = {
    "farm": ([grid(import_limit_kw=30, export_limit_kw=5), SUN, battery(**AMPLE)], 32),
    "peak-shaving": ([grid(import_limit_kw=15), battery(throughput_cost_per_kwh=0.5, **AMPLE)], 38),
    "house": (
        [grid(export_limit_kw=0), device("pv", "pv", available_kw=3), battery(kw=5, **AMPLE)],
        7,
    ),
    "two-batteries": (
        [grid(import_limit_kw=40), SUN, battery(**AMPLE), battery("two", 15, **AMPLE)],
        45,
    ),
}
"""With the most that the hidden load takes."""
LAGS = {
    "farm": {METER: ["averaged:10"], "bess": ["late:2", "ramp:0.2"]},
    "peak-shaving": {METER: ["stale:1"], "bess": ["late:6", "ramp:0.1"]},
    "house": {METER: ["sampled:5", "stale:2"], "bess": ["late:3"], "pv": ["late:1", "ramp:0.2"]},
    "two-batteries": {METER: ["stale:3"], "bess": ["late:1", "ramp:0.5"], "two": ["late:5"]},
}


def wiring(name, fault):
    return lambda site, on: site.wire(name, *[fault] * on)


def port(name, key, value, usual):
    return lambda site, on: setattr(site.ports[name], key, value if on else usual)


def clock(ahead_s):
    return lambda site, on: site.clock_ahead_s.update(bess=ahead_s * on)


def link(site, on):
    site.cut = {"bess"} if on else set()


def overload(site, on):
    site.extra_kw = 3 * site.most_kw * on
    until = [site.now, site.now + (3600 if on else 1)]
    site.set_limits(import_limit_kw=Profile(until, [site.most_kw] * 2) if on else None)


def glitch(name, key, *values):
    def strike(site):
        site.ports[name].glitches = [{key: site.dice.choice(values)}] * site.dice.randint(1, 2)

    return strike


LASTING = {
    "meter reversed": (wiring(METER, "reversed"), "Grid", "meter-reversed"),
    "meter frozen": (wiring(METER, "frozen"), "Grid", "frozen"),
    "meter reads a third": (wiring(METER, "scaled:0.33"), "Grid", "meter-scale"),
    "meter reads threefold": (wiring(METER, "scaled:3"), "Grid", "meter-scale"),
    "meter out of range": (port(METER, "overrides", {"p_kw": 65_535}, {}), "Grid", "bad-reading"),
    "meter faulted": (port(METER, "overrides", {"fault": 1}, {}), "Grid", "device-fault"),
    "meter offline": (port(METER, "is_offline", True, False), "Grid", "no-reading"),
    "meter glitches": (wiring(METER, "spikes:0.2"), "Grid", "glitches"),
    "setpoint reversed": (wiring("bess", "reversed-setpoint"), "bess", None),
    "setpoint ignored": (wiring("bess", "ignores-setpoint"), "bess", None),
    "setpoint tenfold": (wiring("bess", "scaled-setpoint:10"), "bess", None),
    "setpoint a tenth": (wiring("bess", "scaled-setpoint:0.1"), "bess", None),
    "setpoint refused": (port("bess", "refuses_writes", True, False), "bess", "write-refused"),
    "reading reversed": (wiring("bess", "reversed"), "bess", None),
    "reading frozen": (wiring("bess", "frozen"), "bess", None),
    "device faulted": (port("bess", "overrides", {"fault": 1}, {}), "bess", "device-fault"),
    "device offline": (port("bess", "is_offline", True, False), "bess", "no-reading"),
    "clock ahead": (clock(400), "bess", "clock"),
    "clock behind": (clock(-7200), "bess", "clock"),
    "link cut": (link, "bess", "out-of-reach"),
    "overload": (overload, "Grid", "import-limit"),
}
"""Each is switched on and off. It must raise an alarm from this source, with this code if given."""
BRIEF = {
    "meter spike": glitch(METER, "p_kw", 65_535, -65_535, 150, -150),
    "device spike": glitch("bess", "p_kw", 65_535, -150),
    "charge spike": glitch("bess", "soc", 0, 1, 6.5),
    "controller restart": lambda site: site.restart("bess"),
    "coordinator restart": lambda site: site.restart(METER),
}
"""Each must pass with no alarm."""
BREACHES = {("Grid", "import-limit"), ("Grid", "export-limit")}
"""What slow equipment can truly cause after a step of the load, or after a lasting fault."""


@pytest.mark.timeout(120 + FAULTS)
@pytest.mark.parametrize("name", SITES)
def test_no_setpoint_leaves_its_limits_and_no_lasting_fault_goes_unnoticed(live, tmp_path, name):
    tables, most_kw = SITES[name]
    base = device("base", "load", False, demand_kw=most_kw / 3)
    site = live(*tables, base, load_kw=most_kw / 3, state_dir=tmp_path, seed=name, lags=LAGS[name])
    dice, site.most_kw, site.extra_kw, usual_kw = site.dice, most_kw, 0, [most_kw / 3]

    def vary_load():
        if dice.random() < 0.025:
            usual_kw[0], site.stepped_at = dice.uniform(0, most_kw), site.now
        site.load_kw = usual_kw[0] + site.extra_kw

    site.on_tick, began, site.stepped_at = vary_load, site.now, -math.inf
    kinds, alarm_s, counts = [*LASTING, *BRIEF], defaultdict(list), Counter()
    if len(SITES) * len(kinds) > FAULTS:  # Each kind still strikes two of the sites.
        kinds = kinds[list(SITES).index(name) % 2 :: 2]
    last_kind = None
    for kind in islice(cycle(dice.sample(kinds, len(kinds))), FAULTS // len(SITES)):
        site.seen.clear()
        if kind in BRIEF:
            BRIEF[kind](site)
            site.run(20)
            is_unsettled = site.now - site.stepped_at < 45 or last_kind in LASTING
            assert site.seen <= (BREACHES if is_unsettled else set()), kind
        else:
            alarm_s[kind].append(suffer(site, kind))
        counts[kind], last_kind = counts[kind] + 1, kind

    for device_name, one in site.site.owned.items():
        low, high = one.range_kw
        high = math.inf if one.limits.peak_is_typed else high  # The sun may pass its typed peak.
        assert all(low <= kw <= high for kw in site.ports[device_name].setpoints)
    setpoints = sum(len(port.setpoints) for port in site.ports.values())
    assert setpoints > counts.total()
    hours = (site.now - began) / 3600
    print(f"\n{name}: {counts.total()} faults, {setpoints} setpoints, {hours:.0f} h")
    for kind, times in sorted(alarm_s.items()):
        print(f"  {kind}: alarm after {median(times):.0f} s, at most {max(times):.0f} s")
    for store in site.stores.values():
        store.close()


def suffer(site, kind):
    """Returns once the site is well again, with the seconds that the alarm took."""
    switch, source, code = LASTING[kind]
    switch(site, True)
    seconds = site.seconds_until(
        lambda: any(key[0] == source and code in (None, key[1]) for key in site.alarms), ALARM_S
    )
    site.run(site.dice.uniform(0, 20))
    switch(site, False)
    for _ in range(3):  # A check that began under the fault may yet end after it.
        site.seconds_until(lambda: not site.alarms, CLEAR_S)
        site.run(45, until=lambda: site.alarms)
        if not site.alarms:
            return seconds
    raise AssertionError(f"after {kind}: {site.alarms}")
