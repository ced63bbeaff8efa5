"""aWATTar: day-ahead prices for Germany and Austria."""

from pydantic import BaseModel

from gateway.series.feeds.prices import WholesaleProvider
from gateway.series.feeds.provider import DAY_S, FeedError, Limit, Page, Request, Row, parse_json


class _Price(BaseModel):
    start_timestamp: float
    end_timestamp: float
    marketprice: float | None
    unit: str = "Eur/MWh"


class _Prices(BaseModel):
    data: list[_Price]


class Awattar(WholesaleProvider):
    """`feed = "awattar"`."""

    host = "api.awattar.de"
    limit = Limit(100, DAY_S)
    areas = ("DE-LU", "AT")

    @property
    def origin(self) -> str:
        return self.url or f"https://{'api.awattar.at' if self.area == 'AT' else self.host}"

    def request(self, start: float, end: float, token: str | None) -> Request:
        return Request("/v1/marketdata", {"start": int(start) * 1000, "end": int(end) * 1000})

    def read(self, request: Request, body: bytes, currency: str) -> Page:
        prices, factor = parse_json(_Prices, body).data, self.rate("EUR", currency) / 1000
        if other := next((one.unit for one in prices if one.unit.lower() != "eur/mwh"), None):
            raise FeedError(f"the reply's prices are in {other}, and not in EUR/MWh")
        rows = [
            Row(one.start_timestamp / 1000, one.end_timestamp / 1000, one.marketprice * factor)
            for one in prices
            if one.marketprice is not None
        ]
        return Page(rows)
