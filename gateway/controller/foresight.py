"""A controller's answers before a plan in closed loop: its forecast, and its charge's worth."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from device_adapters import Role
from ems.devices.capabilities import PlugsIn
from ems.devices.inputs import Moment, Outlook
from ems.forecast.past_days import SCENARIOS, past_horizon
from ems.foresight.messages import Forecast, Ratings, are_sound_prospects
from ems.foresight.worth import Worth, worth_of
from ems.horizon import Array, Horizon
from ems.negotiation.messages import Answer, Ask, PriceQuestion, Remark
from ems.planning.bid import Bid
from gateway.controller.state_estimator import StateEstimator
from gateway.site import OwnedDevice, Site

ASKS = Ask.FORESEE, Ask.RECALL, Ask.VALUE
_HORIZONS_KEPT = 2
"""A plan's, and that of a commitment which is made just before it."""


class Foreseer:
    """Tells what one device may do, and keeps a store's worth for the plan that follows."""

    def __init__(
        self,
        site: Site,
        device: OwnedDevice,
        estimator: StateEstimator,
        look_ahead: Callable[[Horizon, float], Outlook],
    ) -> None:
        self._site, self._device, self._model = site, device, device.model
        self._estimator, self._look_ahead = estimator, look_ahead
        self._weight = site.weights.of(device.model)
        self._worths: dict[Horizon, Worth] = {}
        self._vehicle = device.model if isinstance(device.model, PlugsIn) else None
        self._tariff: tuple[Horizon, Array] | None = None

    def worth_for(self, horizon: Horizon) -> Worth | None:
        return self._worths.get(horizon)

    def tariff_for(self, horizon: Horizon) -> Array | None:
        """The grid's selling and buying prices, as the coordinator gave them before a plan."""
        return self._tariff[1] if self._tariff and self._tariff[0] == horizon else None

    def answer(self, question: PriceQuestion, now: float, is_driven: bool) -> Answer:
        """`is_driven` is false for a device that no setpoint moves just now."""
        horizon = Horizon(question.start, question.step_s, question.steps, self._site.zone)
        nothing, forecast, remark = np.zeros(horizon.steps), None, Remark.NONE
        if question.ask is Ask.FORESEE:
            self._worths.pop(horizon, None)
            prices = np.array([question.price_q, question.price_p])
            is_sound = self._weight and np.isfinite(prices).all()
            self._tariff = (horizon, prices / self._weight) if is_sound else None
        try:
            with np.errstate(over="raise", divide="raise"):
                if question.ask is Ask.VALUE:
                    self._value(horizon, now, question)
                elif forecast := self._forecast(horizon, now, is_driven, question.ask):
                    remark = Remark.FORESEES
                elif is_driven and self._is_waiting_car(horizon, now):
                    remark = Remark.VALUES
        except (ArithmeticError, ValueError):
            remark = Remark.REFUSED
        return Answer(question.round, nothing, nothing, remark, forecast=forecast)

    def _is_waiting_car(self, horizon: Horizon, now: float) -> bool:
        """Whether a car is there that may put off its charge, and so can use curves."""
        if not (self._vehicle and self._estimator.state.get("plugged_in")):
            return False
        stay = self._vehicle.present_stay(self._look_ahead(horizon, now))
        return bool(stay and stay.rate_kw and not stay.is_hasty)

    def _forecast(self, horizon: Horizon, now: float, is_driven: bool, ask: Ask) -> Forecast | None:
        """None for a device that shifts its energy. The coordinator goes by its last schedule."""
        model, key, past = self._model, self._device.flow_key, past_horizon(horizon)
        nothing = np.zeros(horizon.steps)
        rows_kw = np.zeros((1, past.steps) if ask is Ask.RECALL else (SCENARIOS, horizon.steps))
        if model.soc_limits:
            ratings = self._ratings(horizon, now) if is_driven and ask is Ask.FORESEE else None
            return Forecast(nothing, nothing, 0.0, 0.0, rows_kw, ratings)
        is_generator = self._device.role is Role.GENERATOR
        if not (model.has_marginal_cost and (model.is_box or is_generator)):
            return None
        outlook = self._look_ahead(horizon, now)
        low_kw, high_kw = self._range_kw(outlook)
        if not is_driven:
            way = self._device.role is Role.SOURCE
            low_kw = high_kw = (high_kw if way else low_kw) if key else nothing
        prices = self._prices(outlook, float(low_kw.mean()), float(high_kw.mean()))
        if key is None:
            rows_kw += high_kw.max() * (ask is Ask.RECALL)
        elif ask is Ask.RECALL:
            values = self._estimator.recall(key, past)
            recalled = Outlook(past, outlook.state, {**outlook.series, key: np.nan_to_num(values)})
            rows_kw += self._range_kw(recalled)[1] + 0 * values
        else:
            expected = outlook.series[key].clip(0, model.most_kw)
            values = expected + self._estimator.errors(key, horizon, outlook.series[key])
            rows_kw = values.clip(0, model.most_kw) - expected
            if self._device.role is not Role.SOURCE:
                rows_kw = -rows_kw
            elif is_driven and not self._device.must_deliver:
                low_kw = low_kw - rows_kw.max(axis=0).clip(0)  # More sun can be curtailed too.
        return Forecast(low_kw, high_kw, *prices, rows_kw)

    def _range_kw(self, outlook: Outlook) -> tuple[Array, Array]:
        figures = self._model.figures(outlook)
        return np.asarray(figures["low"]), np.asarray(figures["high"])

    def _prices(self, outlook: Outlook, low_kw: float, high_kw: float) -> tuple[float, float]:
        """Its marginal costs at these powers. A machine's have a share of its cost of running."""
        series = {key: float(values.mean()) for key, values in outlook.series.items()}
        cost, rise = self._model.marginal_cost_curve(
            Moment(outlook.now, 1.0, self._site.zone, series)
        )
        if (rules := self._model.on_off) and high_kw > 0:
            cost += rules.cost_per_h / high_kw
        return self._weight * (cost + rise * low_kw), self._weight * (cost + rise * high_kw)

    def _bid(self, outlook: Outlook) -> Bid | None:
        """Its limits and costs, which go no further than this. None if they have no weight."""
        return self._model.bid(self._model.figures(outlook), outlook) if self._weight else None

    def _ratings(self, horizon: Horizon, now: float) -> Ratings | None:
        outlook = self._look_ahead(replace(horizon, steps=1), now)
        if not ((bid := self._bid(outlook)) and (store := bid.store)):
            return None
        discharging = outlook.hours / (store.gain_h * store.loss)
        usable_kwh = (store.ceiling_kwh - store.floor_kwh) * discharging
        return Ratings(usable_kwh.item(), -bid.low_kw.item(), bid.high_kw.item(), 1 / store.loss)

    def _value(self, horizon: Horizon, now: float, question: PriceQuestion) -> None:
        prospects, weight, outlook = (
            question.prospects,
            self._weight,
            self._look_ahead(horizon, now),
        )
        if not (prospects and are_sound_prospects(prospects, horizon.steps)):
            raise ValueError("the prospects make no sense")
        if (bid := self._bid(outlook)) is None:
            return
        prospects = prospects._replace(
            prices=prospects.prices / weight, later_prices=prospects.later_prices / weight
        )
        shared, name = self._site.shared, self._device.name
        rules = shared.no_grid_charging, shared.no_grid_export
        may_charge, may_export = (question.islanded or name not in one for one in rules)
        prices = np.column_stack([question.price_q, question.price_p]) / weight
        tariff = None if question.islanded else prices
        has_goal = self._model.ends_at_goal
        worth = worth_of(bid, outlook.hours, prospects, tariff, has_goal, (may_charge, may_export))
        if worth:
            self._worths = dict([*self._worths.items(), (horizon, worth)][-_HORIZONS_KEPT:])
