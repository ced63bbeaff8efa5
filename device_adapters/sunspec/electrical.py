"""The points that give voltages, currents, frequency and energy counters."""

from collections.abc import Mapping
from functools import cache

from device_adapters.electrical import (
    CONSUMED,
    COUNTERS,
    CURRENTS,
    DELIVERED,
    FREQUENCY,
    LINE_VOLTAGES,
    PHASE_VOLTAGES,
)
from device_adapters.sunspec.models import Snapshot, layout

_SPELLINGS = {
    PHASE_VOLTAGES[0]: ("PhVphA", "VL1"),
    PHASE_VOLTAGES[1]: ("PhVphB", "VL2"),
    PHASE_VOLTAGES[2]: ("PhVphC", "VL3"),
    LINE_VOLTAGES[0]: ("PPVphAB", "PhVphAB", "VL1L2"),
    LINE_VOLTAGES[1]: ("PPVphBC", "PhVphBC", "VL2L3"),
    LINE_VOLTAGES[2]: ("PPVphCA", "PhVphCA", "VL3L1"),
    CURRENTS[0]: ("AphA", "AL1"),
    CURRENTS[1]: ("AphB", "AL2"),
    CURRENTS[2]: ("AphC", "AL3"),
    FREQUENCY: ("Hz",),
    DELIVERED: ("WH", "TotWhInj", "TotWhImp"),
    CONSUMED: ("TotWhAbs", "TotWhExp"),
}
_TOTALS = ((PHASE_VOLTAGES[0], "PhV"), (PHASE_VOLTAGES[0], "LNV"), (CURRENTS[0], "A"))
"""With a single phase, these are that phase's."""
_PHASES = {
    **dict.fromkeys((101, 111, 201, 211, "SINGLE_PHASE"), 1),
    **dict.fromkeys((102, 112, 202, 212, "SPLIT_PHASE"), 2),
}
"""By the model, or by the `ACType` of 701."""


@cache
def electrical_points(model_id: int) -> Mapping[str, str]:
    """The name of this model's point for each reading that it has."""
    known = layout(model_id)
    return {key: name for key, names in _SPELLINGS.items() for name in names if name in known}


def electrical_values(found: Snapshot) -> dict[str, float]:
    """Magnitudes, since meters may sign a current or a counter by its direction."""
    phases = _PHASES.get(found.symbol("ACType") or found.model_id, 3)
    lacking = (*PHASE_VOLTAGES[phases:], *CURRENTS[phases:], *LINE_VOLTAGES[phases - 1 :])
    totals = _TOTALS if phases == 1 else ()
    values = {}
    for key, name in (*totals, *electrical_points(found.model_id).items()):
        value = found.value(name)
        # Some fill the phases that they lack with zeros.
        if value is not None and (value or phases == 3 or key not in lacking):
            values[key] = abs(value) / (1000 if key in COUNTERS else 1)
    return values
