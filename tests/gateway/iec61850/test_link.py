import gc
import threading
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import psutil
import pytest
from open61850.mms import DataAccessError

from device_adapters.mms.thread_limit import ThreadSlot
from ems.balancing.offer import Price
from ems.negotiation.messages import Answer, Ask, FlexibilityRequest, Remark
from gateway.errors import InputError
from gateway.iec61850.clients.link import MmsLink
from gateway.iec61850.model.spec import MAX_STEPS
from gateway.state.alarms import Alarm, Cause
from gateway.state.status import Status
from tests.gateway.iec61850.rig import (
    OPEN,
    PATIENCE_S,
    START,
    STEP,
    Cable,
    Controller,
    Peer,
    battery,
    floats,
    question,
    solar,
    stamps,
    status,
    until,
)

NEVER = 3600


@pytest.mark.parametrize("steps", [1, 24, 96, MAX_STEPS])
def test_a_round_and_a_schedule_cross_whole(keep, link_to, steps):
    controller = keep(Controller(battery(steps=steps)))
    link = link_to(controller)
    asked = question(7, steps, penalty_p=0.5, penalty_q=0.25, subject=3)
    answer = link.ask({"bess": asked})["bess"]
    assert answer.round == 7
    np.testing.assert_array_equal(answer.p_kw, 2 * asked.price_p)
    np.testing.assert_array_equal(answer.q_kvar, 3 * asked.price_q)
    np.testing.assert_equal(vars(controller.questions[0]), vars(asked))
    controller.ied.publish(shown := status(steps=steps), START)
    schedule = until(lambda: link.status("bess").schedule)
    np.testing.assert_equal(vars(schedule), vars(shown.schedule))


def test_every_kind_of_question_and_remark_crosses(controller, link_to):
    link = link_to(controller)
    for ask in {*Ask} - {Ask.VALUE}:  # That and a forecast have tests of their own.
        for remark in {Remark.NONE, *Remark} - {Remark.FORESEES}:
            controller.reply = lambda q, remark=remark: Answer(q.round, *np.ones((2, 8)), remark)
            asked = question(1, ask=ask, pattern=np.ones(8, bool) if ask is Ask.FIX else None)
            if ask is Ask.REQUEST:
                asked = FlexibilityRequest(1, START, STEP, *np.ones((2, 8)))
            assert link.ask({"bess": asked})["bess"].remark == remark
            assert controller.questions[-1].ask == ask


def test_a_repeated_question_is_answered_each_time(controller, link_to):
    link = link_to(controller, deadline_s=5)
    assert all(link.ask({"bess": question(0)}) for _ in range(5))
    assert len(controller.questions) == 5


def test_the_horizon_can_move_and_shrink(controller, link_to):
    link = link_to(controller)
    link.ask({"bess": question(1)})
    later = replace(question(2, steps=3), start=START + 0.5, step_s=0.25)
    assert len(link.ask({"bess": later})["bess"].p_kw) == 3
    np.testing.assert_equal(vars(controller.questions[-1]), vars(later))


def test_only_a_commit_is_audited(controller, link_to):
    link = link_to(controller)
    link.ask({"bess": question(1)})
    link.signal(1, {"bess": 1}, wait=True)
    link.ask({"bess": question(2, ask=Ask.COMMIT, subject=1)})
    assert controller.audit == [
        ("127.0.0.1", "BESSDER/NegGGIO1.Round.setVal", True, "commit of round 1")
    ]


def test_a_committed_schedule_is_known_once_it_is_answered(controller, link_to):
    def commit(asked):
        controller.ied.publish(status(first_kw=asked.round), START)
        return Answer(asked.round, asked.price_p, asked.price_q)

    controller.reply, link = commit, link_to(controller)
    for number in range(50):
        assert link.ask({"bess": question(number, ask=Ask.COMMIT)})
        assert link.status("bess").schedule.p_kw[0] == number


def test_a_trial_schedule_is_not_shown_as_in_force(keep, controller, link_to):
    link_to(controller).ask({"bess": question(1)})
    viewer = keep(Peer(controller))
    assert viewer.read("NegDSCH1$SP$SchdAbsTm$val")[:2] == [2, 2.5]
    assert viewer.read("NegDSCH1$SP$SchdAbsTm$numPts") == 8
    assert viewer.read("DSCH1$SP$SchdAbsTm")[:2] == [0, [0] * 50]


def test_an_answer_to_another_round_is_dropped(controller, link_to):
    def late_then_right(asked):
        controller.ied.publish_answer(Answer(asked.round - 1, asked.price_q, asked.price_q))
        return Answer(asked.round, asked.price_p, asked.price_p)

    controller.reply = late_then_right
    assert link_to(controller).ask({"bess": question(5)})["bess"].p_kw[0] == 5


