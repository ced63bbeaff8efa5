"""The penalty parameter ρ of ADMM and PCPM, by part (active, reactive) and device.

A move of Δ kW from a device's last answer costs it ½·ρ·Δ² an hour, so ρ times its size is a price
per kWh.
"""

import numpy as np

from ems.horizon import Array

_FIRST_REACTIVE = 0.3
_WINDOW, _WINDOW_GROWTH = 3, 1.2
_SMALLEST, _SMALLEST_REACTIVE, _LARGEST = 0.3, 0.03, 100
"""As multiples of the site's common value."""
_LEAST_COMMON, _MOST_COMMON = 0.05, 100
"""As multiples of the prices. The ratio says nothing when either prices or devices stand still."""
_WORTH_A_CHANGE = 1.5
_RESUMED, _RESUMED_MOST = 3.0, 5.0


def first_penalty(usual_price: float, sizes_kw: Array) -> Array:
    """One at which the usual price would move a device by its whole size."""
    return np.outer([1.0, _FIRST_REACTIVE], usual_price / sizes_kw)


def resumed_penalty(last: Array, usual_price: float, sizes_kw: Array) -> Array:
    """The last negotiation's, softened: it ended on small corrections, and news needs room."""
    common = float(sizes_kw.sum() / (1 / last[0]).sum())
    softened = last * min(1.0, _RESUMED * usual_price / common)
    # Where nothing costs anything there is no right value, and it must not drift for months.
    first = first_penalty(usual_price, sizes_kw)[: len(last)]
    return np.clip(softened, first / 1000, first * _RESUMED_MOST)


class AdaptivePenalty:
    """The tuning of each device's ρ during a negotiation.

    ρ moves towards ‖Δprice‖ / ‖Δpower‖, measured over a window of rounds. Each window is 20% longer
    than the last, so ρ settles. A device that cannot move gets a large ρ, and so leaves the
    mismatch to those that can.
    """

    def __init__(self, sizes_kw: Array, usual_price: float) -> None:
        self._sizes, self._usual_price = sizes_kw, usual_price
        self._mark: tuple[Array, Array] | None = None
        self._window, self._rounds = float(_WINDOW), 0

    def review(self, penalty: Array, power: Array, marginal: Array) -> Array | None:
        """A better penalty, or None to keep this one."""
        self._rounds += 1
        if self._mark is not None and self._rounds < self._window:
            return None
        mark, self._mark, self._rounds = self._mark, (power, marginal), 0
        if mark is None:
            return None
        self._window *= _WINDOW_GROWTH
        sizes, now = self._sizes, penalty * self._sizes
        moved = np.linalg.norm(power - mark[0], axis=2) / sizes + 1e-9
        repriced = np.linalg.norm(marginal - mark[1], axis=2) + 1e-9 * now
        common = np.sqrt((repriced**2 @ sizes) / (moved**2 @ sizes))[:, None]
        dearest = max(
            float(np.abs(marginal[0]).max(axis=1) @ sizes / sizes.sum()), self._usual_price
        )
        common[0] = np.clip(common[0], _LEAST_COMMON * self._usual_price, _MOST_COMMON * dearest)
        wanted = np.clip(repriced / moved, _SMALLEST * common, _LARGEST * common)
        wanted[1:] = np.clip(wanted[1:], _SMALLEST_REACTIVE * common[0], _LARGEST * common[0])
        change = np.clip(np.sqrt(wanted / now), 0.1, 10)
        if np.abs(np.log(change)).max() < np.log(_WORTH_A_CHANGE):
            return None
        return np.asarray(penalty * change)
