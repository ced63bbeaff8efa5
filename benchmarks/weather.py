"""The error of a PV forecast from a weather service, from history, and from both together.

python -m benchmarks.weather [--days 45] [--seeds 3]

The weather and the service's forecasts are generated. The service is asked every three hours, errs
more the further it looks ahead, and does not know of the roof's dirt and shade. Each forecaster
starts with no history, and scoring starts on the second day. The exit status is 1 unless the
corrected forecast beats both others. A good service that has the roof right leaves next to nothing
to learn, and there the learning may cost up to 5%.
"""

import argparse
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from ems.forecast import make_forecaster
from ems.forecast.weather import WeatherForecaster
from ems.horizon import Array, Horizon
from ems.quantity import Quantity
from gateway.series.curve import Curve
from tools.generate_examples import bump, sunshine, wander

ZONE = ZoneInfo("Europe/Madrid")
START = datetime(2025, 5, 1, tzinfo=ZONE).timestamp()
STEP_S, DAY, PEAK_KW = 900.0, 96, 5.0
ISSUED_EVERY, LEADS = 12, (4, 24, 96)


@dataclass(frozen=True)
class Case:
    doubt: float
    """The service's error in the cloud a day ahead, as a share of the cloud's own spread."""
    output: float
    """What the roof gives, as a share of what the service takes it to."""
    shade: float
    """The share that a tree takes at its worst, in the late afternoon."""


IDEAL = Case(0.4, 1.0, 0.0)
CASES = {
    "good service, roof as described": IDEAL,
    "good service, dirt and a tree": Case(0.4, 0.85, 0.6),
    "poor service, roof as described": Case(1.0, 1.0, 0.0),
    "poor service, dirt and a tree": Case(1.0, 0.85, 0.6),
}


def errors(case: Case, days: int, seed: int) -> Array:
    """The mean absolute error in kW: of the service, of history and of both, at each lead."""
    rng, steps = np.random.default_rng(seed), (days + 2) * DAY
    hour, edges = (np.arange(steps) + 0.5) / 4 % 24, START + STEP_S * np.arange(steps + 1)
    fronts = 0.9 * wander(rng, steps, 1.2 * DAY) + 0.45 * wander(rng, steps, 16)
    passing = 0.35 * wander(rng, steps, 2)  # No service sees single clouds.

    def power(cloud: Array) -> Array:
        return 0.85 * PEAK_KW * sunshine(hour) * (1 - 0.85 / (1 + np.exp(0.6 - 2 * cloud)))

    truth = power(fronts + passing) * case.output * (1 - case.shade * bump(hour, 17.5, 1.2))
    mistake = case.doubt * (0.8 * wander(rng, steps, DAY / 2) + 0.6 * wander(rng, steps, 12))
    known = np.full(steps, np.nan)
    history = make_forecaster("history", Quantity.SOLAR, STEP_S, ZONE, PEAK_KW)
    both = WeatherForecaster(Curve(edges, known).means, STEP_S, ZONE, PEAK_KW)
    leads, missed = np.array(LEADS), []
    for step in range(days * DAY):
        if step % ISSUED_EVERY == 0:
            ahead = np.clip((np.arange(steps) - step) / DAY, 0, 2)
            known[step:] = power(fronts + mistake * (0.6 + 0.4 * ahead))[step:]
        if step >= DAY:
            horizon = Horizon(float(edges[step]), STEP_S, LEADS[-1], ZONE)
            forecasts = [known[step:][: LEADS[-1]], history.predict(horizon), both.predict(horizon)]
            missed.append(np.array(forecasts)[:, leads - 1] - truth[step + leads - 1])
        for forecaster in history, both:
            forecaster.observe(float(edges[step]), float(truth[step]))
    return np.asarray(np.abs(missed).mean(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=45)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print("Mean absolute error of the corrected forecast, as a share of the service's / history's")
    print(f"{'':32}" + "".join(f"{f'{lead // 4} h ahead':>14}" for lead in LEADS))
    wins = True
    for name, case in CASES.items():
        *alone, both = np.mean([errors(case, options.days, n) for n in range(options.seeds)], 0)
        shares = (both / np.array(alone)).T
        print(f"{name:32}" + "".join(f"{one:8.2f} /{other:4.2f}" for one, other in shares))
        wins &= bool((shares < (1.05 if case is IDEAL else 1, 1)).all())
    raise SystemExit(not wins)


if __name__ == "__main__":
    main()
