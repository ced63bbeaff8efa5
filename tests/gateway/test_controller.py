"""The controller's decisions, as sequences of ticks on a made-up clock."""

import numpy as np
import pytest

from device_adapters import Reading, Role, Setpoint
from ems.negotiation.messages import Ask, PriceQuestion, Remark
from gateway.controller.core import Controller
from gateway.controller.sharing import Sharing
from gateway.site import load_site
from gateway.state.alarms import Health
from gateway.state.details import Details
from gateway.state.status import Schedule
from gateway.state.store import Store

START = 1_750_032_000.0
FIELD = 'field = { protocol = "registers", map = "generic", url = "tcp://127.0.0.1:1" }'
BATTERY = """kind = "battery"
capacity_kwh = 100
max_charge_kw = 50
max_discharge_kw = 50
soc_min = 0.1
soc_initial = 0.5
"""
PV = 'kind = "pv"\navailable_kw = 100\n'
LOAD = 'kind = "load"\ndemand_kw = 100\nmin_fraction = 0.5\n'
HALF_FULL = Reading({"p_kw": 0.0, "soc": 0.5})


@pytest.fixture
def make(write_site):
    def make(keys, store=None, now=START):
        site = load_site(write_site(f'[horizon]\nlength = "1h"\n[devices.it]\n{keys}{FIELD}'))
        return Controller(site, site.owned["it"], store or Store(None), now)

    return make


def ask(controller, kind, number, prices=(0.1, 0.1, 0.1, 0.1), subject=0, now=START):
    question = PriceQuestion(
        kind, number, START, 900, np.array(prices), np.zeros(4), 1e-3, 0, subject
    )
    return controller.answer(question, now)


def agree(controller, *p_kw):
    ask(controller, Ask.OPEN, 1)
    controller.put_in_force(Schedule(START, 900, np.array(p_kw), *np.zeros((3, 4))), START)


def tick(controller, seconds, reading):
    controller.observe(START + seconds, reading, "" if reading else "no reply")
    return controller.setpoint(START + seconds, 1)


def test_it_shares_the_charge_that_its_schedule_reaches(make):
    controller = make(BATTERY)
    sharing = Sharing(controller, Details(Role.STORAGE), 50)
    tick(controller, 0, HALF_FULL)
    assert sharing.details(START, controller.status(START)).planned_soc is None
    agree(controller, 40.0, 0.0, -20.0, 0.0)
    planned = sharing.details(START, controller.status(START)).planned_soc
    assert (planned.times[0], planned.values) == (
        START + 900,
        pytest.approx([0.4, 0.4, 0.45, 0.45]),
    )


def test_a_model_that_fails_on_the_details_stops_nothing(make, monkeypatch):
    controller = make(BATTERY)
    tick(controller, 0, HALF_FULL)
    agree(controller, 40.0, 0.0, -20.0, 0.0)
    monkeypatch.setattr(type(controller.device.model), "track", lambda *_: 1 / 0)
    details = Details(Role.STORAGE)
    assert Sharing(controller, details, 50).details(START, controller.status(START)) == details


def test_only_a_commit_moves_the_device(make):
    controller = make(BATTERY)
    tick(controller, 0, HALF_FULL)
    ask(controller, Ask.OPEN, 1)
    dear_now = ask(controller, Ask.RESPOND, 2, (1.0, 0.1, 0.1, 0.1))
    assert dear_now.p_kw[0] == pytest.approx(50, abs=0.1)
    assert tick(controller, 1, HALF_FULL) is None
    assert Remark.REFUSED in ask(controller, Ask.COMMIT, 3, subject=99).remark
    assert tick(controller, 2, HALF_FULL) is None
    ask(controller, Ask.COMMIT, 4, subject=2)
    assert tick(controller, 3, HALF_FULL).p_kw == pytest.approx(50, abs=0.1)
    ask(controller, Ask.OPEN, 5)
    assert ask(controller, Ask.RESPOND, 6, (-1.0, 0.1, 0.1, 0.1)).p_kw[0] < -49
    assert tick(controller, 4, HALF_FULL).p_kw == pytest.approx(50, abs=0.1)