def test_what_was_answered_before_a_connection_answers_nothing(controller, link_to):
    controller.ied.publish_answer(Answer(1, np.ones(8), np.ones(8)))
    controller.reply = lambda _: None
    assert link_to(controller, deadline_s=0.3).ask({"bess": question(1)}) == {}


def test_a_silent_controller_is_missing_and_the_rest_answer(keep, controller, link_to):
    silent = keep(Controller(solar()))
    silent.reply = lambda _: None
    link = link_to(controller, silent, deadline_s=0.5)
    until(lambda: set(link.ask({"bess": question(1), "pv": question(1)})) == {"bess"})


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_nonsense_either_way_is_missing_without_a_wait(controller, link_to, bad):
    link = link_to(controller, deadline_s=NEVER)
    assert link.ask({"bess": question(1)})
    assert link.ask({"bess": replace(question(2), price_p=np.full(8, bad))}) == {}
    assert [each.round for each in controller.questions] == [1]
    assert link.ask({"bess": question(3)})
    controller.reply = lambda q: Answer(q.round, np.full(8, bad), q.price_q)
    assert link.ask({"bess": question(4)}) == {}


def test_another_horizon_on_the_other_box_is_refused(keep, link_to):
    controller = keep(Controller(battery(steps=96)))
    controller.spec = battery(steps=60)
    assert link_to(controller, deadline_s=NEVER).ask({"bess": question(1, 60)}) == {}
    assert not controller.questions


def test_a_generic_client_can_ask_but_not_half_a_question(keep, controller):
    client = keep(Peer(controller))
    client.write("NegDSCH3$SP$SchdAbsTm$val", floats([1, 2], 50))
    with pytest.raises(DataAccessError):
        client.write("NegGGIO1$SP$Round$setVal", 1)
    client.write("NegDSCH4$SP$SchdAbsTm$val", floats([], 50))
    client.write("NegDSCH3$SP$SchdAbsTm$time", stamps([START, START + STEP], 50))
    client.write("NegDSCH3$SP$SchdAbsTm$numPts", 2)
    client.write("NegGGIO1$SP$Ask$setVal", 2)
    client.write("NegGGIO1$SP$Round$setVal", 9)
    assert client.read("NegGGIO1$ST$Answered$stVal") == 9
    assert client.read("NegDSCH1$SP$SchdAbsTm$val")[:3] == [2, 4, 0]
    assert len(controller.questions) == 1


def test_it_connects_in_any_order_and_after_a_restart(keep, controller):
    controller.close()
    link = keep(MmsLink(OPEN, NEVER))
    link.add(controller.spec, controller.address)
    for number in range(3):
        until(lambda: link.status("bess") is None)
        assert link.ask({"bess": question(number), "unknown": question(number)}) == {}
        restarted = keep(Controller(address=controller.address))
        assert link.wait_connected(PATIENCE_S) == {"bess"}
        assert link.ask({"bess": question(number)})["bess"].round == number
        restarted.close()


def test_a_controller_that_stops_in_a_round_ends_the_wait(controller, link_to):
    controller.reply = lambda _: controller.ied.stop()
    assert link_to(controller, deadline_s=NEVER).ask({"bess": question(1)}) == {}


def test_half_dead_connections_are_replaced_and_give_up_their_blocks(keep, controller, monkeypatch):
    monkeypatch.setattr("gateway.iec61850.clients.association._PROBE_AFTER_S", 0.1)
    monkeypatch.setattr("gateway.iec61850.mms.server._ABANDONED_S", 0.3)
    cable = keep(Cable(controller.address))
    link = keep(MmsLink(OPEN, PATIENCE_S, timeout_s=0.4))
    link.add(controller.spec, cable.address)
    for power in (1, 2, 3, 4):  # more often than there are instances of a block
        until(lambda: link.connected)
        cable.cut()
        controller.ied.publish(status(power), START)
        until(lambda power=power: (link.status("bess") or Status()).values.get("p_kw") == power)


def test_signals_arrive_in_order_during_a_round(controller, link_to):
    link = link_to(controller)
    controller.reply = lambda _: None
    answers = {}
    asking = threading.Thread(target=lambda: answers.update(link.ask({"bess": question(1)})))
    asking.start()
    until(lambda: controller.questions)
    signals = [(1, 1), (2, Price(0.25, 7)), (3, 0), (3, 0), (4, 6), (5, Price(-1e6, 8))]
    signals += [(5, Price(0.5, 9, True, 1e7)), (5, Price(0.5, 10))]
    for tick, message in signals:
        link.signal(tick, {"bess": message}, wait=True)
    assert controller.signals == signals
    link.signal(6, {"bess": 0}, START + 0.5, wait=True)
    link.signal(7, {"bess": 0}, wait=True)
    assert controller.signals[-2:] == [(6, 0, START + 0.5), (7, 0)]
    controller.ied.publish_answer(Answer(1, np.ones(8), np.ones(8)))
    asking.join()
    assert set(answers) == {"bess"}


