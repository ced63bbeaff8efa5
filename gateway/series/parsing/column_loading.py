"""From one column of a table to a curve: its values, their times and unit, and the gaps."""

from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from ems.duration import show_length
from ems.horizon import Array
from ems.quantity import POWERS, Quantity
from gateway.series.currency import currency_code, currency_in, rough_per_euro
from gateway.series.curve import Curve, Note, show_time
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.counters import dropouts, is_counter
from gateway.series.parsing.gaps import fill_gaps
from gateway.series.parsing.readings import Readings
from gateway.series.parsing.remarks import states_ends
from gateway.series.parsing.screening import (
    SMALL_SHARE,
    Mask,
    error_codes,
    hours_of_day,
    likely_quantity,
    spikes,
)
from gateway.series.parsing.shapes import quote
from gateway.series.parsing.spacing import find_spacing, sign_of_end_stamps
from gateway.series.parsing.table import Column, Table
from gateway.series.parsing.timeline import place_in_time, select_rows
from gateway.series.parsing.units import Unit, examples
from gateway.series.parsing.values import read_values, unit_to_use
from gateway.series.spec import Purpose, SeriesSpec

_MOST_NOTES = 1000
_MOST_NEGATIVE_SHARE = 0.02
_AIR_C = (-90, 70)
_HIGHEST_USUAL_PRICE = 10


