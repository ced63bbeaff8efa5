"""The site in Prometheus's terms. A value that is stale or unknown has no sample."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gateway.dashboard.state import State
from gateway.dashboard.view import LiveView

# Name, help, the key in a reading, and the factor to the base unit.
_POWER = (
    ("power_watts", "Measured active power into the site", "p_kw", 1e3),
    ("reactive_power_vars", "Measured reactive power into the site", "q_kvar", 1e3),
)
_CHARGE = ("state_of_charge_ratio", "Measured state of charge, from 0 to 1", "soc", 1.0)


def render_metrics(view: LiveView) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_SiteCollector(view))
    return generate_latest(registry)


class _SiteCollector(Collector):
    def __init__(self, view: LiveView) -> None:
        self._view = view

    def collect(self) -> Iterator[Metric]:
        state, status = self._view.state(), self._view.status()
        info = GaugeMetricFamily("dergate_site_info", "The site's name", labels=["site"])
        info.add_metric([self._view.site], 1)
        yield info
        yield _gauge("healthy", "1 while the site plans and measures", status["healthy"])
        yield _gauge("islanded", "1 while the site is off the grid", state.islanded)
        alarms = sum(alarm["level"] != "notice" for alarm in status["alarms"])
        yield _gauge("alarms", "Alarms and warnings in force", alarms)
        yield from _planning(state)

        grid, devices = status["grid"], status["devices"]
        for name, text, key, factor in _POWER:
            known = grid["valid"] and grid[key] is not None
            yield _gauge(f"grid_{name}", text, grid[key] * factor if known else None)
        for name, text, key, factor in (*_POWER, _CHARGE):
            current = {d["name"]: d[key] for d in devices if d["valid"]}
            yield _by_device(name, text, current, factor)
        for name, text, key, factor in (
            ("planned_power_watts", "Active power of the schedule in force", "planned_kw", 1e3),
            ("reading_age_seconds", "Age of the last good reading", "age_s", 1.0),
            ("reading_valid", "1 while the reading is current", "valid", 1.0),
        ):
            yield _by_device(name, text, {d["name"]: d[key] for d in devices}, factor)
        reached = {name: one is not None for name, one in state.devices.items()}
        yield _by_device("up", "1 while the controller is within reach", reached)
        health = {name: one.health.value for name, one in state.devices.items() if one}
        yield _by_device("health", "1 ok, 2 warning, 3 alarm", health)


def _planning(state: State) -> Iterator[Metric]:
    yield CounterMetricFamily("dergate_plans", "Plans put in force", state.plans)
    yield CounterMetricFamily("dergate_plan_failures", "Failed attempts to plan", state.failures)
    if plan := state.plan:
        yield _gauge("plan_duration_seconds", "Time taken by the last plan", plan.seconds_taken)
        yield _gauge("plan_rounds", "Rounds of the last negotiation", plan.summary["rounds"])
        yield _gauge("plan_converged", "1 if it converged", plan.summary["converged"])
        yield _gauge("plan_start_timestamp_seconds", "Its first step", plan.summary["start"])


def _gauge(name: str, text: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"dergate_{name}", text, value)


def _by_device(
    name: str, text: str, values: Mapping[str, float | None], factor: float = 1.0
) -> Metric:
    family = GaugeMetricFamily(f"dergate_device_{name}", text, labels=["device"])
    for device, value in values.items():
        if value is not None:
            family.add_metric([device], value * factor)
    return family
