"""Seeded kills, cuts and delays, with each party in a process of its own.

DERGATE_TEST_FAULTS=200 makes it a long run.
"""

import json
import os
import random
import time
from itertools import cycle, islice

import pytest

from sim_ieds.machine import Machine
from tests.system.chaos import Wire, run_party
from tests.system.forks import FORKS
from tests.system.processes import free_ports, until

FAULTS = int(os.environ.get("DERGATE_TEST_FAULTS", "7"))
STEP_S = 3
LATE_S = 2
"""How long a setpoint may take from the controller's decision to the device."""
DEVICES = {
    "bess": """kind = "battery"
capacity_kwh = 0.5
max_charge_kw = 40
max_discharge_kw = 30
soc_min = 0.2
soc_max = 0.8
soc_initial = 0.5
power_cost_per_kw2h = 0.001
""",
    "small": 'kind = "generator"\nmax_kw = 60\ncost_per_kwh = 0.05\ncost_per_kw2h = 0.002\n',
    "large": 'kind = "generator"\nmax_kw = 90\ncost_per_kwh = 0.1\ncost_per_kw2h = 0.001\n',
}
RANGES_KW = {"bess": (-40, 30), "small": (0, 60), "large": (0, 90)}
SHARES_KW = {"bess": 0, "small": 40, "large": 60}
HEAD = f"""\
[horizon]
step = "{STEP_S}s"
length = "{6 * STEP_S}s"
[balancing]
tick = "200ms"
[coordinator]
state_dir = "state"
[grid]
export_limit_kw = 100
buy_price = {{ file = "prices.csv" }}
"""
KINDS = [
    *((whom, moment) for whom in ("coordinator", "device") for moment in ("RESPOND", "COMMIT")),
    ("any", "any time"),
    ("link", "cut"),
    ("link", "delayed"),
]


class Site:
    def __init__(self, folder, write_site, simulated_site, dice):
        self.folder, self.dice, self.processes = folder, dice, {}
        first = int(time.time()) // STEP_S * STEP_S - 60
        rows = (f"{first + STEP_S * n},{dice.uniform(0.05, 0.3):.3f}\n" for n in range(5000))
        (folder / "prices.csv").write_text("time,price\n" + "".join(rows))
        bare = "".join(f"[devices.{name}]\n{keys}" for name, keys in DEVICES.items())
        self.plant = simulated_site(write_site(HEAD + bare, "plant.toml"), gateway=False)
        ports = dict(zip(DEVICES, free_ports(len(DEVICES)), strict=True))
        self.wires = {name: Wire(port) for name, port in ports.items()}
        for name, keys in DEVICES.items():
            how = '"sunspec"' if name == "bess" else '"registers", map = "generic"'
            field = f'{{ protocol = {how}, url = "{self.plant.endpoints[name]["field"]}" }}'
            (folder / f"{name}.toml").write_text(f"{keys}field = {field}")

        def with_ports(ports):
            return HEAD + "".join(
                f'[devices.{name}]\nfile = "{name}.toml"\n'
                f'size_kw = {max(map(abs, RANGES_KW[name]))}\nied = "127.0.0.1:{port}"\n'
                for name, port in ports.items()
            )

        self.files = dict.fromkeys(DEVICES, write_site(with_ports(ports), "boxes.toml"))
        through_wires = with_ports({name: wire.port for name, wire in self.wires.items()})
        self.files["coordinator"] = write_site(through_wires, "centre.toml")

    def start(self, name):
        ready = self.folder / f"{name}.json"
        ready.unlink(missing_ok=True)
        self.processes[name] = FORKS.Process(
            target=run_party, args=(self.folder, self.files[name], name)
        )
        self.processes[name].start()
        until(ready.exists, (self.folder / f"{name}.log").read_text)

    def close(self):
        for process in self.processes.values():
            process.kill()
            process.join()
        for wire in self.wires.values():
            wire.close()

    def journal(self, key):
        path = self.folder / "journal"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [entry for entry in map(json.loads, lines) if key in entry]

    def whole_plan_after(self, when):
        """The step of the first plan since then that every controller agreed to and confirmed."""
        plans = (e["step"] for e in self.journal("missing") if e["at"] > when and not e["missing"])
        return next(plans, None)

    def suffer(self, whom, how):
        """Returns when the fault is over."""
        dice = self.dice
        if whom == "link":
            wire = dice.choice(list(self.wires.values()))
            wire.is_cut, wire.delay_s = how == "cut", dice.uniform(0.05, 1.5) * (how == "delayed")
            time.sleep(dice.uniform(0.5, 2.5) * STEP_S)
            wire.is_cut, wire.delay_s = False, 0
            return
        name = dice.choice({"device": list(DEVICES), "any": list(self.files)}.get(whom, [whom]))
        victim = self.processes[name]
        if how == "any time":
            time.sleep(dice.uniform(0, STEP_S))
            victim.kill()
        else:
            order = {"during": how, "pid": victim.pid, "after_s": dice.uniform(0, 0.004)}
            (self.folder / "order").write_text(json.dumps(order))
            (self.folder / "order").replace(self.folder / "ambush")
        until(lambda: victim.exitcode is not None)
        time.sleep(dice.uniform(0, STEP_S))
        self.start(name)


