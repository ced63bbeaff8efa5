"""Each row's place in time: in the right zone, in order, and with no two rows at one time."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array
from gateway.series.curve import Note, show_time
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.numbers import is_number
from gateway.series.parsing.readings import Readings
from gateway.series.parsing.remarks import stated_zones
from gateway.series.parsing.shapes import Rows, plain, quote
from gateway.series.parsing.table import Column, Table
from gateway.series.parsing.time_columns import about_time
from gateway.series.parsing.zones import (
    NamedZone,
    clock_changes,
    follows_changes,
    localise,
    standard_time_name,
    zone_named_in,
)

_MOST_SHOWN = 8


@dataclass(frozen=True)
class Timeline:
    """The rows in order of time, with their values."""

    rows: Rows
    times: Array
    values: Array
    lengths: Array | None
    zone: str
    notes: list[Note]

    def only(self, indices: Rows) -> "Timeline":
        rows, times, values = self.rows[indices], self.times[indices], self.values[indices]
        return replace(self, rows=rows, times=times, values=values, lengths=None)


def select_rows(
    table: Table, readings: Readings, values: Column, where: dict[str, str | int]
) -> Rows:
    """The rows that have a time, belong to this column, and pass every filter."""
    is_timed = ~np.isnan(readings.clocks)
    rows = np.flatnonzero(is_timed if values.present is None else is_timed & values.present)
    for name, wanted in where.items():
        column = table.find(name, "the key in `where` (--where)")
        cells = column.cells(rows)
        kinds = dict.fromkeys(cells)
        fitting = {cell for cell in kinds if _comparable(cell) == _comparable(str(wanted))}
        if not fitting:
            raise Unreadable(
                f"no row has {quote(str(wanted))} in {column}; set `where` (--where) to one of "
                f"{_some(list(kinds))}"
            )
        rows = rows[[cell in fitting for cell in cells]]
    return rows


def _comparable(cell: str) -> str:
    return re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(plain(cell).split()))


def _some(cells: list[str]) -> str:
    more = f" and {len(cells) - _MOST_SHOWN} more" if len(cells) > _MOST_SHOWN else ""
    return ", ".join(map(quote, sorted(cells)[:_MOST_SHOWN])) + more


def place_in_time(
    table: Table, readings: Readings, rows: Rows, values: Array, own: ZoneInfo, marks_end: bool
) -> Timeline:
    clocks, offsets = readings.clocks[rows], readings.offsets[rows]
    times, naive = clocks - offsets, np.isnan(offsets)
    zone: tzinfo = own
    said, notes = "with offsets", []
    if naive.any():
        zone, said = _zone(table, readings, clocks[naive & (np.nan_to_num(values) != 0)], own)
        times[naive] = _localise(clocks[naive], zone, marks_end)
        _check_mixed(table, rows, clocks, times, naive, zone)
        if not marks_end and readings.elapsed is None:
            notes += _unrepeated_hour(clocks[naive], zone)
    if readings.elapsed is not None:
        times += readings.elapsed[rows]
    # Portals fill the hour that the clocks skip with blanks or zeros.
    if len(skipped := np.flatnonzero(np.isnan(times) & (np.nan_to_num(values) != 0))):
        clock = datetime.fromtimestamp(clocks[skipped[0]], UTC)
        raise Unreadable(
            f"{table.place(rows[skipped[0]])} has a value at {clock:%Y-%m-%d %H:%M}, which the "
            f"clocks skip in {zone}; if the file keeps winter time or UTC, set `timezone` "
            f'(--timezone) to that, as in "{standard_time_name(zone, clock.timestamp())}"'
        )
    # Of the rows at one time, one with a value comes first.
    order = np.lexsort((np.isnan(values), times))[: np.count_nonzero(~np.isnan(times))]
    if not len(order):
        raise Unreadable(
            f"all of its times are ones that the clocks skip in {zone}; set `timezone`"
        )
    rows, times, values = rows[order], times[order], values[order]
    repeats = np.append(False, np.diff(times) == 0)
    clashes = np.flatnonzero(repeats & ~np.isnan(values) & (values != np.roll(values, 1)))
    if len(clashes):
        raise _clash(table, readings, rows, times, clashes, own)
    if copies := np.count_nonzero(repeats & ~np.isnan(values)):
        notes.append(
            Note("copies", f"rows that repeat another's time and value count once: {copies}")
        )
    rows = rows[~repeats]
    lengths = None if readings.lengths is None else readings.lengths[rows]
    return Timeline(rows, times[~repeats], values[~repeats], lengths, said, notes)


def _zone(table: Table, readings: Readings, clocks: Array, own: ZoneInfo) -> tuple[tzinfo, str]:
    """The zone of the times that name none, and how it is known. `clocks` are those with values."""
    labels = [label for column in readings.columns.own for label in column.labels]
    titles = stated_zones(table)
    if re.search("lo[ck]al", plain(str(readings.columns))):
        titles = [text for text in titles if not re.search(r"(utc|gmt)(?! ?[-+])", plain(text))]
    for source, texts in (("header", labels), ("title", titles)):
        named: NamedZone | None = next(filter(None, (zone_named_in(t, own) for t in texts)), None)
        if named:
            zone = named.zone
            if named.otherwise and len(clocks):
                changing = zone if isinstance(zone, ZoneInfo) else named.otherwise
                follows = follows_changes(clocks, changing)
                if follows is not None and follows != (zone is changing):
                    zone = named.otherwise
            return zone, f"in {zone} as the {source} says"
    return own, f"in {own.key}"


def _localise(clocks: Array, zone: tzinfo, marks_end: bool) -> Array:
    times = localise(clocks, zone)
    if not marks_end:
        return times
    # The end of the interval before a clock change is written by either the old clock or the new.
    by_old_clock = localise(clocks - 1, zone) + 1
    return min((times, by_old_clock), key=lambda found: -len(np.unique(found[~np.isnan(found)])))


def _unrepeated_hour(clocks: Array, zone: tzinfo) -> list[Note]:
    """The sign, in a file of autumn alone, that its clock may not be the zone's."""
    for change in clock_changes(zone, clocks.min(), clocks.max()):
        touched = clocks[change.touches(clocks)]
        is_hourly_or_finer = (
            np.count_nonzero(np.abs(clocks - change.after - change.at) < 3 * 3600) > 3
        )
        if (
            change.after < change.before
            and is_hourly_or_finer
            and len(set(touched)) == len(touched) > 0
        ):
            day = datetime.fromtimestamp(change.at, zone).date()
            winter = standard_time_name(zone, change.at)
            said = (
                f"the hour that the clocks repeat on {day} stands only once; if the file keeps "
                f'winter time, set `timezone` (--timezone) to "{winter}"'
            )
            return [Note("zone", said)]
    return []