class ColumnLoading:
    """One column's values, as they are placed in time, screened and converted."""

    def __init__(
        self,
        table: Table,
        readings: Readings,
        column: Column,
        own: ZoneInfo,
        spec: SeriesSpec,
        purpose: Purpose,
    ) -> None:
        self.table, self.readings, self.spec, self.purpose = table, readings, spec, purpose
        self.quantity, self.zone = purpose.quantity, purpose.zone
        rows = select_rows(table, readings, column, spec.where)
        self.source = read_values(table, readings, column, rows, spec, self.quantity)
        implied_end = readings.marks_end or readings.columns.marks_end or states_ends(table)
        self.marks_end = readings.lengths is None and (
            spec.stamps == "end" if spec.stamps else implied_end
        )
        self.timeline = place_in_time(
            table, readings, rows, self.source.numbers, own, self.marks_end
        )
        # A counter's reading is of an instant, and the energy is that up to the next reading.
        self.marks_end &= not spec.cumulative
        self.spacing = find_spacing(
            self.timeline.times, self.timeline.lengths, self.marks_end, spec.max_gap
        )
        self.values = self.timeline.values.copy()
        self.notes = [*readings.notes, *self.timeline.notes]

    def curve(self) -> Curve:
        unit, remark = self.source.unit, ""
        if self.quantity:
            unit, remark = unit_to_use(self.source, self.spec, self.quantity, self.spacing.usual_s)
        if remark:
            self.notes.append(Note("unit", remark))
        is_price = unit is not None and unit.measure == "price"
        kind = self.quantity
        if kind is None and not is_price:
            kind = likely_quantity(self.timeline.times, self.values, self.zone)
        self._screen(may_be_price=kind == Quantity.PRICE or (not kind and (is_price or not unit)))
        row_s = self.spacing.ends - self.spacing.starts
        if self.spec.cumulative:
            row_s = self._count_up(unit)
        if self.quantity:
            self._convert(unit, row_s)
        if self.quantity in POWERS:
            self._check_sign()
        if np.isnan(self.values).all():
            raise Unreadable(f"{self.source.column} has no usable values; check `valid_range`")
        self._check_stamps()
        is_solar = kind == Quantity.SOLAR
        blanks = self.spacing.starts[np.isnan(self.values)]
        curve = fill_gaps(self.spacing, self.values, self.spec.max_gap, is_solar, self.zone)
        return replace(
            curve,
            notes=(*self.notes, *curve.notes),
            description=self._description(),
            ends_in_line_end=self.table.ends_in_line_end,
            first_blank=float(blanks[0]) if len(blanks) else None,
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

    def _count_up(self, unit: Unit | None) -> Array:
        """Turn a counter's readings into the energy of each row. Returns the rows' lengths."""
        if self.quantity and (unit is None or unit.measure != "energy"):
            raise Unreadable('`cumulative` is for a counter of energy; set `unit`, as in "kWh"')
        self._drop(dropouts(self.values), "as the counter then comes back to its count")
        known = np.flatnonzero(~np.isnan(self.values))
        if len(known) < 2:
            raise Unreadable("a counter needs two readings or more; export a longer span")
        rows, times = known[:-1], self.spacing.starts[known]
        row_s, spans = self.spacing.ends[rows] - times[:-1], np.diff(times)
        rates = np.diff(self.values[known]) / spans
        self.timeline, self.values = self.timeline.only(rows), rates * row_s
        self.spacing = replace(self.spacing, starts=times[:-1], ends=times[1:])
        self._drop(rates < 0, "as the counter is reset there")
        if not self.spec.valid_range:
            self._drop(spikes(rates.clip(0), may_be_price=False), "as the counter leaps there")
        # The energy of a gap is known, so only a `max_gap` that is given leaves one open.
        if "max_gap" in self.spec.model_fields_set:
            self.values[spans - row_s > self.spec.max_gap] = np.nan
        for gap in np.flatnonzero((spans > row_s) & ~np.isnan(self.values))[:_MOST_NOTES]:
            span = f"{show_length(spans[gap])} from {show_time(times[gap], self.zone)}"
            said = f"no readings for {span}: filled with the mean power between the two counts"
            self.notes.append(Note("gaps filled", said, times[gap], times[gap + 1]))
        return np.asarray(row_s)

    def _convert(self, unit: Unit | None, row_s: Array) -> None:
        known = self.values[~np.isnan(self.values)]
        is_energy = unit is not None and unit.measure == "energy"
        may_count = is_energy or (unit is None and self.quantity in POWERS)
        if may_count and self.spec.cumulative is None and is_counter(known):
            raise Unreadable(
                f"{self.source.column} rises as the readings of a meter's counter do; set "
                + ("`cumulative` to true" if unit else '`cumulative` to true and `unit` ("kWh")')
                + " if they are, or `cumulative` to false if each value stands for its own row"
            )
        if is_energy:
            self.values *= 3600 / row_s
        if unit:
            self.values = self.values * unit.factor + unit.shift
        middle = np.nanmedian(self.values) * self.spec.scale if len(known) else 0.0
        if self.quantity == Quantity.TEMPERATURE and not _AIR_C[0] < middle < _AIR_C[1]:
            raise Unreadable(
                f'{self.source.column} is about {middle:.0f} °C; set `unit` if it is in "°F" or "K"'
            )
        if self.quantity == Quantity.PRICE:
            self._check_price(unit, middle)

    def _check_price(self, unit: Unit | None, middle: float) -> None:
        named = next(filter(None, map(currency_in, self.source.column.labels)), None)
        named = currency_in(self.spec.unit or self.source.unit_text) or named
        own = currency_code(self.purpose.currency)
        per_euro = rough_per_euro(named if named and self.spec.scale == 1 else own)
        if not unit and per_euro and middle > _HIGHEST_USUAL_PRICE * per_euro:
            raise Unreadable(
                f"{self.source.column} names no unit, and about {middle:.4g} {named or own} for a "
                f"kWh is no price of power; set `unit`, as in {examples(Quantity.PRICE)}"
            )
        if not unit and not per_euro and middle > _HIGHEST_USUAL_PRICE:
            said = f"prices of about {middle:.4g} are read as per kWh; set `unit` if per MWh"
            self.notes.append(Note("unit", said))
        if named and named != own and rough_per_euro(own) and self.spec.scale == 1:
            said = f"its prices are in {named}, and the site's in {own}; convert them by `scale`"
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

    def _check_stamps(self) -> None:
        """Rows that mark their ends are a step late, and only their first and last time show it."""
        spec, timeline = self.spec, self.timeline
        is_said = spec.stamps or self.marks_end or self.readings.columns.marks_start
        if is_said or spec.cumulative or timeline.lengths is not None or not self.spacing.regular:
            return
        clocks = self.readings.clocks[timeline.rows[[0, -1]]]
        has_offsets = not np.isnan(self.readings.offsets[timeline.rows[0]])
        local = datetime.fromtimestamp(timeline.times[0], self.zone).replace(tzinfo=UTC).timestamp()
        step_s, is_power = self.spacing.usual_s, self.quantity in POWERS
        sign = sign_of_end_stamps(
            clocks, local, step_s, len(timeline.times), is_power and not has_offsets
        )
        if not sign:
            return
        said = (
            f"{sign}, so each time may be the end of its interval; set `stamps` (--stamps) to "
            '"end" if it is, or to "start" if not'
        )
        # Hourly prices start at 01:00 wherever the market's day starts an hour after the site's.
        is_doubtful = is_power or (self.quantity == Quantity.PRICE and step_s < 3600)
        if is_doubtful and not self.purpose.is_replacement:
            raise Unreadable(said)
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
