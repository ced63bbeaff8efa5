"""What the site asks of its buildings: the deviation that its other devices leave."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ems.commitment.terms import CommitmentTerms
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon

_LEAST_SHARE = 1e-3


def penalty_scale(share: Array) -> Array:
    """Prices move by penalty times disagreement, so a small request needs a larger one."""
    return np.asarray(np.clip(share, _LEAST_SHARE, 1) ** -0.5)


@dataclass(frozen=True)
class Request:
    """The change in consumption that the site wants of all its buildings together."""

    horizon: Horizon
    kw: Array
    """The most change that is wanted in each step. Positive asks for less consumption."""
    price: Array
    """What a building gains from a kWh less: the tariff less any refund, ± the incentive."""

    @cached_property
    def penalty_weights(self) -> Array:
        """What a round's penalty is multiplied by in each step: 1 where most is wanted."""
        wanted = np.abs(self.kw) + 1e-12
        return penalty_scale(wanted / wanted.max())


def request_for(
    import_kw: Array, outlook: GridOutlook, terms: CommitmentTerms, least_kw: float
) -> Request | None:
    """For the rest of this hour and the next few, so its horizon shrinks as the hour goes by."""
    imbalance_charge = outlook.imbalance_charge
    if imbalance_charge is None:
        return None
    kw = np.clip(
        imbalance_charge.deviation_kw(import_kw, outlook.hours),
        np.minimum(import_kw - outlook.import_limit_kw, 0),
        np.maximum(import_kw + outlook.export_limit_kw, 0),
    )
    steps = int(
        np.isin(
            imbalance_charge.hour, np.unique(imbalance_charge.hour)[: terms.request_hours]
        ).sum()
    )
    kw = np.where(np.abs(kw) > least_kw, kw, 0.0)[:steps]
    if not kw.any():
        return None
    tariff = outlook.buy_price[:steps]
    refund = np.array([*map(terms.refund_per_kwh, tariff.tolist())]) * (kw < 0)
    price = tariff - refund + terms.incentive_per_kwh * np.sign(kw)
    return Request(replace(outlook.horizon, steps=steps), kw, price)
