"""The values that several tables hold: series and field addresses."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias
from zoneinfo import ZoneInfo

from device_adapters import FieldConfig, Limits, Role, SetupError, field_context
from device_adapters.config import config_class
from device_adapters.driver import size_kw
from device_adapters.fieldbus import fit_device
from device_adapters.toml_places import Key
from ems.duration import parse_delay
from ems.quantity import Quantity
from gateway.bundled import MAPS
from gateway.errors import InputError
from gateway.series import Series, SeriesSpec, open_series
from gateway.series.currency import currency_code
from gateway.series.feeds.feed import Feed
from gateway.series.feeds.provider import FeedError
from gateway.series.feeds.series import FeedSeries
from gateway.series.file_series import FileSeries
from gateway.series.timetable import Timetable, TimetableSpec
from gateway.site.validation import suggest, validate

_SOURCES = ("file", "periods", "feed")
_DEAD_BAND = 0.01
"""Of a device's size, unless its `field` says otherwise."""

Place: TypeAlias = Callable[[Key], str]
"""Names a key within some table, with its file and line."""


def within(place: Place, *key: str) -> Place:
    return lambda rest: place((*key, *rest))


@dataclass(frozen=True)
class Parts:
    """A reader of the series and `field` values in one site file."""

    folder: Path
    zone: ZoneInfo
    keep_in: Path | None = None
    currency: str = ""

    def series(self, value: object, quantity: Quantity, place: Place) -> Series:
        sources = [key for key in _SOURCES if isinstance(value, dict) and key in value]
        if len(sources) > 1:
            raise InputError(f"{place(())}: has both {' and '.join(sources[:2])}; keep one of them")
        if isinstance(value, dict) and "feed" in value:
            return self._feed(value, quantity, place)
        if "periods" in sources:
            return Timetable(validate(TimetableSpec, value, place), quantity, self.zone, place(()))
        if isinstance(value, dict):
            spec = validate(SeriesSpec, value, place, _SOURCES)
            where = self.folder, self.zone, place(())
            return FileSeries(spec, quantity, *where, self.keep_in, self.currency)
        if isinstance(value, int | float) and not isinstance(value, bool):
            return open_series(float(value), quantity, self.folder, self.zone, place(()))
        problem = "is missing" if value is None else f"is {repr(value)[:60]}"
        raise InputError(
            f'{place(())}: {problem}; give a number, or {{ file = "…", column = "…" }}'
        )

    def _feed(self, table: dict[str, object], quantity: Quantity, place: Place) -> FeedSeries:
        # Imported here, so that a site with no feed does not build each service's models.
        from gateway.series.feeds.providers import PROVIDERS

        name, at = table["feed"], place(("feed",))
        suited = [key for key, one in PROVIDERS.items() if one.quantity is quantity]
        if not suited:
            raise InputError(f"{at}: only prices and pv have feeds; give a number or a file")
        if name not in suited:
            cure = suggest(str(name), suited)
            raise InputError(f"{at}: there is no {quantity} feed {repr(name)[:60]}; {cure}")
        provider = validate(PROVIDERS[str(name)], table, place)
        currency = currency_code(self.currency)
        try:
            provider.check_currency(currency)
        except FeedError as error:
            raise InputError(f"{place(())}: {error}") from None
        return FeedSeries(Feed(provider, currency, self.folder), self.zone, place(()))

    def field(self, value: object, role: Role, limits: Limits, place: Place) -> FieldConfig | None:
        if value is None:
            return None
        context = field_context(parse_delay, self.folder, MAPS)
        config = validate(config_class(value), value, place, context=context)
        typed_url = value["url"] if isinstance(value, dict) else None
        try:
            config = fit_device(config, role, limits, typed_url).config
        except SetupError as error:
            raise InputError(f"{place(())}: {error}") from None
        if "dead_band_kw" in config.model_fields_set or not size_kw(limits):
            return config
        return config.model_copy(update={"dead_band_kw": _DEAD_BAND * size_kw(limits)})
