"""From a file to a curve: the table, its times, its values, their unit, and the gaps."""

from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array
from ems.quantity import Quantity
from gateway.errors import InputError
from gateway.files.text import read_bytes
from gateway.series.curve import Curve, Note, show_length, show_time
from gateway.series.parsing.cells import MOST_BYTES, Unreadable
from gateway.series.parsing.gaps import fill_gaps
from gateway.series.parsing.readings import read_clocks
from gateway.series.parsing.screening import (
    SMALL_SHARE,
    Mask,
    error_codes,
    hours_of_day,
    likely_quantity,
    spikes,
)
from gateway.series.parsing.shapes import quote
from gateway.series.parsing.spacing import find_spacing
from gateway.series.parsing.table import read_table
from gateway.series.parsing.timeline import place_in_time, select_rows
from gateway.series.parsing.units import Unit
from gateway.series.parsing.values import read_values, unit_to_use
from gateway.series.spec import SeriesSpec

_POWERS = (Quantity.SOLAR, Quantity.WIND, Quantity.DEMAND)
_MOST_NOTES = 1000
_MOST_NEGATIVE_SHARE = 0.02
_FEWEST_COUNTER_ROWS = 24
_AIR_C = (-90, 70)
_HIGHEST_USUAL_PRICE = 10


def file_version(path: Path) -> tuple[int, ...] | None:
    """Changes whenever the file does."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def load_curve(path: Path, spec: SeriesSpec, quantity: Quantity | None, zone: ZoneInfo) -> Curve:
    """The values before `scale`. With no quantity they stay in the file's own unit."""
    try:
        return _Loading(path, spec, quantity, zone).curve()
    except Unreadable as error:
        raise InputError(f"{path}: {error}") from None


