"""Each row's place in time: in the right zone, in order, and once for each register."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array
from gateway.series.curve import Note, show_time
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.numbers import is_number
from gateway.series.parsing.readings import Readings
from gateway.series.parsing.remarks import stated_zones
from gateway.series.parsing.shapes import Mask, Rows, plain, some
from gateway.series.parsing.table import Column, Table
from gateway.series.parsing.time_columns import about_time
from gateway.series.parsing.zones import DAY_S, follows_changes, localise, offset_at, zones_named_in

_MOST_FILTERS = 8


@dataclass(frozen=True)
class Timeline:
    """The rows in order of time, with their values."""

    rows: Rows
    times: Array
    values: Array
    registers: Rows
    zone: str
    notes: list[Note]

    def only(self, kept: Rows | Mask) -> "Timeline":
        rows, times, values = self.rows[kept], self.times[kept], self.values[kept]
        return replace(self, rows=rows, times=times, values=values, registers=self.registers[kept])


def place_in_time(
    readings: Readings, rows: Rows, registers: Rows, values: Array, marks_end: bool
) -> Timeline:
    table, clocks = readings.table, readings.clocks[rows]
    times, has_value = clocks - readings.offsets[rows], np.nan_to_num(values) != 0
    zone: tzinfo = readings.zone
    said, notes = "with offsets", []
    if (naive := np.isnan(times)).any():
        groups = [naive & (registers == register) for register in np.unique(registers[naive])]
        zone, said = _zone(readings, [clocks[group & has_value] for group in groups])
        times[naive] = _localise(clocks[naive], zone, marks_end)
        # Registers that share their times each pass through a repeated hour on their own.
        if len(groups) > 1 and len(np.unique(times, equal_nan=False)) < 0.95 * len(times):
            for group in groups:
                times[group] = _localise(clocks[group], zone, marks_end)
        _check_mixed(table, rows, clocks, times, naive, zone)
        # In spring a row in the skipped hour is refused or blank, so only autumn needs a note.
        is_plain = not marks_end and readings.elapsed is None and not np.isnan(times).any()
        if is_plain and follows_changes(clocks[naive], zone) is False:
            hour = "the hour that the clocks repeat in autumn stands only once"
            notes.append(Note("zone", f"{hour}; {_winter_cure(zone, times[0])}"))
    if readings.elapsed is not None:
        times += readings.elapsed[rows]
    # Portals fill the hour that the clocks skip with blanks or zeros.
    if len(skipped := np.flatnonzero(np.isnan(times) & has_value)):
        clock = datetime.fromtimestamp(clocks[skipped[0]], UTC)
        raise Unreadable(
            f"{table.place(rows[skipped[0]])} has a value at {clock:%Y-%m-%d %H:%M}, which the "
            f"clocks skip in {zone}; {_winter_cure(zone, clock.timestamp())}"
        )
    # Of the rows at one time, one with a value comes first.
    order = np.lexsort((np.isnan(values), registers, times))[: np.count_nonzero(~np.isnan(times))]
    if not len(order):
        raise Unreadable(f"the clocks skip all of its times in {zone}; set `timezone`")
    found = Timeline(rows, times, values, registers, said, notes).only(order)
    repeats = np.append(False, (np.diff(found.times) == 0) & (np.diff(found.registers) == 0))
    copies = np.flatnonzero(repeats & ~np.isnan(found.values))
    if len(clashes := copies[found.values[copies] != found.values[copies - 1]]):
        raise _clash(readings, found.rows, found.times, clashes[0])
    if len(copies):
        said = f"rows that repeat another's time and value count once: {len(copies)}"
        notes.append(Note("copies", said))
    return found.only(~repeats) if repeats.any() else found


def _winter_cure(zone: tzinfo, when: float) -> str:
    hours = min(offset_at(zone, when + day * DAY_S) for day in (-90, 0, 90, 180)) / 3600
    name = f"Etc/GMT{-hours:+g}" if hours and hours.is_integer() else "UTC"
    return f'if the file keeps winter time or UTC, set `timezone` (--timezone), as in "{name}"'


def _zone(readings: Readings, clocks: list[Array]) -> tuple[tzinfo, str]:
    """The zone of the times that name none, and how it is known, given each register's clocks."""
    labels = [label for column in readings.columns.own for label in column.labels]
    titles, own = stated_zones(readings.table), readings.zone
    if re.search("lo[ck]al", plain(str(readings.columns))):
        titles = [text for text in titles if not re.search(r"(utc|gmt)(?! ?[-+])", plain(text))]
    for source, texts in (("header", labels), ("title", titles)):
        if zones := next(filter(None, (zones_named_in(text, own) for text in texts)), None):
            zone = zones[0]
            if len(zones) > 1:
                changing, fixed = zones if isinstance(zone, ZoneInfo) else zones[::-1]
                told = [follows_changes(one, changing) for one in clocks if len(one)]
                zone = changing if True in told else fixed if False in told else zone
            return zone, f"in {zone} as the {source} says"
    return own, f"in {own.key}"


def _localise(clocks: Array, zone: tzinfo, marks_end: bool) -> Array:
    times = localise(clocks, zone)
    if not marks_end:
        return times
    # The end of the interval before a clock change is written by either the old clock or the new.
    by_old_clock = localise(clocks - 1, zone) + 1
    return min((times, by_old_clock), key=lambda found: -len(np.unique(found[~np.isnan(found)])))


def _check_mixed(
    table: Table, rows: Rows, clocks: Array, times: Array, naive: Mask, zone: tzinfo
) -> None:
    """Where only some rows name an offset, the others are safe to read only if it is the zone's."""
    named = np.flatnonzero(~naive)
    for index in named[:: len(named) // 200 + 1]:
        if offset_at(zone, times[index]) != clocks[index] - times[index]:
            raise Unreadable(
                f"{table.place(rows[index])} has an offset that is not that of {zone}, and "
                f"{table.place(rows[naive][0])} has none; write one in every row, or set "
                "`timezone` (--timezone) to the file's zone"
            )


def _clash(readings: Readings, rows: Rows, times: Array, second: int) -> Unreadable:
    """The refusal of rows that give one time several values, with the columns that part them."""
    table, lines = readings.table, sorted((rows[second - 1], rows[second]))
    cause = (
        f"{table.place(lines[0])} and {table.place(lines[1])} give different values for "
        f"{show_time(times[second], readings.zone)}"
    )
    together = np.sort(rows[times == times[second]])
    timely = {*about_time(table), *readings.columns.own}
    filters: dict[tuple[int, ...], list[Column]] = {}
    for column in table.columns:
        texts, places = column.kinds(together)
        few = len(set(column.cells(np.sort(rows)))) <= len(texts) * 2 < len(rows)
        if column not in timely and len(texts) > 1 and (few or not column.holds(is_number)):
            filters.setdefault(tuple(places), []).append(column)
    if not filters:
        return Unreadable(
            f"{cause}; remove one, or if the file is not on that clock set `timezone` "
            "(--timezone), or if another column holds the time set `time_column` (--time-column)"
        )
    choices = []
    for alike in filters.values():
        column = min(alike, key=lambda c: (c.holds(is_number), len(c.name)))
        choices.append(f"{column} ({some(column.kinds(together)[0])})")
    return Unreadable(
        f"it holds several series, as {cause}; choose one, or list those to add up, with `where` "
        f"(--where COLUMN=VALUE), filtering on {' and '.join(choices[:_MOST_FILTERS])}"
    )
