"""How the buildings share each request of a closed-loop run, beside one central solve of it.

python -m benchmarks.commitment [SITE] [--start TIME] [--duration 24h]

Times are CPU time, with the coordinator and every controller in this one process.
"""

import argparse
import time
from collections.abc import Mapping

import numpy as np

from ems.commitment.central import share_centrally
from gateway.cli.site_options import choose_start, parse_span
from gateway.controller.core import Controller
from gateway.coordinator.commitment.planner import SharedPlan
from gateway.coordinator.core import Coordinator
from gateway.runtime.logs import configure_logs
from gateway.site import load_site
from sim_ieds.study import simulate

_PAPER_ROUNDS, _PAPER_SECONDS = 333, 132


def gap_to_central(
    plan: SharedPlan, controllers: Mapping[str, Controller], weights: Mapping[str, float]
) -> float:
    """The most by which any building's change differs, as a share of the request's largest step."""
    request, declared = plan.request, plan.declared_kw
    assert request is not None
    models = {name: controllers[name].participant.model_for(request) for name in declared}
    central = share_centrally(request, models, declared, weights)
    gaps = [np.abs(plan.shares.change_kw.get(name, 0.0) - central[name]) for name in declared]
    return float(np.max(gaps) / np.abs(request.kw).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", nargs="?", default="laboratory")
    parser.add_argument("--start")
    parser.add_argument("--duration", default="24h")
    options = parser.parse_args()
    configure_logs(level="error")
    site = load_site(options.site)
    if (terms := site.commitment) is None:
        parser.error(f"{site.path} has no [commitment] table")
    rows, resumed = [], time.process_time()

    def compare(coordinator: Coordinator, controllers: Mapping[str, Controller]) -> None:
        nonlocal resumed
        seconds = time.process_time() - resumed
        plan = coordinator.in_force and coordinator.in_force.plan
        if isinstance(plan, SharedPlan) and plan.request:
            gap = gap_to_central(plan, controllers, terms.weights)
            rows.append((100 * gap, plan.shares.rounds, plan.rounds, seconds))
        resumed = time.process_time()

    span = choose_start(site, options.start), parse_span(options.duration, "--duration")
    simulate(site, *span, on_replan=compare)
    print(f"{site.name}: {len(rows)} requests")
    if not rows:
        return
    figures = (
        ("gap to central, % of request", None),
        ("rounds with the buildings", _PAPER_ROUNDS),
        ("rounds for the site's plan", None),
        ("seconds for the whole step", _PAPER_SECONDS),
    )
    print(f"{'':30}{'mean':>8}{'worst':>8}  worst / paper's")
    for (label, paper), values in zip(figures, np.array(rows).T, strict=True):
        ratio = f"{values.max() / paper:8.3f}" if paper else ""
        print(f"{label:30}{values.mean():8.3g}{values.max():8.3g}{ratio}")


if __name__ == "__main__":
    main()