class _Loading:
    def __init__(
        self, path: Path, spec: SeriesSpec, quantity: Quantity | None, zone: ZoneInfo
    ) -> None:
        self.spec, self.quantity, self.zone = spec, quantity, zone
        own = ZoneInfo(spec.timezone) if spec.timezone else zone
        self.table = read_table(read_bytes(path, MOST_BYTES), path, spec.sheet)
        self.readings = read_clocks(self.table, spec.time_column, spec.date_order, own)
        rows = select_rows(self.table, self.readings, spec.where)
        self.source = read_values(self.table, self.readings, rows, spec)
        implied_end = self.readings.marks_end or self.readings.columns.marks_end
        self.marks_end = self.readings.lengths is None and (
            spec.stamps == "end" if spec.stamps else implied_end
        )
        self.timeline = place_in_time(
            self.table, self.readings, rows, self.source.numbers, own, self.marks_end
        )
        # A counter's reading is of an instant, and the energy is that up to the next reading.
        self.marks_end &= not spec.cumulative
        self.spacing = find_spacing(
            self.timeline.times, self.timeline.lengths, self.marks_end, spec.max_gap
        )
        self.values = self.timeline.values.copy()
        self.notes = [*self.readings.notes, *self.timeline.notes]

    def curve(self) -> Curve:
        unit, remark = self.source.unit, ""
        if self.quantity:
            unit, remark = unit_to_use(self.source, self.spec, self.quantity)
        if remark:
            self.notes.append(Note("unit", remark))
        is_price = unit is not None and unit.measure == "price"
        kind = self.quantity
        if kind is None and not is_price:
            kind = likely_quantity(self.timeline.times, self.values, self.zone)
        self._screen(may_be_price=kind == Quantity.PRICE or (not kind and (is_price or not unit)))
        if self.spec.cumulative:
            self._count_up(unit)
        if self.quantity:
            self._convert(unit)
        if self.quantity in _POWERS:
            self._check_sign()
        if np.isnan(self.values).all():
            raise Unreadable(f"{self.source.column} has no usable values; check `valid_range`")
        self._hint_at_end_stamps()
        is_solar = kind == Quantity.SOLAR
        curve = fill_gaps(self.spacing, self.values, self.spec.max_gap, is_solar, self.zone)
        return replace(
            curve,
            notes=(*self.notes, *curve.notes),
            description=self._description(),
            ends_in_line_end=self.table.ends_in_line_end,
        )

    def _place(self, index: int) -> str:
        return self.table.place(self.timeline.rows[index])

    def _drop(self, wrong: Mask, why: str) -> None:
        indices = np.flatnonzero(wrong)
        for index in indices[:_MOST_NOTES]:
            text = self.source.unreadable.get(self.timeline.rows[index])
            shown = f"{self.timeline.values[index]:.10g}" if text is None else quote(text)
            start, end = self.spacing.starts[index], self.spacing.ends[index]
            said = (
                f"{self._place(index)}: {shown} at {show_time(start, self.zone)} is dropped {why}"
            )
            self.notes.append(Note("values dropped", said, start, end))
        if len(indices) > _MOST_NOTES:
            self.notes.append(Note("drops", f"{len(indices)} values in all are dropped {why}"))
        self.values[indices] = np.nan

    def _screen(self, may_be_price: bool) -> None:
        self._drop(np.isin(self.timeline.rows, list(self.source.unreadable)), "as no number")
        if self.spec.valid_range:
            least, most = self.spec.valid_range
            self._drop((self.values < least) | (self.values > most), "as outside `valid_range`")
            return
        cure = "; if it is true, set `valid_range`"
        self._drop(error_codes(self.values, may_be_price), f"as an error code{cure}")
        self._drop(spikes(self.values, may_be_price), f"as far from all other values{cure}")
        for index in np.flatnonzero(spikes(self.values, may_be_price=False))[:1]:
            said = (
                f"{self._place(index)}: {self.values[index]:.10g} is far from the other values, "
                "and is kept as a price can be; set `valid_range` to drop it"
            )
            start, end = self.spacing.starts[index], self.spacing.ends[index]
            self.notes += [Note("leaps", said, start, end)] if may_be_price else []

    def _count_up(self, unit: Unit | None) -> None:
        """Turn a counter's readings into the energy of each row."""
        if self.quantity and (unit is None or unit.measure != "energy"):
            raise Unreadable('`cumulative` is for a counter of energy; set `unit`, as in "kWh"')
        known = np.flatnonzero(~np.isnan(self.values))
        if len(known) < 2:
            raise Unreadable("a counter needs two readings or more; export a longer span")
        rates = np.diff(self.values[known]) / np.diff(self.spacing.starts[known])
        self.values[known] = (
            np.append(rates, np.nan) * (self.spacing.ends - self.spacing.starts)[known]
        )
        # A reading of zero in an outage falls and then rises by the whole count.
        falls = self.values < 0
        rises = np.roll(falls, 1) & (self.values > -np.roll(self.values, 1) / 2)
        self._drop(falls | rises, "as the counter is reset there")
        self.spacing = replace(
            self.spacing, starts=self.spacing.starts[:-1], ends=self.spacing.ends[:-1]
        )
        self.values = self.values[:-1]

    def _convert(self, unit: Unit | None) -> None:
        known = self.values[~np.isnan(self.values)]
        if unit and unit.measure == "energy":
            if self.spec.cumulative is None and _is_counter(known):
                raise Unreadable(
                    f"{self.source.column} rises as the readings of a meter do; set `cumulative` "
                    "to true if they are, or to false if each is the energy of its row"
                )
            self.values *= 3600 / (self.spacing.ends - self.spacing.starts)
        if unit:
            self.values = self.values * unit.factor + unit.shift
        middle = np.nanmedian(self.values) * self.spec.scale if len(known) else 0.0
        if self.quantity == Quantity.TEMPERATURE and not _AIR_C[0] < middle < _AIR_C[1]:
            raise Unreadable(
                f'{self.source.column} is about {middle:.0f} °C; set `unit` if it is in "°F" or "K"'
            )
        if self.quantity == Quantity.PRICE and not unit and middle > _HIGHEST_USUAL_PRICE:
            said = f"prices of about {middle:.4g} are read as per kWh; set `unit` if per MWh"
            self.notes.append(Note("unit", said))

    def _check_sign(self) -> None:
        """An inverter's draw at night is ordinary. A power that is far below zero is not."""
        signed = self.values * np.sign(self.spec.scale)
        wrong = signed < -SMALL_SHARE * np.nanmax(signed, initial=0)
        is_night = np.abs(hours_of_day(self.spacing.starts, self.zone) - 12) > 6
        if self.quantity == Quantity.SOLAR and is_night.all():
            wrong[:] = False
        if np.count_nonzero(wrong) > max(_MOST_NEGATIVE_SHARE * len(signed), 1):
            first = int(np.argmax(wrong))
            raise Unreadable(
                f"{self._place(first)}: {self.timeline.values[first]:g} in {self.source.column} "
                f"makes the power negative, as do {np.count_nonzero(wrong) - 1} more; if the file "
                "counts this way round, change the sign of `scale`"
            )
        self._drop(wrong, "as a negative power")
        if (small := (signed < 0) & ~wrong).any():
            self.values[small] = 0
            said = f"small negative values count as zero: {np.count_nonzero(small)}"
            self.notes.append(Note("negative values", said))

    def _hint_at_end_stamps(self) -> None:
        if self.spec.stamps or self.spec.cumulative or self.marks_end:
            return
        times, usual = self.timeline.times, self.spacing.usual_s
        first, last = (hours_of_day(times[[end]], self.zone)[0] * 3600 for end in (0, -1))
        if self.timeline.lengths is None and last == 0 and np.isclose(first, usual):
            said = (
                "the rows run from just after midnight to midnight; if each time is the end of "
                'its interval, set `stamps` (--stamps) to "end"'
            )
            self.notes.append(Note("stamps", said))

    def _description(self) -> str:
        spec, usual = self.spec, show_length(self.spacing.usual_s)
        unit = f"in the unit of {quote(self.source.unit_text)}" if self.source.unit else ""
        if self.source.unit_text == self.source.column.name:
            unit = unit and "in the unit that its header names"
        unit = f"in {spec.unit}" if spec.unit else unit
        parts = [
            str(self.source.column),
            *(f"where {name} is {value}" for name, value in spec.where.items()),
            unit if self.quantity else "",
            self.table.form,
            "decimal commas" if self.source.decimal == "," else "",
            f"{len(self.timeline.times)} rows "
            + (f"of {usual}" if self.spacing.regular else "that each hold until the next"),
            f"{'ending' if self.marks_end else 'starting'} at {self.readings.columns} "
            + self.timeline.zone,
            self.readings.order,
        ]
        return ", ".join(filter(None, parts))


def _is_counter(values: Array) -> bool:
    moves = np.diff(values)
    rises, falls = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
    return bool(rises >= _FEWEST_COUNTER_ROWS and falls <= rises / 10)