def test_on_a_network_the_reactive_schedule_goes_with_the_active_one(write_site):
    line = '{ from = "a", to = "b", r_ohm = 0.1, x_ohm = 0.1 }'
    network = f'[grid]\nbus = "a"\n[network]\nnominal_kv = 0.4\nlines = [{line}]\n'
    site = load_site(
        write_site(f'{network}[devices.it]\n{BATTERY}bus = "b"\nrating_kva = 60\n{FIELD}')
    )
    controller = Controller(site, site.owned["it"], Store(None), START)
    p_kw, q_kvar = np.array([[10.0, -20.0], [5.0, -7.0]])
    controller.put_in_force(Schedule(START, 900, p_kw, q_kvar, *np.zeros((2, 2))), START)
    assert tick(controller, 0, HALF_FULL) == Setpoint(10, 5)
    assert tick(controller, 900, HALF_FULL) == Setpoint(-20, -7)


def test_the_measured_charge_overrules_the_schedule(make):
    controller = make(BATTERY)
    agree(controller, 40.0, -40.0, 0.0, 0.0)
    assert tick(controller, 0, Reading({"p_kw": 0, "soc": 0.08})) == Setpoint(0)
    assert tick(controller, 900, Reading({"p_kw": 0, "soc": 0.08})) == Setpoint(-40)
    full = [tick(controller, 901 + n, Reading({"p_kw": -40, "soc": 1.0})) for n in range(4)]
    assert full == [Setpoint(-40)] * 3 + [Setpoint(0)]  # Such a jump must be borne out first.


@pytest.mark.parametrize(("keys", "afterwards"), [("", None), ("fallback_kw = -5\n", Setpoint(-5))])
def test_it_finishes_the_schedule_and_falls_back(make, keys, afterwards):
    controller = make(BATTERY + keys)
    agree(controller, 1.0, 2.0, 3.0, 4.0)
    assert tick(controller, 3599, HALF_FULL) == Setpoint(4)
    assert tick(controller, 3600, HALF_FULL) == afterwards
    tick(controller, 3610, HALF_FULL)
    status = controller.status(START + 3610)
    assert (status.health, status.message[:10]) == (Health.ALARM, "[fallback]")


def test_a_restart_resumes_the_schedule_but_not_another_kinds(make, tmp_path):
    store = Store(tmp_path / "it.sqlite")
    agree(make(BATTERY, store), 1.0, 2.0, 3.0, 4.0)
    store.close()
    store = Store(tmp_path / "it.sqlite")
    assert tick(make(BATTERY, store, START + 900), 900, HALF_FULL) == Setpoint(2)
    assert make(PV, store).schedule is None


def test_a_schedule_stored_in_format_1_is_resumed(make):
    store, zeros = Store(None), [0, 0]
    arrays = {"q_kvar": zeros, "price_p": zeros, "price_q": zeros, "given_up_kw": zeros}
    store.put(
        "schedule", {"kind": "battery", "start": START, "step_s": 900, "p_kw": [7, 8]} | arrays
    )
    assert tick(make(BATTERY, store), 900, HALF_FULL) == Setpoint(8)
    store.put("schedule", store.get("schedule") | {"p_kw": [float("nan"), 8]})
    assert make(BATTERY, store).schedule is None


def test_a_silent_device_is_ridden_through_then_marked_and_left_out(make):
    controller = make(BATTERY)
    tick(controller, 0, Reading({"p_kw": 12.0, "soc": 0.5}))
    agree(controller, 12.0, 0.0, 0.0, 0.0)
    assert tick(controller, 1, None) == Setpoint(12)
    assert tick(controller, 6, None) is None
    status = controller.status(START + 6)
    assert (status.valid, status.health, status.message) == (
        False,
        Health.ALARM,
        "[no-reading] no reply",
    )
    assert (status.values["p_kw"], status.measured_at) == (12, START)
    ask(controller, Ask.OPEN, 2)
    assert not ask(controller, Ask.RESPOND, 3, (9.0, 0, 0, 0)).p_kw.any()


def test_a_battery_that_tells_no_charge_is_not_driven(make):
    controller = make(BATTERY)
    agree(controller, 12.0, 0.0, 0.0, 0.0)
    assert tick(controller, 0, Reading({"p_kw": 0.0})) is None
    assert "state of charge" in controller.status(START).message


