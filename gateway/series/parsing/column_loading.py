"""From one column of a table to a curve: its values, their times and unit, and the gaps."""

import re
from dataclasses import replace

import numpy as np

from ems.duration import show_length
from ems.horizon import Array
from ems.quantity import POWERS, Quantity
from gateway.series.currency import currency_code, currency_in, rough_per_euro
from gateway.series.curve import Curve, Note, show_time
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.counters import dropouts, is_counter
from gateway.series.parsing.gaps import fill_gaps
from gateway.series.parsing.named_unit import check_unit, named_unit
from gateway.series.parsing.readings import Readings
from gateway.series.parsing.registers import UNLIKE_STEPS, add_registers, select_rows
from gateway.series.parsing.remarks import states_ends
from gateway.series.parsing.screening import error_codes, far_below_zero, looks_solar, spikes
from gateway.series.parsing.shapes import Mask, quote
from gateway.series.parsing.spacing import find_spacing, sign_of_end_stamps
from gateway.series.parsing.table import Column
from gateway.series.parsing.timeline import place_in_time
from gateway.series.parsing.units import examples, unit_in
from gateway.series.parsing.values import read_values
from gateway.series.parsing.zones import offset_at
from gateway.series.spec import Purpose, SeriesSpec

_MOST_NOTES = 1000
_MOST_NEGATIVE_SHARE = 0.02
_AIR_C = (-90, 70)
_HIGHEST_USUAL_PRICE = 10
_NO_POWER = re.compile("pri[cjsx]|preis|prezzo|precio|temp(?!o)", re.IGNORECASE)


