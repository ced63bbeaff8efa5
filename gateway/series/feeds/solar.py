"""What the providers of PV forecasts share."""

from pydantic import Field

from ems.horizon import Array
from ems.quantity import Quantity
from gateway.series.feeds.provider import TakesToken

_MOST_OF_PEAK, _MOST_DRAWN = 1.5, 0.05
_TROPICS, _FLAT, _SHADED = 23, 10, 45
"""In degrees: of latitude, of tilt, and from the pole."""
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
    def doubt(self) -> str | None:
        from_north = min(self.azimuth, 360 - self.azimuth)
        from_pole = from_north if self.latitude > 0 else 180 - from_north
        if abs(self.latitude) < _TROPICS or self.tilt < _FLAT or from_pole > _SHADED:
            return None
        return (
            f"with an azimuth of {self.azimuth:g} the panels face away from the sun; count it "
            "clockwise from north, so that 180 is south"
        )

    @property
    def subject(self) -> str:
        facing = _COMPASS[round(self.azimuth / 45) % 8]
        return f"{self.peak_kw:g} kW of PV, tilted by {self.tilt:g}° to the {facing}"