def test_a_stalled_controller_delays_no_other_and_gets_the_latest_signal(keep, controller, link_to):
    stalled, release = keep(Controller(solar())), threading.Event()
    stalled.reply = lambda _: release.wait(PATIENCE_S) and None
    link = link_to(stalled, controller, deadline_s=0.2)
    until(lambda: link.ask({"pv": question(1)}) or stalled.questions)
    for tick in range(20):
        link.signal(tick, {"pv": 1, "bess": 1})
        until(lambda tick=tick: (tick, 1) in controller.signals)
    release.set()
    assert until(lambda: stalled.signals) == [(19, 1)]


def test_threads_that_keep_their_turns_stop_no_round(controller, link_to):
    link = link_to(controller)
    with ExitStack() as stack:
        for _ in range(5):
            stack.enter_context(ThreadSlot())
        assert link.ask({"bess": question(1)})


def test_status_follows_the_controller(controller, link_to):
    link = link_to(controller)
    assert link.status("bess") == Status(
        alarms=(Alarm(Cause.STARTING, "its controller is starting"),)
    )
    for shown in (
        status(schedule=None),
        status(schedule=None, measured_at=START + 2),
        status(
            schedule=None,
            valid=False,
            alarms=(Alarm(Cause.CLOCK, "30 °C \\ 高\n"), Alarm(Cause.ASLEEP, "a; b")),
        ),
    ):
        controller.ied.publish(shown, START)
        until(lambda shown=shown: link.status("bess") == shown)


def test_a_device_without_storage_has_no_charge(keep, link_to):
    controller = keep(Controller(solar()))
    controller.ied.publish(status(), START)
    controller.spec = replace(solar(), kind=None)  # as the coordinator knows it
    assert link_to(controller).status("pv").values == {"p_kw": 12.5, "q_kvar": -2}


def test_a_removed_controller_is_gone(controller, link_to):
    link = link_to(controller)
    link.remove("bess")
    assert (link.connected, link.status("bess"), link.ask({"bess": question(1)})) == (
        set(),
        None,
        {},
    )


def test_fifty_stops_under_clients_leave_nothing_behind():
    def cycle(number):
        controller, link = Controller(), MmsLink(OPEN, PATIENCE_S)
        link.add(controller.spec, controller.address)
        viewer = Peer(controller)
        viewer.subscribe("LLN0$BR$brcbSchedules01")
        link.wait_connected(PATIENCE_S)
        assert link.ask({"bess": question(number)})
        for each in (controller, link, viewer)[:: 1 if number % 2 else -1]:
            each.close()

    def held():
        gc.collect()
        return np.array([psutil.Process().num_fds(), threading.active_count()])

    cycle(0)
    before = held()
    for number in range(50):
        cycle(number)
    until(lambda: (held() <= before).all())


def test_addresses_that_cannot_be_used_name_the_cure(controller):
    with pytest.raises(InputError, match=r"devices\.bess\.ied.*in use"):
        Controller(address=controller.address)
    with pytest.raises(InputError, match="without TLS"):
        Controller(address=("0.0.0.0", 0))
    with pytest.raises(InputError, match="no such address"):
        Controller(
            access=OPEN.model_copy(update={"allow_plain_mms": True}), address=("192.0.2.1", 0)
        )
    with pytest.raises(InputError, match=str(MAX_STEPS)):
        Controller(battery(steps=MAX_STEPS + 1))


def test_a_flexibility_request_crosses_with_its_limit_in_negdsch5(keep, link_to):
    controller = keep(Controller())
    controller.reply = lambda asked: Answer(asked.round, asked.limit_kw / 2, np.zeros(3))
    asked = FlexibilityRequest(5, START, STEP, np.full(3, 0.25), np.array([4.0, 0.0, -2.0]))
    assert link_to(controller).ask({"bess": asked})["bess"].p_kw.tolist() == [2, 0, -1]
    np.testing.assert_equal(vars(controller.questions[0]), vars(asked))
    peer = keep(Peer(controller))
    assert peer.read("NegDSCH5$SP$SchdAbsTm$val")[:3] == [4, 0, -2]
    assert not any(peer.read("NegDSCH4$SP$SchdAbsTm$val"))
    assert peer.read("NegGGIO1$SP$Ask$setVal") == 8