class ColumnLoading:
    """One column's values, as they are placed in time, screened and converted."""

    def __init__(
        self, readings: Readings, column: Column, spec: SeriesSpec, purpose: Purpose
    ) -> None:
        self.readings, self.column, self.spec, self.purpose = readings, column, spec, purpose
        self.table, self.quantity, self.zone = readings.table, purpose.quantity, purpose.zone
        rows, registers = select_rows(readings, column, spec)
        source = read_values(readings, column, rows, spec.decimal)
        wrong, self.decimal = rows[source.unreadable], source.decimal
        self.unreadable = dict(zip(wrong.tolist(), column.cells(wrong), strict=True))
        self.named = named = named_unit(self.table, column, rows, source, spec, purpose)
        given, numbers = unit_in(spec.unit or ""), source.values
        self.unit = given or (named.unit if named else None)
        numbers *= named.factors if named else 1
        self.measure = self.unit.measure if self.unit else self.quantity
        self.may_be_power = self.measure not in ("price", "temperature")
        if not self.may_be_power:
            registers[:] = 0  # They may take turns, but two at one time are no sum.
        implied_end = readings.marks_end or readings.columns.marks_end or states_ends(self.table)
        marks_end = spec.stamps == "end" if spec.stamps else implied_end
        marks_end &= readings.lengths is None
        timeline = place_in_time(readings, rows, registers, numbers, marks_end)
        is_sum = np.ptp(registers) > 0
        self.timeline = add_registers(timeline, bool(spec.cumulative)) if is_sum else timeline
        # A counter's reading is of an instant, and the energy is that up to the next reading.
        self.marks_end = marks_end and not spec.cumulative
        lengths = None if readings.lengths is None else readings.lengths[self.timeline.rows]
        self.spacing = find_spacing(self.timeline.times, lengths, self.marks_end, spec.max_gap)
        if is_sum and not self.spacing.regular:
            raise Unreadable(UNLIKE_STEPS)
        self.values = self.timeline.values.copy()
        self.notes = [*readings.notes, *self.timeline.notes]
        if named and given and named.unit != given and named.unit.suits(self.quantity):
            said = f"`unit` says {spec.unit} and overrules the file's {quote(named.text)}"
            self.notes.append(Note("unit", said))
        if named and self.quantity and not given:
            check_unit(named, spec, self.quantity, self.spacing.usual_s)

    def curve(self) -> Curve:
        is_solar = self.quantity == Quantity.SOLAR
        if not self.quantity and self.may_be_power:
            is_solar = looks_solar(self.timeline.times, self.values, self.zone)
        self._screen(may_be_price=self.measure == "price" or not (self.measure or is_solar))
        row_s = self.spacing.ends - self.spacing.starts
        if self.spec.cumulative:
            row_s = self._count_up()
        if self.quantity:
            self._convert(row_s)
        if self.quantity in POWERS:
            self._check_sign(is_solar)
        if np.isnan(self.values).all():
            raise Unreadable(f"{self.column} has no usable values; check `valid_range`")
        self._check_stamps()
        blanks = self.spacing.starts[np.isnan(self.values)]
        curve = fill_gaps(self.spacing, self.values, self.spec.max_gap, is_solar, self.zone)
        is_power = self.may_be_power and (self.quantity or not _NO_POWER.search(str(self.column)))
        is_bare = self.spacing.regular and not (self.unit or self.spec.cumulative)
        return replace(
            curve,
            notes=(*self.notes, *curve.notes),
            description=self._description(),
            ends_in_line_end=self.table.ends_in_line_end,
            first_blank=float(blanks[0]) if len(blanks) else None,
            unitless_step_s=self.spacing.usual_s if is_power and is_bare else None,
        )

    def _place(self, index: int) -> str:
        return self.table.place(self.timeline.rows[index])

    def _note(self, kind: str, index: int, text: str) -> None:
        start, end = self.spacing.starts[index], self.spacing.ends[index]
        self.notes.append(Note(kind, f"{self._place(index)}: {text}", start, end))

    def _drop(self, wrong: Mask, why: str) -> None:
        indices = np.flatnonzero(wrong)
        for index in indices[:_MOST_NOTES]:
            text = self.unreadable.get(self.timeline.rows[index])
            shown = f"{self.timeline.values[index]:.10g}" if text is None else quote(text)
            when = show_time(self.spacing.starts[index], self.zone)
            self._note("values dropped", index, f"{shown} at {when} is dropped {why}")
        if len(indices) > _MOST_NOTES:
            self.notes.append(Note("drops", f"{len(indices)} values in all are dropped {why}"))
        self.values[indices] = np.nan

    def _screen(self, may_be_price: bool) -> None:
        self._drop(np.isin(self.timeline.rows, list(self.unreadable)), "as no number")
        if self.spec.valid_range:
            least, most = self.spec.valid_range
            self._drop((self.values < least) | (self.values > most), "as outside `valid_range`")
            return
        cure = "; if it is true, set `valid_range`"
        self._drop(error_codes(self.values, may_be_price), f"as an error code{cure}")
        self._drop(spikes(self.values, may_be_price), f"as far from all other values{cure}")
        if may_be_price and len(leaps := np.flatnonzero(spikes(self.values, may_be_price=False))):
            said = f"{self.values[leaps[0]]:.10g} is far from the other values, and is kept"
            self._note("leaps", leaps[0], f"{said} as a price can be; set `valid_range` to drop it")

    def _count_up(self) -> Array:
        """Turn a counter's readings into the energy of each row. Returns the rows' lengths."""
        if self.quantity and self.measure != "energy":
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

    def _convert(self, row_s: Array) -> None:
        unit, known = self.unit, self.values[~np.isnan(self.values)]
        may_count = self.measure in ("energy", *POWERS)
        if may_count and self.spec.cumulative is None and is_counter(known):
            raise Unreadable(
                f"{self.column} rises as the readings of a meter's counter do; set "
                + ("`cumulative` to true" if unit else '`cumulative` to true and `unit` ("kWh")')
                + " if they are, or `cumulative` to false if each value stands for its own row"
            )
        if self.measure == "energy":
            self.values *= 3600 / row_s
        if unit:
            self.values = self.values * unit.factor + unit.shift
        middle = np.nanmedian(self.values) * self.spec.scale if len(known) else 0.0
        if self.quantity == Quantity.TEMPERATURE and not _AIR_C[0] < middle < _AIR_C[1]:
            raise Unreadable(
                f'{self.column} is about {middle:.0f} °C; set `unit` if it is in "°F" or "K"'
            )
        if self.quantity == Quantity.PRICE:
            self._check_price(middle)

    def _check_price(self, middle: float) -> None:
        named = next(filter(None, map(currency_in, self.column.labels)), None)
        named = currency_in(self.spec.unit or (self.named.text if self.named else "")) or named
        own = currency_code(self.purpose.currency)
        per_euro = rough_per_euro(named if named and self.spec.scale == 1 else own)
        if not self.unit and per_euro and middle > _HIGHEST_USUAL_PRICE * per_euro:
            raise Unreadable(
                f"{self.column} names no unit, and about {middle:.4g} {named or own} for a "
                f"kWh is no price of power; set `unit`, as in {examples(Quantity.PRICE)}"
            )
        if not self.unit and not per_euro and middle > _HIGHEST_USUAL_PRICE:
            said = f"prices of about {middle:.4g} are read as per kWh; set `unit` if per MWh"
            self.notes.append(Note("unit", said))
        if named and named != own and rough_per_euro(own) and self.spec.scale == 1:
            said = f"its prices are in {named}, and the site's in {own}; convert them by `scale`"
            self.notes.append(Note("unit", said))

    def _check_sign(self, is_solar: bool) -> None:
        signed = self.values * np.sign(self.spec.scale)
        wrong = far_below_zero(signed, self.spacing.starts, is_solar, self.zone)
        if np.count_nonzero(wrong) > max(_MOST_NEGATIVE_SHARE * len(signed), 1):
            first = int(np.argmax(wrong))
            raise Unreadable(
                f"{self._place(first)}: {self.timeline.values[first]:g} in {self.column} "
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
        spec, readings, timeline = self.spec, self.readings, self.timeline
        is_said = spec.stamps or self.marks_end or readings.columns.marks_start
        if is_said or spec.cumulative or readings.lengths is not None or not self.spacing.regular:
            return
        step_s, is_power = self.spacing.usual_s, self.quantity in POWERS
        by_hours = is_power and np.isnan(readings.offsets[timeline.rows[0]])
        clocks = readings.clocks[timeline.rows]
        shift = timeline.times[0] + offset_at(self.zone, timeline.times[0]) - clocks[0]
        sign = sign_of_end_stamps(clocks, shift, self.values, step_s, by_hours)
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
        unit = f"in the unit of {quote(self.named.text)}" if self.named else ""
        if self.named and self.named.text == self.column.name:
            unit = "in the unit that its header names"
        parts = [
            str(self.column),
            *(f"where {k} is {' or '.join(map(str, v))}" for k, v in spec.filters.items()),
            f"in {spec.unit}" if spec.unit else unit,
            self.table.form,
            "decimal commas" if self.decimal == "," else "",
            f"{len(self.timeline.times)} rows "
            + (f"of {usual}" if self.spacing.regular else "that each hold until the next"),
            f"{'ending' if self.marks_end else 'starting'} at {self.readings.columns} "
            + self.timeline.zone,
            self.readings.order,
        ]
        return ", ".join(filter(None, parts))
