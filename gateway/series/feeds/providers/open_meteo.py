"""Open-Meteo: the sunlight on a plane and the air's temperature, from which the power follows."""

from pydantic import BaseModel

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
    utc,
)
from gateway.series.feeds.solar import PlaneProvider

_STEP_S = 900
_RATED_W_PER_M2, _RATED_C = 1000, 25
_CELL_C_PER_W_M2 = 0.0342
_LOSS_PER_C = 0.004
_SYSTEM_LOSS = 0.14
_BRIGHTEST_W_PER_M2 = 1600


class _Weather(BaseModel):
    time: list[float]
    global_tilted_irradiance: list[float | None]
    temperature_2m: list[float | None]


class _Forecast(BaseModel):
    minutely_15: _Weather


class _Refusal(BaseModel):
    reason: str


class OpenMeteo(PlaneProvider):
    """`feed = "open-meteo"`."""

    host = "api.open-meteo.com"
    limit = Limit(600, 1.5 * HOUR_S)  # Within its limits for a minute, an hour and a day.
    every_s = HOUR_S / 2
    ahead_s = 3 * DAY_S

    @property
    def origin(self) -> str:
        return self.url or f"https://{'customer-' * self.has_token}{self.host}"

    def request(self, start: float, end: float, token: str | None) -> Request:
        query = {
            "latitude": f"{self.latitude:.4f}",
            "longitude": f"{self.longitude:.4f}",
            "tilt": f"{self.tilt:g}",
            "azimuth": f"{self.azimuth_from_south:g}",
            "minutely_15": "global_tilted_irradiance,temperature_2m",
            "timeformat": "unixtime",
            "start_date": f"{utc(start):%F}",
            "end_date": f"{utc(end):%F}",
        }
        return Request("/v1/forecast", query | ({"apikey": token} if token else {}))

    def read(self, request: Request, body: bytes, currency: str) -> Page:
        weather = parse_json(_Forecast, body).minutely_15
        columns = weather.time, weather.global_tilted_irradiance, weather.temperature_2m
        if len({len(column) for column in columns}) > 1:
            raise FeedError("the reply has more or fewer values than times")
        # An irradiance is the mean of the quarter hour before its stamp.
        rows = [
            Row(end - _STEP_S, end, self.peak_kw * _share_of_peak(w_per_m2, air_c))
            for end, w_per_m2, air_c in zip(*columns, strict=True)
            if w_per_m2 is not None
        ]
        return Page(rows)

    def refusal(self, reply: Reply, now: float) -> FeedError | None:
        said = parse_if_json(_Refusal, reply.body)
        return refused(reply.status, said and said.reason)


def _share_of_peak(w_per_m2: float, air_c: float | None) -> float:
    if not w_per_m2 <= _BRIGHTEST_W_PER_M2:
        raise FeedError(f"the reply has an irradiance of {w_per_m2:g} W/m², which cannot be true")
    cell_c = _RATED_C if air_c is None else air_c + _CELL_C_PER_W_M2 * w_per_m2
    heat = 1 - _LOSS_PER_C * (cell_c - _RATED_C)
    return max(w_per_m2, 0.0) / _RATED_W_PER_M2 * heat * (1 - _SYSTEM_LOSS)
