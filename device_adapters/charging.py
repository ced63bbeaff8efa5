"""What every protocol's charge points have in common: their readings, and a limit in amps.

A charge point that limits current takes its setpoint as the power of that current on all its wired
phases, whatever the car uses. Its controller allows for a car on fewer phases.
"""

import math

VOLTS = 230.0
LEAST_A = 6.0
"""The least current that a car can be offered."""

SESSION = "session"
"""The reading that changes with each car, such as a transaction's id."""
SESSION_KWH = "session_kwh"
"""The reading of the energy that the car has taken since it was plugged in."""
SAMPLE_AGE = "sample_age_s"
"""The reading of how long ago the power and currents were measured. Without it, they are new."""


def kw_of(amps: float, phases: int) -> float:
    """The power of this current on so many phases."""
    return amps * phases * VOLTS / 1000


def limit_a(p_kw: float, phases: int) -> float:
    """The current for a setpoint on so many wired phases, down to 0.1 A. Under 6 A it is zero."""
    amps = math.floor(10 * -p_kw / kw_of(1, phases) + 1e-3) / 10
    return amps if amps >= LEAST_A else 0.0
