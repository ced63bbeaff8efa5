"""Energy-Charts, of Fraunhofer ISE: day-ahead prices for Europe, with no token."""

from pydantic import BaseModel

from gateway.series.feeds.prices import WholesaleProvider, rows_from_starts
from gateway.series.feeds.provider import (
    FeedError,
    Limit,
    Page,
    Reply,
    Request,
    parse_json,
    refused,
)


class _Prices(BaseModel):
    unix_seconds: list[float]
    price: list[float | None]
    unit: str = ""
    license_info: str = ""
    deprecated: bool = False


class EnergyCharts(WholesaleProvider):
    """`feed = "energy-charts"`."""

    host = "api.energy-charts.info"
    limit = Limit(2, 60)

    def request(self, start: float, end: float, token: str | None) -> Request:
        return Request("/price", {"bzn": self.area, "start": int(start), "end": int(end)})

    def read(self, request: Request, body: bytes, currency: str) -> Page:
        reply = parse_json(_Prices, body)
        if reply.unit.replace(" ", "").lower() not in ("eur/mwh", "nounit", ""):
            raise FeedError(f"the reply's prices are in {reply.unit}, and not in EUR/MWh")
        if len(reply.price) != len(reply.unix_seconds):
            raise FeedError("the reply has more or fewer prices than times")
        prices = list(zip(reply.unix_seconds, reply.price, strict=True))
        remarks = [reply.license_info and f"licence: {reply.license_info}"]
        if reply.deprecated:
            remarks.insert(0, "the service will withdraw this interface, so update dergate")
        rows = rows_from_starts(prices, self.rate("EUR", currency) / 1000)
        return Page(rows, remark="; ".join(filter(None, remarks)))

    def refusal(self, reply: Reply, now: float) -> FeedError | None:
        is_empty = reply.status == 404 and b"no content" in reply.body.lower()
        return None if is_empty else refused(reply.status)
