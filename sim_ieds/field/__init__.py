"""Field devices emulated on real sockets.

emulators = Emulators()
config = await emulators.serve(unit, default_config(unit))  # now with its real port
emulators.set_faults(unit.nameplate.name, Faults().plus("lose:0.2"))
await emulators.close()
"""

from sim_ieds.field.emulators import Emulators, default_config
from sim_ieds.field.faults import FAULT_KINDS, Faults
from sim_ieds.field.unit import Nameplate, Unit

__all__ = ["FAULT_KINDS", "Emulators", "Faults", "Nameplate", "Unit", "default_config"]
