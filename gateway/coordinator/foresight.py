"""What a plan in closed loop knows beyond the tariff: the unmetered load, and many futures."""

import itertools
import secrets
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ems.forecast.past_days import SCENARIOS
from ems.foresight.messages import Forecast, Prospects, Ratings, is_sound_forecast
from ems.foresight.prospects import PeakLevel, Share, prospects_of, tariff
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from ems.negotiation.messages import Ask, Link, PriceQuestion
from ems.negotiation.subproblems import fault_in
from gateway.coordinator.demand_peaks import DemandPeaks
from gateway.coordinator.in_force import InForce
from gateway.coordinator.unmetered_load import UnmeteredLoad

_LAST_ROUND = 2**31 - 1
_NOISE_KW = 0.01


class Foresight:
    """Gathers the controllers' forecasts before a plan, and gives each battery its prospects."""

    def __init__(self, unmetered: UnmeteredLoad, peaks: DemandPeaks) -> None:
        self._unmetered, self._peaks = unmetered, peaks
        self._numbers = (n % _LAST_ROUND + 1 for n in itertools.count(secrets.randbelow(2**30)))

    def add_to(
        self, outlook: GridOutlook, link: Link, names: Collection[str], last: InForce | None
    ) -> GridOutlook:
        """The outlook of closed loop. `names` are the controllers to ask."""
        horizon, unmetered = outlook.horizon, self._unmetered
        correction_kw, errors_kw = unmetered.predict(horizon, horizon.start + outlook.elapsed_s)
        outlook = replace(outlook, unmetered_kva=unmetered.spread(correction_kw), is_loop=True)
        forecasts = self._gather(link, names, Ask.FORESEE, outlook, (SCENARIOS, horizon.steps))
        batteries = {name: one.battery for name, one in forecasts.items() if one.battery}
        if outlook.demand:
            outlook = self._with_aims(outlook, link, forecasts, batteries.values())
        errors_kw = errors_kw - sum(one.rows_kw for one in forecasts.values())
        if batteries:
            prospects = self._prospects(outlook, forecasts, batteries, errors_kw, last)
            question = self._question(Ask.VALUE, outlook)
            link.ask({name: replace(question, prospects=one) for name, one in prospects.items()})
        return replace(outlook, is_uncertain=bool(np.abs(errors_kw).max() > _NOISE_KW))

    def _with_aims(
        self,
        outlook: GridOutlook,
        link: Link,
        names: Collection[str],
        batteries: Collection[Ratings],
    ) -> GridOutlook:
        def import_kw(past: Horizon) -> Array:
            metered = [name for name in names if name not in self._unmetered.site.unmetered]
            recalled = self._gather(link, metered, Ask.RECALL, outlook, (1, past.steps))
            delivered_kw = sum(one.rows_kw[0] for one in recalled.values())
            is_whole = len(recalled) == len(metered)
            return self._unmetered.recall(past) - (delivered_kw if is_whole else np.nan)

        return self._peaks.aim(outlook, frozenset(names), _fleet(batteries), import_kw)

    def _prospects(
        self,
        outlook: GridOutlook,
        forecasts: Mapping[str, Forecast],
        batteries: Mapping[str, Ratings],
        errors_kw: Array,
        last: InForce | None,
    ) -> dict[str, Prospects]:
        site, horizon = self._unmetered.site, outlook.horizon
        planned_kw = dict.fromkeys(site.devices, np.zeros(horizon.steps))
        if last:
            steps, covered = horizon.steps_in(last.plan.horizon)
            planned_kw |= {n: kw[steps] * covered for n, kw in last.plan.p_kw.items()}
        unforeseen = (planned_kw[name] for name in site.devices if name not in forecasts)
        shifted_kw = sum(unforeseen, np.zeros(horizon.steps))
        total_kwh = sum(one.usable_kwh for one in batteries.values()) or 1.0
        shares = {
            name: Share(planned_kw[name], one.usable_kwh / total_kwh)
            for name, one in batteries.items()
        }
        peaks, accepted_kw = [], last.peaks_kw if last else {}
        if (demand := outlook.demand) and not outlook.islanded:
            for peak in demand.peaks:
                kw = max(peak.standing_kw, accepted_kw.get(peak.key, 0.0))
                by_step = np.where(demand.inside(peak), kw, np.inf)
                interval_h = site.grid.demand_interval / 3600
                peaks += [PeakLevel(by_step, peak.per_kw, interval_h)] * bool(peak.per_kw)
        weight = site.weights.purchase
        return prospects_of(
            outlook, weight, forecasts.values(), shifted_kw, errors_kw, peaks, shares
        )

    def _gather(
        self,
        link: Link,
        names: Collection[str],
        ask: Ask,
        outlook: GridOutlook,
        rows: tuple[int, int],
    ) -> dict[str, Forecast]:
        """The forecasts that make sense, in the order of the names. `rows` is their shape."""
        question, steps = self._question(ask, outlook), outlook.horizon.steps
        answers = link.ask(dict.fromkeys(names, question)) if names else {}
        return {
            name: one
            for name in names
            if not fault_in(answers.get(name), question.round, steps)
            if (one := answers[name].forecast)
            if is_sound_forecast(one, steps) and one.rows_kw.shape == rows
            if ask is Ask.RECALL or not np.isnan(one.rows_kw).any()
        }

    def _question(self, ask: Ask, outlook: GridOutlook) -> PriceQuestion:
        """It carries the grid's buying and selling prices, at which a battery's offer bends."""
        horizon, weight = outlook.horizon, self._unmetered.site.weights.purchase
        when = next(self._numbers), horizon.start, horizon.step_s
        prices = weight * tariff(outlook)[::-1]
        return PriceQuestion(
            ask, *when, prices[0], prices[1], is_loop=True, islanded=outlook.islanded
        )


def _fleet(batteries: Collection[Ratings]) -> Ratings:
    """The batteries as one."""
    kwh, charge_kw, discharge_kw, round_trip = np.reshape([*batteries], (-1, 4)).T
    mean = float(round_trip @ kwh / kwh.sum()) if kwh.any() else 1.0
    return Ratings(float(kwh.sum()), float(charge_kw.sum()), float(discharge_kw.sum()), mean)
