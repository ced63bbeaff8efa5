"""A series from a user's file, which may be replaced while a gateway runs."""

import math
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ems.duration import show_length
from ems.horizon import Array
from ems.quantity import POWERS, Quantity
from gateway.errors import InputError
from gateway.files.text import file_version
from gateway.series.curve import Curve, Note, show_time, summarise
from gateway.series.last_good import LastGood
from gateway.series.series import CurveSeries, Series
from gateway.series.spec import Purpose, SeriesSpec

_KEPT_BEFORE_NEW_FILE_S = 3 * 86400


def open_series(
    spec: SeriesSpec | float,
    quantity: Quantity | None,
    folder: Path,
    zone: ZoneInfo,
    label: str,
    *,
    keep_in: Path | None = None,
) -> Series:
    """Values in kW, per kWh or °C; with no quantity, in the file's own unit.

    The folder `keep_in` keeps the last good contents, which stand in for a broken file.
    """
    if isinstance(spec, SeriesSpec):
        return FileSeries(spec, quantity, folder, zone, label, keep_in)
    if not math.isfinite(spec):
        raise InputError(f"{label}: {spec} is not a finite number; write one, or name a file")
    if spec < 0 and quantity in POWERS:
        raise InputError(f"{label}: {spec:g} is negative; write the power without its sign")
    return Series(float(spec))


def _show_energy(kwh: float) -> str:
    return f"{kwh:,.0f} kWh" if abs(kwh) >= 100 else f"{kwh:.3g} kWh"


class FileSeries(CurveSeries):
    """The series of a `SeriesSpec`."""

    def __init__(
        self,
        spec: SeriesSpec,
        quantity: Quantity | None,
        folder: Path,
        zone: ZoneInfo,
        label: str,
        keep_in: Path | None,
        currency: str = "",
    ) -> None:
        self._spec, self._purpose = spec, Purpose(quantity, zone, currency)
        self._path = folder / spec.file
        self._prefix = f"{label}: " if label else ""
        self._version = file_version(self._path)
        identity = (
            self._path.absolute(),
            spec.model_dump_json(exclude_defaults=True),
            quantity,
            zone,
        )
        self._last_good = keep_in and LastGood(keep_in, " ".join(map(str, identity)))
        kept = self._last_good.load() if self._last_good else None
        super().__init__(
            spec.file, kept or self._load(is_replacement=False), spec.scale, spec.offset, zone
        )
        if kept:
            self._take_up_file()
        else:
            self._keep()

    def _keep(self) -> None:
        if self._last_good:
            self._last_good.save(self._curve)

    def _load(self, is_replacement: bool) -> Curve:
        # Here, so that a controller with no file loads no parser.
        from gateway.series.parsing.load import load_curve

        try:
            purpose = replace(self._purpose, is_replacement=is_replacement)
            curve = load_curve(self._path, self._spec, purpose)
        except InputError as error:
            raise InputError(f"{self._prefix}{error}") from None
        return replace(curve, notes=(*self._assumed_unit(curve), *curve.notes))

    def _assumed_unit(self, curve: Curve) -> list[Note]:
        """A note on values that count as kW, where reading them as kWh would give another power."""
        step_s, spec = curve.unitless_step_s, self._spec
        if step_s is None or math.isclose(step_s, 3600, rel_tol=0.01):
            return []
        mean = np.average(curve.values[curve.known], weights=np.diff(curve.edges)[curve.known])
        as_kw, as_kwh = (
            _show_energy(24 * (kw * spec.scale + spec.offset))
            for kw in (mean, mean * 3600 / step_s)
        )
        if self._purpose.quantity:
            values = "its values" if spec.column is None else f"column {spec.column!r}"
            taken, key = f"no unit is named for {values}, so kW is assumed", "`unit`"
        else:
            taken, key = "no unit is named, so for a power kW is assumed", "`unit` (--unit)"
        said = (
            f'{taken}, which comes to {as_kw} a day; set {key} to "kW" if that is right, or to '
            f'"kWh" if each value is the energy of its {show_length(step_s)}: {as_kwh} a day'
        )
        return [Note("unit", said)]

    def notes_between(self, start: float, end: float) -> list[str]:
        touching = (note for note in self._curve.notes if note.start < end and note.end > start)
        return [f"{self._spec.file}: {line}" for line in summarise(touching)]

    def means(self, edges: Array) -> Array:
        first, last = self._ends
        if edges[0] < first or edges[-1] > last:
            raise InputError(
                f"{self._prefix}{self._path} covers {self._show(first, last)}, but "
                f"{self._show(edges[0], edges[-1])} is needed; choose a start within the file "
                "(--start), or add the missing rows"
            )
        if gap := self._curve.gap_within(edges[0], edges[-1]):
            causes = [
                f" ({note.text})"
                for note in self._curve.notes
                if note.kind == "values dropped" and note.start < gap[1] and note.end > gap[0]
            ]
            raise InputError(
                f"{self._prefix}{self._path} has a gap with no usable values from "
                f"{self._show(*gap)}{''.join(causes[:1])}, and only gaps of up to "
                f"{show_length(self._spec.max_gap)} are filled; add the rows, choose another "
                "start, or raise `max_gap` (--max-gap)"
            )
        return self.known_means(edges)

    def refresh(self) -> bool:
        version = file_version(self._path)
        if version == self._version:
            return False
        self._version = version
        return self._take_up_file()

    def _take_up_file(self) -> bool:
        try:
            curve = self._successor(self._load(is_replacement=True))
        except InputError as error:
            self.problem = f"{error}. The last good file stays in use"
            return False
        self.problem = None
        self._in_use = curve
        self._keep()
        return True

    def _successor(self, new: Curve) -> Curve:
        """The curve to go on with. A file cut short often parses, so look for the signs."""
        old = self._curve
        cut_in_a_line = old.ends_in_line_end and not new.ends_in_line_end
        same_start = np.array_equal(new.edges, old.edges[: len(new.edges)]) and np.array_equal(
            new.values, old.values[: len(new.values)], equal_nan=True
        )
        if new.edges[-1] < old.edges[-1] and (cut_in_a_line or same_start):
            raise InputError(
                f"{self._prefix}{self._path} looks half-written: it stops at "
                f"{show_time(new.edges[-1], self._zone)}, before the file that it replaces; "
                "write it again"
            )
        # A file of tomorrow's prices alone must not wipe out the rest of today's.
        first, last = np.searchsorted(
            old.edges, [new.edges[0] - _KEPT_BEFORE_NEW_FILE_S, new.edges[0]]
        )
        return replace(
            new,
            edges=np.concatenate([old.edges[first:last], new.edges]),
            values=np.concatenate([np.append(old.values, np.nan)[first:last], new.values]),
        )
