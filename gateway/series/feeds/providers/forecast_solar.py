"""Forecast.Solar: the energy of a plane of PV, today and tomorrow."""

import math
from itertools import pairwise
from urllib.parse import quote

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
    parse_if_json,
    parse_json,
    refused,
)
from gateway.series.feeds.solar import PlaneProvider


class _Result(BaseModel):
    watt_hours_period: dict[AwareDatetime, float]


class _Estimate(BaseModel):
    result: _Result


class _RateLimit(BaseModel):
    retry_at: AwareDatetime | None = Field(None, alias="retry-at")


class _Message(BaseModel):
    """Without its `info`, which holds a street address."""

    text: str = ""
    ratelimit: _RateLimit | None = None


class _Refusal(BaseModel):
    message: _Message


class ForecastSolar(PlaneProvider):
    """`feed = "forecast-solar"`."""

    host = "api.forecast.solar"
    limit = Limit(12, HOUR_S)
    is_scarce = True

    def request(self, start: float, end: float, token: str | None) -> Request:
        key = f"/{quote(token, safe='')}" if token else ""
        place = f"{round(self.latitude, 4):g}/{round(self.longitude, 4):.7g}"
        plane = f"{round(self.tilt)}/{round(self.azimuth_from_south)}/{self.peak_kw:g}"
        return Request(f"{key}/estimate/{place}/{plane}", {"time": "utc"})

    def read(self, request: Request, body: bytes, currency: str) -> Page:
        energies = parse_json(_Estimate, body).result.watt_hours_period
        ordered = sorted((stamp.timestamp(), wh) for stamp, wh in energies.items())
        rows = [
            Row(start, end, wh / 1000 * HOUR_S / (end - start))
            for (start, _), (end, wh) in pairwise(ordered)
        ]
        if not rows:
            return Page([])
        # It runs from a sunrise to a sunset, and the nights on either side are dark too.
        first, last = rows[0].start, rows[-1].end
        night_s = math.ceil((last - first) / DAY_S) * DAY_S - (last - first)
        return Page([Row(first - night_s, last + night_s, 0.0), *rows])

    def refusal(self, reply: Reply, now: float) -> FeedError | None:
        said = parse_if_json(_Refusal, reply.body)
        retry_at = said and said.message.ratelimit and said.message.ratelimit.retry_at
        barred_s = retry_at.timestamp() - now if retry_at else 0.0
        return refused(reply.status, said and said.message.text, barred_s)