def test_a_device_that_takes_no_setpoint_is_not_counted_on(make):
    controller = make(BATTERY)
    for second in range(3):
        tick(controller, second, HALF_FULL)
        controller.note_write("illegal function", is_release=False, written_kw=None)
    assert controller.status(START + 2).health is Health.ALARM
    ask(controller, Ask.OPEN, 1, now=START + 2)
    assert not ask(controller, Ask.RESPOND, 2, (9.0, 0, 0, 0)).p_kw.any()
    controller.note_write("", is_release=False, written_kw=0.0)
    assert controller.status(START + 3).health is Health.OK


def test_a_sleeping_inverter_is_no_fault_and_no_zero(make):
    controller = make(PV)
    tick(controller, 0, Reading(asleep=True))
    status = controller.status(START)
    assert (status.health, status.valid, status.values) == (Health.OK, False, {})


def test_pv_is_capped_only_where_the_plan_curtails_it(make):
    controller = make(PV + 'forecast = "series"\n')
    tick(controller, 0, Reading({"p_kw": 100.0}))
    agree(controller, 100.0, 30.0, 0.0, 100.0)
    assert tick(controller, 1, Reading({"p_kw": 60.0})) is None
    assert tick(controller, 900, Reading({"p_kw": 60.0})) == Setpoint(30)
    assert tick(controller, 901, Reading({"p_kw": 10.0})) == Setpoint(30), "through a cloud too"
    assert tick(controller, 1800, Reading({"p_kw": 0.0})) == Setpoint(0)
    assert tick(controller, 2700, Reading({"p_kw": 0.0})) is None


def test_a_load_keeps_its_agreed_cut_as_its_demand_moves(make):
    controller = make(LOAD + 'forecast = "series"\n')
    tick(controller, 0, Reading({"p_kw": -100.0}))
    agree(controller, -90.0, -100.0, -100.0, -100.0)
    assert tick(controller, 1, Reading({"p_kw": -90.0, "demand_kw": 70.0})) == Setpoint(-60)
    assert tick(controller, 900, Reading({"p_kw": -60.0, "demand_kw": 70.0})) is None


@pytest.mark.parametrize("method", ["history", "persistence"])
@pytest.mark.parametrize(("keys", "sign"), [(PV, 1), (LOAD, -1)], ids=["pv", "load"])
def test_curtailing_teaches_the_forecast_no_lower_value(make, keys, sign, method):
    controller = make(f'{keys}forecast = "{method}"\n', now=START - 4 * 86400)
    for second in range(-4 * 86400, 1, 100):
        tick(controller, second, Reading({"p_kw": sign * 80.0}))
    agree(controller, *[sign * 45.0] * 4)
    held = tick(controller, 1, Reading({"p_kw": sign * 80.0}))
    for second in range(60, 1801, 60):
        assert held.p_kw == pytest.approx(sign * 45, abs=2)
        held = tick(controller, second, Reading({"p_kw": held.p_kw}))
    outlook = controller.look_ahead(controller._site.horizon(START + 1800), START + 1800)
    assert outlook.series[controller.device.flow_key][0] == pytest.approx(80, abs=2)


@pytest.mark.parametrize("off_by_s", [-7200, 7200])
def test_a_coordinator_with_another_clock_is_refused(make, off_by_s):
    controller = make(BATTERY)
    tick(controller, off_by_s, HALF_FULL)
    assert Remark.REFUSED in ask(controller, Ask.OPEN, 1, now=START + off_by_s).remark


def test_a_charger_that_tells_only_the_plug_counts_the_charge(make):
    controller = make(
        'kind = "ev"\narrival = "08:00"\ndeparture = "17:00"\ncapacity_kwh = 60\n'
        "max_charge_kw = 12\nsoc_initial = 0.2\nsoc_desired = 0.8\n"
    )
    tick(controller, 0, Reading({"p_kw": 0.0, "plugged_in": 0}))
    for second in range(60, 3661, 60):
        tick(controller, second, Reading({"p_kw": -12.0, "plugged_in": 1}))
    outlook = controller.look_ahead(controller._site.horizon(START + 3600), START + 3660)
    assert outlook.state["soc"] == pytest.approx(0.4)
