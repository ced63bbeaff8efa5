"""What the providers of PV forecasts share."""

from pydantic import Field

from ems.horizon import Array
from ems.quantity import Quantity
from gateway.series.feeds.provider import TakesToken

_MOST_OF_PEAK, _MOST_DRAWN = 1.5, 0.05
_COMPASS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)


class SolarProvider(TakesToken):
    """A service that forecasts a roof's power."""

    quantity = Quantity.SOLAR

    peak_kw: float = Field(gt=0)
    """The device's size, which must be known before any reply."""
    scale: float = Field(1.0, gt=0)

    def expected_until(self, now: float) -> float:
        return now

    def bounds(self, currency: str) -> tuple[float, float]:
        return -_MOST_DRAWN * self.peak_kw, _MOST_OF_PEAK * self.peak_kw

    def limited(self, values: Array) -> Array:
        return values.clip(0, self.peak_kw)

    def unit(self, currency: str) -> str:
        return "kW"

    def assumed(self, currency: str) -> float:
        return 0.0


class PlaneProvider(SolarProvider):
    """A service that is told where the panels are, and how they face."""

    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    tilt: float = Field(ge=0, le=90)
    azimuth: float = Field(ge=0, le=360)
    """Clockwise from north."""

    @property
    def azimuth_from_south(self) -> float:
        return self.azimuth - 180

    @property
    def faces_the_pole(self) -> bool:
        """As it does when an azimuth is copied from a tool that counts from south."""
        from_north = min(self.azimuth, 360 - self.azimuth)
        from_pole = from_north if self.latitude > 0 else 180 - from_north
        return abs(self.latitude) > 23 and self.tilt > 10 and from_pole < 60

    @property
    def subject(self) -> str:
        facing = _COMPASS[round(self.azimuth / 45) % 8]
        return f"{self.peak_kw:g} kW of PV, tilted by {self.tilt:g}° to the {facing}"
