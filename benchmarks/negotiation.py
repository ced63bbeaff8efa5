"""How fast plans are negotiated, as ratios from one run.

python -m benchmarks.negotiation [cold] [solvers] [warm] [scale]

Each plan is made in a new process, so it pays for compiling its models. Times are of the CPU.
Over MMS, every controller and the coordinator are in that one process, and all their time counts.
"""

import importlib
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks import negotiation_plain, negotiation_sites
from benchmarks.negotiation_study import Study
from benchmarks.solver_calls import counting_calls
from ems.devices import KINDS
from ems.negotiation.responder import DEFAULT_DAMPING
from ems.network.limits import power_tolerance_kw
from gateway.coordinator.planner import TimeBudget
from gateway.runtime.logs import configure_logs
from gateway.studies.single_plan import plan_once

_Result = TypeVar("_Result")
_PLAIN_PENALTY = (0.3, 0.1, 1.0, 0.03, 0.01, 0.003, 3.0)
_PLAIN_ROUNDS = 600


class Run(NamedTuple):
    rounds: int
    seconds: float
    gap: float = 0.0
    """Above the central cost, as a share of the turnover."""
    megabytes: float = 0.0


def _apart(job: Callable[..., _Result], *arguments: object) -> _Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def _peak_megabytes() -> float:
    """From /proc, because getrusage counts the peak of the parent process too."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def _in_memory(source: str) -> Run:
    study = Study(source)
    before, began = _peak_megabytes(), time.process_time()
    plan = study.negotiation()()
    seconds, megabytes = time.process_time() - began, _peak_megabytes() - before
    assert plan.converged
    return Run(plan.rounds, seconds, study.gap(study.power(plan), study.central()), megabytes)


def _plain(source: str, rho: float, most_rounds: int) -> Run | None:
    # A penalty far from the best makes the solver doubt its last digits.
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    study = Study(source)
    best, site = study.central(), study.site_model()
    rounds, seconds = negotiation_plain.rounds(site, study.placed, study.outlooks, rho), 0.0
    for count in range(1, most_rounds + 1):
        began = time.process_time()
        answers = next(rounds)
        seconds += time.process_time() - began
        power = answers if site.parts == 2 else np.concatenate([answers, 0 * answers])
        holds = site.limits.violation(site.flows(power), power_tolerance_kw(power[0])) <= 1
        if holds and (gap := study.gap(power, best)) <= 1e-3:
            return Run(count, seconds, gap)
    return None


def _best_plain(source: str) -> tuple[float, Run]:
    runs: dict[float, Run] = {}
    for rho in _PLAIN_PENALTY:
        most_rounds = min((run.rounds - 1 for run in runs.values()), default=_PLAIN_ROUNDS)
        if run := _apart(_plain, source, rho, most_rounds):
            runs[rho] = run
    return min(runs.items(), key=lambda item: item[1].rounds)


def _over_mms(source: str) -> tuple[Run, float]:
    """The whole of the command's work, servers and associations included, and a median round."""
    configure_logs(level="error")
    importlib.import_module("gateway.runtime.host")  # No other row pays for its imports.
    study, ends = Study(source), []
    budget = TimeBudget(on_round=lambda *_: ends.append(time.process_time()))
    began = time.process_time()
    result = plan_once(study.site, study.now, "admm", True, budget)
    assert result["converged"]
    return Run(result["rounds"], time.process_time() - began), float(np.median(np.diff(ends)))


def cold(folder: Path) -> None:
    for source in "feeder33", str(negotiation_sites.fleet(folder)):
        (rho, plain), ours = _best_plain(source), _apart(_in_memory, source)
        mms, round_s = _apart(_over_mms, source)
        print(f"A cold plan of {Path(source).stem}")
        print(f"  plain, penalty {rho:<4g}{_show(plain)}")
        for way, run in ("in memory", ours), ("over MMS", mms):
            print(f"  {way:<21}{_show(run)}  {plain.seconds / run.seconds:.1f} times as fast")
        print(f"  a round over MMS     {1000 * round_s:.0f} ms")


def _solver_calls(source: str, use_osqp: bool) -> tuple[float, str]:
    KINDS["ev"].suits_osqp = use_osqp
    study = Study(source)
    with counting_calls() as calls:
        began = time.process_time()
        study.negotiation()()
        seconds = time.process_time() - began
    return seconds, ", ".join(f"{name} {n.solved}/{n.tried}" for name, n in sorted(calls.items()))


def solvers(folder: Path) -> None:
    """Which solver does the work of a cold plan, and what it costs to use OSQP for vehicles."""
    for source in "campus", "feeder33", str(negotiation_sites.fleet(folder)):
        pairs = [[_apart(_solver_calls, source, way) for way in (True, False)] for _ in range(7)]
        ours, without = (min(runs) for runs in zip(*pairs, strict=True))
        print(f"A cold plan of {Path(source).stem}: solved/tried, and the best time of seven")
        print(f"  as it is       {ours[0]:.3f} s  {ours[1]}")
        print(f"  PIQP first     {without[0]:.3f} s  {without[1]}")
        print(f"  ratio          {ours[0] / without[0]:.2f}")


def warm(folder: Path) -> None:
    for source in "feeder33", str(negotiation_sites.fleet(folder)):
        study, rows = Study(source), []
        replan = study.negotiation(DEFAULT_DAMPING)
        plan = replan()
        for _ in range(study.site.steps):
            study.follow(plan)
            began = time.process_time()
            plan = replan()
            seconds = time.process_time() - began
            gap = study.gap(study.power(plan), study.central())
            rows.append((plan.rounds, study.negotiation()().rounds, seconds, gap))
        rounds, from_cold, seconds, _ = np.mean(rows, axis=0)
        print(
            f"A day's replans of {Path(source).stem}: {rounds:.1f} rounds against {from_cold:.1f} "
            f"from cold ({rounds / from_cold:.2f}), {seconds:.3f} s each, "
            f"at most {max(row[3] for row in rows):.3%} above central"
        )


def scale(folder: Path) -> None:
    runs = [_apart(_in_memory, str(negotiation_sites.mixed(folder, n))) for n in (100, 1000)]
    for count, run in zip((100, 1000), runs, strict=True):
        print(f"{count:>5} mixed devices    {_show(run)}  {run.megabytes:.0f} MB")
    few, many = runs
    print(
        f"  ten times the devices: {many.seconds / few.seconds:.1f} times the time, "
        f"{many.megabytes / few.megabytes:.1f} the memory, "
        f"{many.rounds / few.rounds:.2f} the rounds"
    )


def _show(run: Run) -> str:
    gap = f"  {run.gap:+.3%}" if run.gap else ""
    return f"{run.rounds:>4} rounds {run.seconds:6.2f} s{gap}"


def main() -> None:
    parts = {part.__name__: part for part in (cold, solvers, warm, scale)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"{', '.join(sorted(unknown))}: choose among {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
