"""A reading as `dergate probe` prints it."""

from collections.abc import Iterator

from device_adapters import Reading
from device_adapters.electrical import COUNTERS, CURRENTS, FREQUENCY, LINE_VOLTAGES, PHASE_VOLTAGES
from device_adapters.fieldbus import in_short, summarise


def reading_rows(kind: str, reading: Reading) -> Iterator[tuple[str, str]]:
    yield kind, in_short(reading)
    for keys in (PHASE_VOLTAGES, LINE_VOLTAGES, CURRENTS, (FREQUENCY, *COUNTERS)):
        if values := {key: reading.values[key] for key in keys if key in reading.values}:
            yield "", summarise(Reading(values))
