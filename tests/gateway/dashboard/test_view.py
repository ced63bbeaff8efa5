import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.state.status import Schedule, Status
from tests.gateway.dashboard.sample import START, STEP_S, new_view, reading, result, tick
from tests.gateway.history.generated import situation


def measure(view, offset_s, status):
    view.record_tick(situation(START + offset_s, reading(START + offset_s, 0.0), {"pv": status}))


def drawn(view, part, name="pv"):
    series = view.charts()[part]
    (device,) = (device for device in series["devices"] if device["name"] == name)
    return [edge - START for edge in series["edges"]], device["p_kw"]


def flat_plan(offset_s, p_kw, steps=2):
    return result(START + offset_s, steps, devices={"pv": {"p_kw": [p_kw] * steps}})


def test_rows_are_means_of_valid_readings_and_gaps_otherwise():
    view = new_view()
    stale = Status({"p_kw": 99.0}, START, valid=False)
    for offset_s, status in [
        (0, reading(START, 10.0)),
        (100, reading(START, 20.0)),
        (200, stale),
        (300, stale),
        (600, None),
        (900, reading(START, math.nan)),
        (1210, reading(START, -4.0)),
    ]:
        measure(view, offset_s, status)
    assert drawn(view, "measured") == ([0, 300, 600, 900, 1200, 1210], [15, None, None, None, -4])


def test_sparse_ticks_join_up_but_an_outage_is_a_gap():
    view = new_view()
    for offset_s in (0, 900, 7201):
        measure(view, offset_s, reading(START, 5.0))
    assert drawn(view, "measured") == ([0, 900, 1200, 7200, 7201], [5, 5, None, 5])


def test_a_device_that_comes_late_or_leaves_has_gaps():
    view = new_view()
    for row, names in enumerate(["a", "ba", "b"]):
        now = START + 300 * row + 1
        devices = {name: reading(now, {"a": 1.0, "b": 2.0}[name]) for name in names}
        view.record_tick(situation(now, Status(), devices))
    assert drawn(view, "measured", "a")[1] == [1, 1, None]
    assert drawn(view, "measured", "b")[1] == [None, 2, 2]
    assert [device["name"] for device in view.status()["devices"]] == ["b"]


def test_the_past_keeps_the_plan_that_was_in_force():
    view = new_view()
    view.record_plan(flat_plan(0, 1.0), 0.1, START)
    measure(view, 905, None)
    view.record_plan(flat_plan(900, 2.0), 0.1, START)
    measure(view, 1500, None)
    view.record_plan(flat_plan(900, 3.0), 0.1, START)
    assert drawn(view, "series") == ([0, 900, 1500, 1800, 2700], [1, 2, 3, 3])


def test_time_without_a_plan_is_a_gap():
    view = new_view()
    view.record_plan(flat_plan(0, 1.0, steps=1), 0.1, START)
    view.record_plan(flat_plan(2700, 2.0, steps=1), 0.1, START)
    assert drawn(view, "series") == ([0, 900, 2700, 3600], [1, None, 2])


def test_tomorrows_commitment_leaves_todays_standing():
    view = new_view()
    view.record_commitment([START, START + 3600], [1.0, 2.0])
    view.record_commitment(np.array([START + 3600, START + 7200]), np.array([3.0, 4.0]))
    assert view.charts()["committed"]["grid"]["committed_kw"] == [1, 3, 4]


def test_ages_follow_the_sites_clock_even_for_a_lost_controller():
    view = new_view()
    measure(view, 10, reading(START + 7, 5.0))
    assert view.status()["devices"][0]["age_s"] == 3
    for offset_s in (20, 107):
        measure(view, offset_s, None)
    (device,) = view.status()["devices"]
    assert (device["state"], device["age_s"], device["p_kw"]) == ("offline", 100, None)


def test_planned_power_is_that_of_the_schedule_in_force():
    view = new_view()
    powers = np.array([3.0, 4.0])
    status = Status(schedule=Schedule(START, STEP_S, powers, powers, powers, powers))
    for offset_s, planned_kw in [(0, 3), (900, 4), (1800, None)]:
        measure(view, offset_s, status)
        assert view.status()["devices"][0]["planned_kw"] == planned_kw


def test_a_device_with_no_meter_is_no_fault_and_is_drawn_as_the_grid_sees_it():
    view = new_view()
    view.record_plan(flat_plan(0, -1.0), 0.1, START, {"pv": np.array([-2.0, -3.0])})
    tick = situation(START + 1, 3.5, {"pv": Status(has_field=False)})
    view.record_tick(replace(tick, p_kw={"pv": -3.5}))
    (device,) = view.status()["devices"]
    assert (device["state"], device["p_kw"], device["inferred_kw"]) == ("unmetered", None, -3.5)
    assert (drawn(view, "measured")[1], drawn(view, "series")[1]) == ([-3.5], [-3, -4])


def test_readings_go_stale_when_ticks_stop():
    seconds = [0.0]
    view = new_view(planning=False, monotonic=lambda: seconds[0])
    tick(view, START)
    seconds[0] = 59
    assert view.status()["healthy"]
    seconds[0] = 61
    status = view.status()
    assert not status["healthy"]
    assert {(d["state"], d["valid"], d["age_s"]) for d in status["devices"]} == {
        ("stale", False, 61)
    }


def test_memory_stops_growing():
    view = new_view()
    sizes = []
    for step in range(800):
        now = START + step * STEP_S
        tick(view, now)
        view.record_plan(result(now, steps=2), 0.1, START)
        view.record_commitment([START + 3600 * step], [1.0])
        if step in (399, 799):
            held = {name: value for name, value in vars(view).items() if name != "_lock"}
            sizes.append(len(pickle.dumps(held)))
    assert sizes[1] < 1.01 * sizes[0]


def test_threads_write_and_read_at_once():
    view = new_view()
    jobs = [
        lambda i: tick(view, START + 200 * i, extra=i % 4),
        lambda i: view.record_plan(result(START + STEP_S * (i // 4), steps=3), 0.1, START),
        lambda i: view.record_failure(),
        lambda i: json.dumps([view.charts(), view.status()], allow_nan=False),
    ]
    with ThreadPoolExecutor(len(jobs)) as pool:
        list(pool.map(lambda job: [job(i) for i in range(100)], jobs))
    assert (view.state().plans, view.state().failures) == (100, 100)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.integers(-9000, 9000), st.floats(width=32), st.booleans())))
def test_any_clock_and_any_value_give_ordered_times_and_strict_json(events):
    view = new_view()
    for offset_s, value, plans in events:
        if plans:
            view.record_plan(flat_plan(offset_s // 900 * 900, value), 0.1, START)
        else:
            measure(view, offset_s, reading(START, value))
    charts, _ = json.loads(json.dumps([view.charts(), view.status()], allow_nan=False))
    for series in (charts["series"], charts["measured"]):
        assert all(a < b for a, b in pairwise(series["edges"]))
        assert all(len(one["p_kw"]) == len(series["edges"]) - 1 for one in series["devices"])
