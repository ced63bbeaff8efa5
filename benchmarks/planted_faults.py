"""Plants faults in the code that moves power, one at a time, and checks that a test catches each.

    python -m benchmarks.planted_faults [WORD]...

Each fault goes into a copy of the tree. A word picks the faults whose description has it.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parents[1]


class Fault(NamedTuple):
    what: str
    file: str
    right: str
    wrong: str
    tests: str


_METER, _QUALITY = "gateway/coordinator/grid_meter.py", "tests/gateway/test_quality.py"
_LIMITS, _COORDINATOR = "gateway/coordinator/grid_limits.py", "tests/gateway/test_coordinator.py"
_OPERATOR = "tests/gateway/balancing/test_operator_limits.py"
_CORE, _CONTROLLER = "gateway/controller/core.py", "tests/gateway/test_controller.py"
_FOLLOWER, _BALANCING = "ems/balancing/aimd/follower.py", "tests/ems/balancing"
_LOOP, _WIRE = "gateway/controller/loop.py", "tests/system/test_setpoints.py"
_MERIT, _STABILITY = (f"tests/gateway/balancing/test_{x}.py" for x in ("merit_order", "stability"))
_UNMETERED = "gateway/coordinator/unmetered_load.py"
_LEARNING, _STUDY = "tests/gateway/test_unmetered_load.py", "tests/sim_ieds/test_comparison.py"
_GATE, _TRUST = "gateway/measurement/quality.py", "tests/gateway/trust/test_meter.py"
_CLAMP = "min(max(wanted, low, headroom.low), high, headroom.high)"
_SWITCH, _START = "gateway/controller/start_stop.py", "tests/gateway/balancing/test_start_stop.py"
_FAIL_SAFE = "tests/gateway/trust/test_fail_safe.py"
_CARS = "tests/gateway/charging/test_sharing.py"
_SHARED = "tests/gateway/balancing/test_shared_limits.py"
_RULES, _PIPELINE = "ems/balancing/rules.py", "ems/balancing/pipeline.py"
_SNAPSHOTS, _LIFELIKE = (
    "gateway/coordinator/snapshots.py",
    "tests/gateway/balancing/test_lifelike.py",
)
_WRITER, _MAKERS = (
    "device_adapters/registers/writer.py",
    "tests/device_adapters/test_makers_maps.py",
)
_LETTING_GO, _PACED = (
    "tests/device_adapters/test_letting_go.py",
    "tests/gateway/trust/test_pacing.py",
)

FAULTS = [
    Fault("a maker's battery charges where it should discharge", "config/maps/goodwe-et.toml",
          "deliver = 12, take = 11", "deliver = 11, take = 12", _MAKERS),
    Fault("a maker's battery gets the whole setpoint on each phase", _WRITER,
          " * in_use\n", "\n", "tests/device_adapters/test_victron.py"),
    Fault("a maker's battery loses its settings in a crash",
          "gateway/controller/stored_originals.py",
          "await asyncio.to_thread(self._store.flush)", "pass", _LETTING_GO),
    Fault("a maker's battery is not released by the run after a crash", "device_adapters/guard.py",
          " or bool(self._originals.values)", "", _LETTING_GO),
    Fault("a paced battery goes on discharging when it is empty", "device_adapters/pacing.py",
          "if is_urgent or (", "if (", "tests/device_adapters/test_pacing.py"),
    Fault("one-bit balancing is paced by the dead band", _LOOP,
          "exact=self._is_signalled", "exact=False", _PACED),
    Fault("a paced battery is counted on while it waits", _RULES,
          "if offer.notice and Notice.PACED in offer.notice:", "if False:", _PACED),
    Fault("a machine is stopped before its least running time", _SWITCH,
          "and can_run and not self._left_s(now):", "and can_run:", _START),
    Fault("a machine's state is lost in a restart", _SWITCH,
          "        self._resume()\n", "", _START),
    Fault("a machine is held below its least power", "ems/devices/capabilities.py",
          "least = min(max(least, self.least_kw), most)", "pass", _START),
    Fault("a machine's battery gives no warning", "gateway/controller/steering.py",
          "Notice.RUNS_OUT if is_short else", "Notice.NONE if is_short else", _START),
    Fault("a shared limit is left to the plan", _RULES,
          "hold(tick, ranges, limit, Reason.SHARED_LIMIT)", "pass", _SHARED),
    Fault("a car's phases are not rotated", "gateway/controller/charge_point.py",
          "self._phases[terminal] for", "terminal + 1 for", _CARS),
    Fault("a car waits to pause for a limit", "ems/balancing/car_switching.py",
          "if is_urgent or is_new or", "if is_new or", _CARS),
    Fault("a shared rule about the grid is left to the plan", _SNAPSHOTS,
          "() if limits.islanded else site.shared.rules", "()", _SHARED),
    Fault("a plan that fails the AC power flow is committed", "ems/planning/site_model.py",
          "if self.limits.violation(flows, tolerance_kw) > 1.01:", "if False:", _COORDINATOR),
    Fault("an island's imbalance, from the devices, has the wrong sign", _METER,
          "None, -delivered_kw if", "None, delivered_kw if", _QUALITY),
    Fault("an island's imbalance, from the forming unit, has the wrong sign", _METER,
          "kw += self.grid_kw or 0.0", "kw = -kw", _QUALITY),
    Fault("an island ignores the grid's meter while the breaker is still closed", _METER,
          "(has_forming or self.breaker_open)", "True", _QUALITY),
    Fault("a stale reading of a meter is used again", _METER,
          'values.get("p_kw")', 'values.get("p_kw", self._kw.get(key))', _QUALITY),
    Fault("balancing ignores the operator's limits", _LIMITS,
          "return profile.at(when) if profile else math.nan", "return math.nan", _STABILITY),
    Fault("the limits on charge are left out of a device's limits", "gateway/site/site.py",
          ", *self.model.soc_limits or ())", ")", _WIRE),
    Fault("a device's limits are not passed to the guard", "gateway/controller/service.py",
          "device.role, device.limits,", "device.role,", _WIRE),
    Fault("the follower does not clamp at all", _FOLLOWER, _CLAMP, "wanted", _BALANCING),
    Fault("the follower does not clamp to the device's range", _FOLLOWER,
          _CLAMP, "min(max(wanted, headroom.low), headroom.high)", _BALANCING),
    Fault("the follower does not clamp the plan before it corrects it", _FOLLOWER,
          "        base_kw = min(max(base_kw, low), high)\n", "", _BALANCING),
    Fault("a faulted meter steers", "gateway/measurement/quality.py",
          "if reading.fault:", "if False:", _QUALITY),
    Fault("balancing swaps the operator's import and export limits", _LIMITS,
          "_written(settings.import_limit_kw, when)",
          "_written(settings.export_limit_kw, when)", _STABILITY),
    Fault("balancing lets an operator lift the connection's rating", _LIMITS,
          "        min(export_kw, rated_out),", "        export_kw,", _OPERATOR),
    Fault("an operator's setpoint has the wrong sign", _LIMITS,
          "wanted_kw = -active_kw(", "wanted_kw = active_kw(", _OPERATOR),
    Fault("a one-bit correction outlives the meter", "ems/balancing/aimd/balancer.py",
          "Signal.REST if gives_up else self._pause()", "self._pause()", _BALANCING),
    Fault("a one-bit correction outlives the coordinator", _FOLLOWER,
          "        if self.is_silent(now):", "        if False:", _BALANCING),
    Fault("a controller commits to a schedule that it cannot follow",
          "ems/negotiation/responder.py", " or Remark.UNSOUND in held.remark", "",
          "tests/ems/test_negotiation.py"),
    Fault("a device that cannot be read is driven", _CORE,
          " or (gate and not gate.usable):", ":", _CONTROLLER),
    Fault("the scheduled reactive power has the wrong sign", "gateway/controller/steering.py",
          "float(schedule.q_kvar[step])", "-float(schedule.q_kvar[step])", _CONTROLLER),
    Fault("a setpoint sticks when its schedule runs out", _LOOP,
          "self._field.release()", "self._field.read()", _WIRE),
    Fault("a device that refuses its setpoints raises no alarm", _LOOP,
          "note_write(problem, ", 'note_write("", ', _WIRE),
    Fault("a setpoint sticks when the gateway stops", "gateway/runtime/host.py",
          "await self._fieldbus.close()", "pass", _WIRE),
    Fault("the guard charges a full battery", "device_adapters/guard.py",
          " or (soc is not None and soc >= site.soc_max)", "",
          "tests/device_adapters/test_safety.py"),
    Fault("a study's devices have no limits in the guard", "sim_ieds/in_memory.py",
          "direct, role, limits,", "direct, role, Limits(),", _WIRE),
    Fault("a price outlives the meter", _PIPELINE,
          "self._blind.seconds > self._settings.hold_s(tick.seconds)", "False", _STABILITY),
    Fault("a price outlives the coordinator", "ems/balancing/bidder.py",
          "abs(now - self._heard) > self._settings.hold_s(seconds)", "False", _STABILITY),
    Fault("a hung controller's last offer is cleared", _SNAPSHOTS,
          "at - self._first_seen[name][1] < stale_s", "True", _STABILITY),
    Fault("one battery charges another", "ems/balancing/clearing.py",
          "if batteries.size < 2:", "if True:", _MERIT),
    Fault("a late meter makes the loop hunt", "ems/balancing/exchange_estimate.py",
          "moves.ordered.hull(delay.window_s)", "moves.ordered.hull(0.0)", _STABILITY),
    Fault("a device that falls short goes unnoticed", "ems/balancing/monitors/device.py",
          "self._track(low, high, is_coming)", "pass", _STABILITY),
    Fault("a move ignores the voltage limits", "ems/balancing/auction.py",
          "if self._tick.network is None:", "if True:", _MERIT),
    Fault("the unmetered load has the wrong sign", _UNMETERED,
          "seconds, import_kw + sum(", "seconds, -import_kw + sum(", _LEARNING),
    Fault("an old reading is learnt as unmetered load", "gateway/measurement/quality.py",
          "self.usable and self._is_fresh", "self.usable", _LEARNING),
    Fault("a typed load is counted twice", _UNMETERED,
          "typed_kw - load_kw", "-load_kw", _LEARNING),
    Fault("a study sees the future of an unmetered load", "sim_ieds/bench.py",
          "series.known_at(start)", "series", _STUDY),
    Fault("a battery sees no scenario but its forecast", "ems/foresight/worth.py",
          "_curves(cells[:, 1:], worths)", "_curves(cells[:, :1], worths)",
          "tests/sim_ieds/test_futures.py"),
    Fault("a reading out of range is believed", _GATE,
          "if objection := self.bounds.objection(key, value):", "if objection := None:", _TRUST),
    Fault("a jump is believed at once", "gateway/measurement/plausibility.py",
          "if beyond > self._jump:", "if False:", _TRUST),
    Fault("a meter that was found wrong still steers", _METER,
          "gate.distrust = monitor.fault and _alarm(monitor.fault, key)", "pass", _TRUST),
    Fault("a test move does not give way to a real step", "ems/balancing/monitors/meter.py",
          "if must_yield or tick", "if tick", _TRUST),
    Fault("a battery that goes the wrong way stays driven", _CORE,
          "if self._monitor.conduct is Conduct.SUSPENDED:", "if False:",
          "tests/gateway/trust/test_devices.py"),
    Fault("a controller follows its schedule by a wrong clock", _CORE,
          "heeds_schedule = not self.contact.clock_alarm", "heeds_schedule = True",
          "tests/gateway/trust/test_alarms.py"),
    Fault("tomorrow's limit cancels today's", "gateway/iec61850/ied/operator_writes.py",
          "profile and profile.over(before, self._in_force.clock() - _KEPT_S)", "profile",
          "tests/gateway/iec61850/test_operator_spans.py"),
    Fault("a timer lifts a source's limit", _WRITER,
          "timer.off if stands else ", "", "tests/device_adapters/test_safe_share.py"),
    Fault("a stop hands back a source that has a share", _LOOP,
          "= safe.left_at_kw, safe", "= None, safe", _FAIL_SAFE),
    Fault("a lost meter limits nothing", _CORE,
          "is_unwatched = self.safe.range.is_blind or ", "is_unwatched = ", _FAIL_SAFE),
    Fault("a source that is not curtailed has no limit", "gateway/controller/safe_steering.py",
          "if steering.is_held and not is_unwatched:", "if not is_unwatched:", _FAIL_SAFE),
    Fault("a move is lost with a missed reading", "ems/balancing/moves.py",
          "if tick.at - read_at <= _GLITCH_S:", "if False:", _LIFELIKE),
]  # fmt: skip


def _first_failure(tree: Path, *tests: str) -> str:
    done = subprocess.run(
        [sys.executable, "-B", "-m", "pytest", "-qx", "--tb=no", *tests],
        cwd=tree,
        env=os.environ | {"PYTHONPATH": str(tree)},
        capture_output=True,
        text=True,
    )
    failed = re.search(r"^FAILED \S+?::(\w+)", done.stdout, re.MULTILINE)
    if done.returncode and not failed:
        sys.exit(f"the tests did not run:\n{done.stdout}{done.stderr}")
    return failed[1] if failed else ""


def _caught_by(fault: Fault, tree: Path) -> str:
    source = (_ROOT / fault.file).read_text()
    if source.count(fault.right) != 1:
        sys.exit(f"{fault.file} must hold {fault.right!r} once; update this fault")
    (tree / fault.file).write_text(source.replace(fault.right, fault.wrong))
    test = _first_failure(tree, fault.tests)
    (tree / fault.file).write_text(source)
    return test


def main() -> None:
    faults = [one for one in FAULTS if any(word in one.what for word in sys.argv[1:] or [""])]
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder, "tree")
        shutil.copytree(_ROOT, tree, ignore=shutil.ignore_patterns(".*", "build", "__pycache__"))
        if test := _first_failure(tree, *{fault.tests for fault in faults}):
            sys.exit(f"{test} fails with no fault planted")
        for fault in faults:
            test = _caught_by(fault, tree)
            missed += not test
            print(f"{'caught' if test else 'MISSED'}  {fault.what}\n        {test}", flush=True)
    print(f"{len(faults) - missed} of {len(faults)} faults fail a test")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