def was_committed(plans, name, at, p_kw):
    return any(
        abs(plan["p_kw"][name][int((when - plan["start"]) // STEP_S)] - p_kw) < 0.02
        for plan in plans
        if plan["at"] <= at
        for when in (at, at - LATE_S)
        if 0 <= when - plan["start"] < 6 * STEP_S
    )


@pytest.mark.timeout(120 + 30 * FAULTS)
def test_no_fault_moves_a_device_wrongly_or_stops_the_planning(
    tmp_path, write_site, simulated_site, monkeypatch
):
    commands, obey = [], Machine.command

    def record(machine, setpoint):
        if setpoint:
            commands.append((machine.device.name, time.time(), setpoint.p_kw, machine.state))
        obey(machine, setpoint)

    monkeypatch.setattr(Machine, "command", record)
    dice = random.Random(61850)
    site, recoveries = Site(tmp_path, write_site, simulated_site, dice), []
    try:
        for name in dice.sample(list(site.files), len(site.files)):
            site.start(name)
        until(lambda: site.whole_plan_after(0))
        for fault in islice(cycle(dice.sample(KINDS, len(KINDS))), FAULTS):
            site.suffer(*fault)
            over = time.time()
            recoveries.append((until(lambda over=over: site.whole_plan_after(over)) - over, fault))
        assert all(process.is_alive() for process in site.processes.values())
    finally:
        site.close()

    plans = site.journal("p_kw")
    print(f"{FAULTS} faults, {len(commands)} setpoints, slowest recovery {max(recoveries)}")
    # By the start of the plan's step, since the time that planning takes is the machine's.
    assert max(recoveries)[0] <= 2 * STEP_S
    assert {name for name, *_ in commands} == set(DEVICES)
    last_kw = dict.fromkeys(DEVICES, 0.0)
    for name, at, p_kw, state in commands:
        assert RANGES_KW[name][0] <= p_kw <= RANGES_KW[name][1]
        # With no plan a generator stays where it is, and unheard a device keeps to its share.
        safe_kw, last_kw[name] = [SHARES_KW[name], *[last_kw[name]] * (name != "bess")], p_kw
        if any(abs(p_kw - kw) < 0.02 for kw in safe_kw):
            continue
        # Near a limit of its charge, a battery is told less than its schedule.
        near_empty, near_full = state.get("soc", 0.5) < 0.23, state.get("soc", 0.5) > 0.77
        if not (near_empty and p_kw >= 0) and not (near_full and p_kw <= 0):
            assert was_committed(plans, name, at, p_kw), (name, at, p_kw)
    for log in tmp_path.glob("*.log"):
        assert "Traceback" not in log.read_text(), log.read_text()[-3000:]
