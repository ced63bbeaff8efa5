"""What a plan in closed loop knows beyond the tariff: the unmetered load, and many futures."""

import secrets
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ems.balancing.offer import Notice, Offer
from ems.forecast.past_days import SCENARIOS
from ems.foresight.messages import Forecast, Prospects, Ratings, is_sound_forecast
from ems.foresight.prospects import (
    Futures,
    PeakLevel,
    may_run_short,
    prospects_of,
    shared_out,
    tariff,
)
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from ems.negotiation.messages import Answer, Ask, Link, PriceQuestion, Remark, round_numbers
from ems.negotiation.subproblems import fault_in
from gateway.coordinator.demand_peaks import DemandPeaks
from gateway.coordinator.in_force import InForce
from gateway.coordinator.unmetered_load import UnmeteredLoad

_NOISE_KW = 0.01


class Foresight:
    """Gathers the controllers' forecasts before a plan, and gives each store its prospects."""

    def __init__(self, unmetered: UnmeteredLoad, peaks: DemandPeaks) -> None:
        self._unmetered, self._peaks = unmetered, peaks
        self._numbers = round_numbers(1 + secrets.randbelow(2**30))

    def add_to(
        self,
        outlook: GridOutlook,
        link: Link,
        names: Collection[str],
        offers: Mapping[str, Offer],
        last: InForce | None,
    ) -> GridOutlook:
        """The outlook of closed loop. `names` are the controllers to ask."""
        horizon, unmetered = outlook.horizon, self._unmetered
        correction_kw, errors_kw = unmetered.predict(horizon, horizon.start + outlook.elapsed_s)
        outlook = replace(outlook, unmetered_kva=unmetered.spread(correction_kw), is_loop=True)
        shares = self._surplus_shares(horizon, offers, last)
        answers = self._ask(link, names, Ask.FORESEE, outlook, shares)
        forecasts = _forecasts(answers, horizon.steps, (SCENARIOS, horizon.steps))
        forecasts = {n: one for n, one in forecasts.items() if not np.isnan(one.rows_kw).any()}
        batteries = {name: one.battery for name, one in forecasts.items() if one.battery}
        outlook = self._with_aims(outlook, link, forecasts, batteries.values())
        errors_kw = errors_kw - sum(one.rows_kw for one in forecasts.values())
        weight, peaks = unmetered.site.weights.purchase, self._peak_levels(outlook, last)
        futures = Futures(outlook, weight, forecasts.values(), errors_kw, peaks)
        vehicles = [name for name, one in answers.items() if Remark.VALUES in one.remark]
        if prospects := self._prospects(futures, forecasts, batteries, vehicles, last):
            question = self._question(Ask.VALUE, outlook)
            link.ask({name: replace(question, prospects=one) for name, one in prospects.items()})
        return replace(outlook, is_uncertain=bool(np.abs(errors_kw).max() > _NOISE_KW))

    def _surplus_shares(
        self, horizon: Horizon, offers: Mapping[str, Offer], last: InForce | None
    ) -> dict[str, Array]:
        """For each car that no battery may feed: the part of its size that a surplus covers."""
        cars = [name for name, one in offers.items() if Notice.NO_BATTERY in one.notice]
        surplus_kw, devices = np.zeros(horizon.steps), self._unmetered.site.devices
        if cars and last:
            names = [*cars, *(name for name, one in offers.items() if one.is_battery)]
            planned_kw = (last.plan.p_kw[name] for name in names if name in last.plan.p_kw)
            surplus_kw = -sum(planned_kw, last.plan.grid_p_kw)[
                horizon.steps_in(last.plan.horizon)[0]
            ]
        return {name: (surplus_kw / devices[name].size_kw).clip(0, 1) for name in cars}

    def _with_aims(
        self,
        outlook: GridOutlook,
        link: Link,
        names: Collection[str],
        batteries: Collection[Ratings],
    ) -> GridOutlook:
        def import_kw(past: Horizon) -> Array:
            metered = [name for name in names if name not in self._unmetered.site.unmetered]
            answers = self._ask(link, metered, Ask.RECALL, outlook)
            recalled = _forecasts(answers, outlook.horizon.steps, (1, past.steps))
            delivered_kw = sum(one.rows_kw[0] for one in recalled.values())
            is_whole = len(recalled) == len(metered)
            return self._unmetered.recall(past) - (delivered_kw if is_whole else np.nan)

        return self._peaks.aim(outlook, frozenset(names), _fleet(batteries), import_kw)

    def _peak_levels(self, outlook: GridOutlook, last: InForce | None) -> list[PeakLevel]:
        """The peaks that are paid for anyway, or that the last plan accepted."""
        if (demand := outlook.demand) is None or outlook.islanded:
            return []
        accepted_kw, levels = last.peaks_kw if last else {}, []
        interval_h = self._unmetered.site.grid.demand_interval / 3600
        for peak in (one for one in demand.peaks if one.per_kw):
            kw = max(peak.standing_kw, accepted_kw.get(peak.key, 0.0))
            levels.append(
                PeakLevel(np.where(demand.inside(peak), kw, np.inf), peak.per_kw, interval_h)
            )
        return levels

    def _prospects(
        self,
        futures: Futures,
        foreseen: Collection[str],
        batteries: Mapping[str, Ratings],
        vehicles: Collection[str],
        last: InForce | None,
    ) -> dict[str, Prospects]:
        """Batteries take all else as last planned. So do vehicles, where the site may run short."""
        devices, horizon = self._unmetered.site.devices, futures.outlook.horizon
        nothing, found = np.zeros(horizon.steps), dict[str, Prospects]()
        planned_kw, import_kw = dict.fromkeys(devices, nothing), nothing
        if last:
            steps, covered = horizon.steps_in(last.plan.horizon)
            planned_kw |= {name: kw[steps] * covered for name, kw in last.plan.p_kw.items()}
            import_kw = last.plan.grid_p_kw[steps]
        shifted = [name for name in devices if name not in foreseen]
        if batteries:
            others_kw = sum((planned_kw[name] for name in shifted), nothing)
            whole = prospects_of(futures, others_kw, np.maximum(-others_kw, 0))
            sizes = {name: one.usable_kwh for name, one in batteries.items()}
            found |= shared_out(whole, planned_kw, sizes)
            # Batteries keep charge for the errors, so vehicles see only what is beyond their power.
            spare_kw = sum(one.discharge_kw - planned_kw[name] for name, one in batteries.items())
            futures = futures._replace(errors_kw=(futures.errors_kw - spare_kw).clip(min=0))
        if vehicles and may_run_short(futures, import_kw):
            others = (name for name in (*shifted, *batteries) if name not in vehicles)
            whole = prospects_of(futures, sum((planned_kw[n] for n in others), nothing), nothing)
            found |= shared_out(whole, planned_kw, {n: devices[n].size_kw for n in vehicles})
        return found

    def _ask(
        self,
        link: Link,
        names: Collection[str],
        ask: Ask,
        outlook: GridOutlook,
        surplus_shares: Mapping[str, Array] = {},
    ) -> dict[str, Answer]:
        """The answers that are well formed, in the order of the names."""
        question = self._question(ask, outlook)
        questions, spread = dict.fromkeys(names, question), question.price_p - question.price_q
        for name in questions.keys() & surplus_shares.keys():
            least_price = question.price_p - surplus_shares[name] * spread
            questions[name] = replace(question, price_q=least_price)
        answers = link.ask(questions) if names else {}
        return {
            name: answers[name]
            for name in names
            if not fault_in(answers.get(name), question.round, question.steps)
        }

    def _question(self, ask: Ask, outlook: GridOutlook) -> PriceQuestion:
        """It carries the grid's buying and selling prices, at which a battery's offer bends."""
        horizon, weight = outlook.horizon, self._unmetered.site.weights.purchase
        when = next(self._numbers), horizon.start, horizon.step_s
        prices = weight * tariff(outlook)[::-1]
        return PriceQuestion(
            ask, *when, prices[0], prices[1], is_loop=True, islanded=outlook.islanded
        )


def _forecasts(
    answers: Mapping[str, Answer], steps: int, rows: tuple[int, int]
) -> dict[str, Forecast]:
    """The forecasts that make sense, and whose rows have this shape."""
    return {
        name: one
        for name, answer in answers.items()
        if (one := answer.forecast) and is_sound_forecast(one, steps) and one.rows_kw.shape == rows
    }


def _fleet(batteries: Collection[Ratings]) -> Ratings:
    """The batteries as one."""
    kwh, charge_kw, discharge_kw, round_trip = np.reshape([*batteries], (-1, 4)).T
    mean = float(round_trip @ kwh / kwh.sum()) if kwh.any() else 1.0
    return Ratings(float(kwh.sum()), float(charge_kw.sum()), float(discharge_kw.sum()), mean)
