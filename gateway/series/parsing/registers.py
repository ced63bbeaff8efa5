"""The registers of a meter, in rows that `where` selects or in columns, and their sum."""

import re
from dataclasses import replace

import numpy as np

from ems.horizon import Array
from gateway.series.curve import Note
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.counters import dropouts
from gateway.series.parsing.readings import Readings
from gateway.series.parsing.screening import error_codes
from gateway.series.parsing.shapes import Rows, plain, quote, some
from gateway.series.parsing.table import Column
from gateway.series.parsing.timeline import Timeline
from gateway.series.spec import SeriesSpec

UNLIKE_STEPS = (
    "the rows that `where` (--where) lists are not on one even step, so they cannot be added up; "
    "export them at the same times, or give each a device of its own"
)


def select_rows(readings: Readings, values: Column, spec: SeriesSpec) -> tuple[Rows, Rows]:
    """The column's timed rows that pass every filter, and the number of each one's register."""
    is_timed = ~np.isnan(readings.clocks)
    rows = np.flatnonzero(is_timed if values.present is None else is_timed & values.present)
    registers = np.zeros(len(rows), np.intp)
    for name, listed in spec.filters.items():
        column = readings.table.find(name)
        texts, codes = column.kinds(rows)
        kinds, wanted = list(map(_comparable, texts)), list(map(_comparable, listed))
        for value in listed:
            if _comparable(value) not in kinds:
                raise Unreadable(
                    f"no row has {quote(str(value))} in {column}; set `where` (--where) to one or "
                    f"more of {some(texts)}"
                )
        places = np.array([wanted.index(kind) if kind in wanted else -1 for kind in kinds])[codes]
        rows, registers = rows[places >= 0], (registers * len(wanted) + places)[places >= 0]
    return rows, registers


def _comparable(cell: str | int) -> str:
    return re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(plain(str(cell)).split()))


def add_registers(timeline: Timeline, are_counters: bool) -> Timeline:
    """The timeline with one row for each time, whose value is the sum of the registers' there."""
    names, registers = np.unique(timeline.registers, return_inverse=True)
    times, firsts, places = np.unique(timeline.times, return_index=True, return_inverse=True)
    values = np.full((len(names), len(times)), np.nan)
    values[registers, places] = timeline.values
    notes = []
    if are_counters:
        values[np.array([dropouts(one) for one in values])] = np.nan
        if np.isnan(values.sum(axis=0)).mean() > 0.5:
            raise Unreadable(
                "the counters that `where` (--where) lists are not read at the same times; export "
                "each one's count at every time, or the energy of each interval"
            )
    else:
        notes = zero_idle(values)
    if shared := np.count_nonzero(np.count_nonzero(np.nan_to_num(values), axis=0) > 1):
        steps = (np.diff(timeline.times[registers == n]) for n in range(len(names)))
        if len({step.min() for step in steps if len(step) > 1}) > 1:
            raise Unreadable(UNLIKE_STEPS)
        notes.append(Note("sum", f"times at which rows that `where` lists are added up: {shared}"))
    # An error code stands for the whole sum, so that it is still known for one.
    sums, codes = values.sum(axis=0), np.nonzero(error_codes(values, may_be_price=False))
    sums[codes[1]] = values[codes]
    return replace(timeline.only(firsts), values=sums, notes=timeline.notes + notes)


def zero_idle(values: Array) -> list[Note]:
    """Turn the blanks of idle registers into zeros. `values` has a row for each register.

    Tariff registers take turns. A time at which fewer than usual have a value is a gap instead.
    """
    filled = np.count_nonzero(~np.isnan(values), axis=0)
    active = np.count_nonzero(np.nan_to_num(values), axis=0)
    usual = np.median(filled[filled > 0]) if filled.any() else 1
    is_idle = np.isnan(values) & ((filled >= usual) | ((active == 1) & (active.max() == 1)))
    values[is_idle] = 0
    said = "the registers take turns, so one with no value counts as zero where another has one"
    return [Note("sum", said)] if is_idle.any() else []
