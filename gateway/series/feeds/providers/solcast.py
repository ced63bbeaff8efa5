"""Solcast: the power of a roof that is described in the user's account."""

from datetime import timedelta

from pydantic import AwareDatetime, BaseModel, Field

from gateway.series.feeds.provider import (
    DAY_S,
    HOUR_S,
    FeedError,
    Limit,
    Page,
    Reply,
    Request,
    Row,
    parse_json,
    refused,
)
from gateway.series.feeds.solar import SolarProvider


class _Forecast(BaseModel):
    period_end: AwareDatetime
    period: timedelta
    pv_estimate: float


class _Forecasts(BaseModel):
    forecasts: list[_Forecast]


class Solcast(SolarProvider):
    """`feed = "solcast"`."""

    host = "api.solcast.com.au"
    limit = Limit(10, DAY_S)
    every_s = 3 * HOUR_S
    is_scarce = True
    needs_token = True

    site: str = Field(pattern=r"^[A-Za-z0-9-]{4,60}$")

    @property
    def subject(self) -> str:
        return f"{self.peak_kw:g} kW of PV, as the account describes it"

    def request(self, start: float, end: float, token: str | None) -> Request:
        return Request(
            f"/rooftop_sites/{self.site}/forecasts",
            {"format": "json", "hours": 96},
            {"Authorization": f"Bearer {token}"},
        )

    def read(self, request: Request, body: bytes, currency: str) -> Page:
        rows = [
            Row(
                (end := one.period_end.timestamp()) - one.period.total_seconds(),
                end,
                one.pv_estimate,
            )
            for one in parse_json(_Forecasts, body).forecasts
        ]
        return Page(rows)

    def refusal(self, reply: Reply, now: float) -> FeedError | None:
        if reply.status == 429 and b"TooManyRequests" in reply.body:
            return refused(429, "the day's calls are spent until 00:00 UTC", DAY_S - now % DAY_S)
        return refused(reply.status)
