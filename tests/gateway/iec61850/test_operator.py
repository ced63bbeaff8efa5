from itertools import permutations

import numpy as np
import pytest
from open61850.data import FloatData, StructureData, UIntData
from open61850.mms import DataAccessError

from gateway.iec61850.ied.operator_writes import EXPIRY_S, SETTLE_S, OperatorWrites
from gateway.iec61850.ied.settings_in_force import SettingsInForce
from gateway.iec61850.model.logical_nodes import OPERATOR_SCHEDULES
from gateway.state.operator_settings import Profile, Settings
from tests.gateway.iec61850.rig import (
    START,
    STEP,
    Coordinator,
    Peer,
    floats,
    stamp,
    stamps,
    status,
    until,
)

TIMES = [START, START + 3600, START + 7200]
NEW = Profile(TIMES, [1.5, 2.5, 0])
OLD = Profile([START + 900 * n for n in (1, 2, 3, 4)], [9, 9, 9, 9])
LIMIT = "ImpDSCH1$SP$SchdAbsTm"


def write_whole(peer, item, profile):
    peer.write(f"{item}$val", floats(profile.values))
    peer.write(f"{item}$time", stamps(profile.times))
    peer.write(f"{item}$numPts", len(profile.times))


@pytest.mark.parametrize(("node", "setting"), OPERATOR_SCHEDULES.items())
def test_a_schedule_is_set_shown_audited_and_withdrawn(coordinator, operator, node, setting):
    item = f"{node}$SP$SchdAbsTm"
    write_whole(operator, item, NEW)
    assert coordinator.changes == [Settings(**{setting: NEW})]
    assert "127.0.0.1" in coordinator.changes[0].written_by[setting]
    count, values, times = operator.read(item)
    assert (count, values[:3], times[:4]) == (3, [1.5, 2.5, 0], [*TIMES, 0])
    coordinator.ied.publish(status(), START)
    assert operator.read(f"{node}$ST$SchdSt$stVal") == 1
    assert coordinator.audit[0][:3] == ("127.0.0.1", f"CAMPUSSITE/{node}.SchdAbsTm", True)
    operator.write(f"{item}$numPts", 0)
    assert coordinator.changes[-1] == Settings()
    assert coordinator.audit[-1][2:] == (True, "withdrawn")
    assert operator.read(item)[:2] == [0, [0] * 96]


def test_values_then_times_need_no_count_even_if_the_client_leaves(coordinator, operator):
    operator.write(f"{LIMIT}$val", floats(NEW.values))
    operator.write(f"{LIMIT}$time", stamps(TIMES))
    operator.close()
    assert until(lambda: coordinator.changes) == [Settings(import_limit_kw=NEW)]


def test_the_object_can_be_written_in_one_piece(coordinator, operator):
    operator.write(LIMIT, StructureData([UIntData(3), floats(NEW.values), stamps(TIMES)]))
    assert coordinator.changes == [Settings(import_limit_kw=NEW)]
    with pytest.raises(DataAccessError):
        operator.write(LIMIT, StructureData([UIntData(4), floats(NEW.values), stamps(TIMES)]))


def test_elements_can_be_written_one_by_one(coordinator, operator):
    for index in (2, 0, 1):
        operator.write_part(f"{LIMIT}$time", index, stamp(TIMES[index]))
        operator.write_part(f"{LIMIT}$val", index, FloatData(NEW.values[index], double=index == 1))
    assert "numPts" in operator.read("ImpDSCH1$ST$DraftMsg$stVal")
    assert operator.read(LIMIT)[:2] == [0, [0] * 96]
    operator.write(f"{LIMIT}$numPts", 3)
    assert coordinator.changes == [Settings(import_limit_kw=NEW)]
    assert operator.read("ImpDSCH1$ST$DraftMsg$stVal") == ""


def test_a_spike_in_the_planned_price_becomes_the_buying_price(coordinator, operator):
    coordinator.ied.publish(status(), START)
    operator.write_part("DSCH3$SP$SchdAbsTm$val", 2, FloatData(5))
    operator.write("DSCH3$SP$SchdAbsTm$numPts", 8)
    spiked = Profile(START + STEP * np.arange(8), [0.25, 0.25, 5, *[0.25] * 5])
    assert until(lambda: coordinator.changes) == [Settings(buy_price=spiked)]


def test_the_mode_is_set_and_withdrawn(coordinator, operator):
    for mode in (2, 1, 0):
        operator.write("IsldGGIO1$SP$Mode$setVal", mode)
        assert operator.read("IsldGGIO1$SP$Mode$setVal") == mode
    with pytest.raises(DataAccessError):
        operator.write("IsldGGIO1$SP$Mode$setVal", 3)
    assert [each.islanded for each in coordinator.changes] == [True, False, None]


