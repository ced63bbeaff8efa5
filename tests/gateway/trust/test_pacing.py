"""Real-time control of a device that takes few setpoints, through the real guard."""

import math
from itertools import groupby
from statistics import median

import pytest

from tests.gateway.live import METER
from tests.gateway.tables import battery, device, farm, grid


def with_keys(table, keys):
    return table.replace(':1" }', f':1", {keys} }}')


def paced_farm(seconds):
    *others, bess = farm(wear=0.5)
    return *others, with_keys(bess, f'min_write_interval = "{seconds}s"')


def changes(port):
    return len(list(groupby(port.setpoints)))


def test_a_quick_battery_stands_in_until_the_slow_one_takes_over(live):
    site = live(*paced_farm(30), battery("dear", throughput_cost_per_kwh=0.9))
    site.load_kw = 35
    site.seconds_until(lambda: site.kw() > 4, 40)
    site.load_kw = 45
    site.run(1)
    site.seconds_until(lambda: site.import_kw < 30.3, 8)
    assert (site.kw(), site.kw("dear")) == pytest.approx((5, 10), abs=1)
    assert max(site.run(35)) < 30.3
    assert (site.kw(), site.kw("dear")) == pytest.approx((15, 0), abs=0.5)
    assert not site.seen


def test_a_paced_battery_follows_a_restless_load_and_raises_no_alarm_of_its_own(live):
    site = live(*paced_farm(10), load_kw=20)
    site.on_tick = lambda: setattr(site, "load_kw", 42 + 4 * math.sin(site.now / 20))
    site.run(30)
    site.ports["bess"].setpoints.clear()
    imports = site.run(300)
    assert 10 < changes(site.ports["bess"]) <= 31
    assert sum(imports) / len(imports) == pytest.approx(30, abs=1.5)
    assert not [source for source, _ in site.seen if source == "bess"]


def test_a_reversed_meter_is_found_with_a_paced_battery(live):
    site = live(*paced_farm(30))
    site.wire(METER, "reversed")
    site.seconds_until(lambda: any("meter" in code for _, code in site.alarms), 400)


def test_a_site_file_has_a_dead_band_unless_it_says_otherwise(live):
    counts = []
    for keys in ("dead_band_kw = 0", 'timeout = "2s"'):
        *others, bess = farm(wear=0.5)
        site = live(*others, with_keys(bess, keys))
        site.on_tick = lambda site=site: setattr(site, "load_kw", 35 + 0.2 * math.sin(site.now / 9))
        site.ports["bess"].setpoints.clear()
        site.run(120)
        counts.append(changes(site.ports["bess"]))
    assert 0 < counts[1] < counts[0] * 0.7


def test_a_release_that_is_refused_is_an_alarm(live):
    site = live(*farm())
    site.ports["bess"].refuses_writes = True
    site.loops["bess"].controller.setpoint = lambda *_: None
    site.seconds_until(lambda: ("bess", "write-refused") in site.alarms, 5)
    assert "not released" in site.alarms["bess", "write-refused"]


def test_one_bit_balancing_does_not_hunt_round_the_dead_band(live):
    plants = (device(name, "generator", max_kw=20, cost_per_kw2h=0.01) for name in "ab")
    site = live(grid(), device("base", "load", False, demand_kw=12), *plants, method="aimd")
    site.run(200)
    site._wiring[METER].set_faults([])
    assert median(map(abs, site.run(100))) < 0.03