def _check_mixed(
    table: Table, rows: Rows, clocks: Array, times: Array, naive: NDArray[np.bool_], zone: tzinfo
) -> None:
    """Where only some rows name an offset, the others are safe to read only if it is the zone's."""
    named = np.flatnonzero(~naive)
    for index in named[:: len(named) // 200 + 1]:
        offset = datetime.fromtimestamp(times[index], zone).utcoffset()
        if offset is None or offset.total_seconds() != clocks[index] - times[index]:
            raise Unreadable(
                f"{table.place(rows[index])} has an offset that is not that of {zone}, and "
                f"{table.place(rows[naive][0])} has none; write one in every row, or set "
                "`timezone` (--timezone) to the file's zone"
            )


def _clash(
    table: Table, readings: Readings, rows: Rows, times: Array, clashes: Rows, zone: ZoneInfo
) -> Unreadable:
    """The refusal of rows that give one time several values, with the columns that part them."""
    second = clashes[0]
    lines = sorted((rows[second - 1], rows[second]))
    cause = (
        f"{table.place(lines[0])} and {table.place(lines[1])} give different values for "
        f"{show_time(times[second], zone)}"
    )
    together = np.sort(rows[times == times[second]])
    timely = {*about_time(table), *readings.columns.own}
    filters: dict[tuple[int, ...], list[Column]] = {}
    for column in table.columns:
        cells = list(column.cells(together))
        few = len(set(column.cells(np.sort(rows)))) <= len(set(cells)) * 2 < len(rows)
        if column not in timely and len(set(cells)) > 1 and (few or not column.holds(is_number)):
            kinds = {cell: n for n, cell in enumerate(dict.fromkeys(cells))}
            filters.setdefault(tuple(kinds[cell] for cell in cells), []).append(column)
    if not filters:
        return Unreadable(
            f"{cause}; remove one, or if the file is not on that clock set `timezone` "
            "(--timezone), or if another column holds the time set `time_column` (--time-column)"
        )
    choices = []
    for alike in filters.values():
        column = min(alike, key=lambda c: (c.holds(is_number), len(c.name)))
        choices.append(f"{column} ({_some(list(set(column.cells(together))))})")
    return Unreadable(
        f"it holds several series, as {cause}; choose one with `where` (--where COLUMN=VALUE), "
        f"filtering on {' and '.join(choices[:_MOST_SHOWN])}"
    )