@pytest.mark.parametrize(
    ("attribute", "value", "reason"),
    [
        ("val", floats([1, np.nan]), r"val(1) is nan"),
        ("val", floats([np.inf]), "val(0) is inf"),
        ("val", floats([-1]), "from 0"),
        ("val", floats([1], 50), None),
        ("time", stamps([START, START]), "time(1)"),
        ("time", stamps([START, 0, START + 5]), "time(1)"),
        ("time", stamps([900, 1800]), "1971"),
        ("numPts", 97, "0 to 96"),
    ],
)
def test_a_refused_write_changes_nothing(keep, attribute, value, reason):
    coordinator = keep(Coordinator(settings=Settings(import_limit_kw=OLD, islanded=True)))
    operator = keep(Peer(coordinator))
    before = operator.read(LIMIT)
    assert (before[0], operator.read("IsldGGIO1$SP$Mode$setVal")) == (4, 2)
    with pytest.raises(DataAccessError):
        operator.write(f"{LIMIT}${attribute}", value)
    assert (operator.read(LIMIT), coordinator.changes) == (before, [])
    if reason:
        [(_, _, accepted, detail)] = coordinator.audit
        assert not accepted
        assert reason in detail


class Bench:
    """The rules for buffers, on a clock that the test moves."""

    def __init__(self, shown):
        self.now, self.changes, self.audit = 0.0, [], []
        self.site_time = START
        self.in_force = SettingsInForce(
            Settings(import_limit_kw=shown),
            lambda: self.site_time,
            lambda _: None,
            lambda *entry: self.audit.append(entry),
            lambda settings: self.changes.append(settings.import_limit_kw),
        )
        self.operator_writes = OperatorWrites(self.in_force, (6, 6), lambda: self.now)

    def write(self, attribute, value, index=None, who="ann", pause=0.01):
        if isinstance(value, tuple):
            value = np.pad(value, (0, 6 - len(value)))
        self.operator_writes.write(who, f"SITE/ImpDSCH1.SchdAbsTm.{attribute}", index, value)
        self.wait(pause)

    def wait(self, seconds):
        self.now += seconds
        self.operator_writes.tick()


WHOLE = {"val": NEW.values, "time": NEW.times, "numPts": 3}


@pytest.mark.parametrize("shown", [None, OLD])
@pytest.mark.parametrize("order", [*permutations(WHOLE), *permutations(["val", "time"])])
def test_whole_writes_in_any_order_give_one_change(shown, order):
    bench = Bench(shown)
    for attribute in order:
        bench.write(attribute, WHOLE[attribute])
    bench.wait(SETTLE_S)
    assert bench.changes == [NEW]


@pytest.mark.parametrize("shown", [None, OLD])
def test_element_writes_in_any_order_give_one_change(shown):
    count = ("numPts", 3, None)
    writes = [(name, WHOLE[name][index], index) for name in ("val", "time") for index in range(3)]
    shuffle = np.random.default_rng(0).permutation
    for trial in range(100):
        bench = Bench(shown)
        elements = [writes[place] for place in shuffle(len(writes))]
        for write in [count, *elements] if trial % 2 else [*elements, count]:
            bench.write(*write, pause=10)
        bench.wait(SETTLE_S)
        assert bench.changes == [NEW]


@pytest.mark.parametrize("shown", [None, OLD])
@pytest.mark.parametrize(
    "half",
    [*permutations(WHOLE, 1), *(two for two in permutations(WHOLE, 2) if "numPts" in two)],
)
def test_half_a_schedule_is_never_used_and_expires(shown, half):
    bench = Bench(shown)
    for attribute in half:
        bench.write(attribute, WHOLE[attribute], pause=30)
    bench.wait(EXPIRY_S)
    assert bench.changes == []
    assert "unfinished" in bench.audit[-1][3]
    bench.write(
        "time" if "val" in half else "val", WHOLE["time" if "val" in half else "val"], pause=30
    )
    assert bench.changes == []


def test_two_operators_do_not_finish_each_others_buffers():
    bench = Bench(None)
    bench.write("val", NEW.values, who="ann")
    bench.write("time", NEW.times, who="bob", pause=30)
    assert bench.changes == []


def test_a_slow_count_still_shortens_what_was_just_written():
    bench = Bench(None)
    for attribute, value in (("val", NEW.values), ("time", NEW.times), ("numPts", 2)):
        bench.write(attribute, value, pause=10)
    assert bench.changes[-1] == Profile(TIMES[:2], NEW.values[:2])


def test_elements_out_of_order_cannot_be_put_in_force():
    bench = Bench(OLD)
    bench.write("time", START + 7200, index=0)
    bench.write("val", 1.0, index=0)
    with pytest.raises(ValueError, match=r"time\(1\)"):
        bench.write("numPts", 4)
    bench.wait(30)
    assert bench.changes == []


def test_a_count_after_a_refused_write_puts_nothing_in_force():
    bench = Bench(OLD)
    bench.write("val", NEW.values)
    with pytest.raises(ValueError, match=r"time\(1\)"):
        bench.write("time", (START, START, START))
    bench.write("numPts", 3, pause=30)
    assert bench.changes == []
    bench.write("time", NEW.times)
    assert bench.changes == [NEW]
