"""What the providers of day-ahead prices share: zones, currencies and the market's day."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import ClassVar
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from ems.quantity import Quantity
from gateway.series.currency import rough_per_euro
from gateway.series.feeds.provider import HOUR_S, FeedError, Provider, Row

MARKET = ZoneInfo("Europe/Brussels")
_MOST_EUR_PER_KWH = 20.0
"""Four times the auction's ceiling."""
_USUAL_EUR_PER_KWH = 0.1


class PriceProvider(Provider):
    """A service that gives each day's prices on the day before."""

    quantity = Quantity.PRICE
    currencies: ClassVar[tuple[str, ...]] = ("EUR",)
    """Those that it gives prices in. Empty if only the reply tells."""
    published_at: ClassVar[time] = time(13)
    """On the market's clock."""

    per_eur: float | None = Field(None, gt=0)
    """What a euro costs in the site's currency."""

    def expected_until(self, now: float) -> float:
        clock = datetime.fromtimestamp(now, MARKET)
        day = clock.date() + timedelta(days=2 if clock.time() >= self.published_at else 1)
        return datetime.combine(day, time(), MARKET).timestamp()

    def bounds(self, currency: str) -> tuple[float, float]:
        most = _MOST_EUR_PER_KWH * (self.per_eur or rough_per_euro(currency) or 100)
        return -most, most

    def assumed(self, currency: str) -> float:
        return _USUAL_EUR_PER_KWH * (self.per_eur or rough_per_euro(currency) or 1)

    def unit(self, currency: str) -> str:
        return f"{currency} per kWh".strip()

    def check_currency(self, currency: str) -> None:
        if self.per_eur and currency == "EUR":
            raise FeedError("the site's currency is EUR already; remove per_eur")
        if self.currencies and currency not in self.currencies:
            self.rate(self.currencies[0], currency)

    def rate(self, given: str, currency: str) -> float:
        """The factor from a reply's currency to the site's."""
        if given == "EUR" and self.per_eur:
            return self.per_eur
        if currency in ("", given):
            return 1.0
        cure = f'set currency = "{given}"'
        if given == "EUR":
            cure += f", or give the feed per_eur, what a euro costs in {currency}"
        raise FeedError(f"its prices are in {given}, and the site's in {currency}; {cure}")


class WholesaleProvider(PriceProvider):
    """A service that gives the auction's price for a bidding zone, with no fee or tax."""

    areas: ClassVar[tuple[str, ...]] = ()
    """Empty if the service has more than are listed here."""

    area: str = Field(pattern=r"^[\w-]{2,30}$")

    @field_validator("area")
    @classmethod
    def _is_served(cls, area: str) -> str:
        known = {name.upper(): name for name in cls.areas or AREA_CODES}
        if area.upper() in ("DE", "LU"):
            raise ValueError('the bidding zone of Germany and Luxembourg is "DE-LU"; write that')
        if cls.areas and area.upper() not in known:
            raise ValueError(f"this service has no {area!r}; choose from {', '.join(cls.areas)}")
        return known.get(area.upper(), area)

    @property
    def subject(self) -> str:
        return f"day-ahead prices of {self.area}"


def rows_from_starts(prices: Sequence[tuple[float, float | None]], factor: float) -> list[Row]:
    """Rows for prices that have no ends. One that the next follows late lasts the usual step."""
    ordered = sorted(dict(prices).items())
    steps = [later[0] - one[0] for one, later in pairwise(ordered)] or [HOUR_S / 4]
    rows = []
    for n, (start, price) in enumerate(ordered):
        # The step may change within a reply, so the longer of those on either side counts.
        beside = [*steps[max(n - 1, 0) : n], *steps[n + 1 : n + 2]] or steps
        length = min(*steps[n : n + 1], max(beside), HOUR_S)
        if price is not None:
            rows.append(Row(start, start + length, price * factor))
    return rows


AREA_CODES = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "HU": "10YHU-MAVIR----U",
    "IT-North": "10Y1001A1001A73I",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
}
"""The Energy Identification Code of each bidding zone."""
