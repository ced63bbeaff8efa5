"""What a SunSpec device reads now."""

from collections.abc import Mapping
from dataclasses import dataclass

from device_adapters.interface import Reading, Role
from device_adapters.sunspec.chain import Block, Member
from device_adapters.sunspec.models import INVERTERS, METERS, Snapshot, layout

MIXED_POWER = "reports its PV and its battery as one power; a register map can tell them apart"
_REACTIVE = ("Var", "VAr", "VAR")  # three families of models, three spellings
_POWER_POINTS = ("W", *_REACTIVE, "Hz", "WH", "St", "InvSt", "ConnSt")
_CHARGE_POINTS = {713: "SoC", 124: "ChaState", 802: "SoC"}
_RESTING = ("OFF", "SLEEPING", "STARTING", "SHUTTING_DOWN", "STANDBY")
_CONVERTER_MODELS = (120, 121, 123, 124, 702, 704, 713)
_BATTERY_BANK = 802
_STRINGS = 160
_IDLE = ("STARTING", "STANDBY")  # anything but a source waits so for its next setpoint


def power_blocks(member: Member, role: Role) -> list[Block]:
    """The models that could give the power of a device in this role, best first."""
    if role is Role.METER:
        # With ratings or controls beside it, 701 measures an inverter and not the grid.
        is_converter = member.all_of(*_CONVERTER_MODELS)
        return member.all_of(*METERS) or ([] if is_converter else member.all_of(701))
    if role is Role.STORAGE:
        return member.all_of(*INVERTERS, _BATTERY_BANK)
    return member.all_of(*INVERTERS) or (member.all_of(*METERS) if role is Role.LOAD else [])


@dataclass(frozen=True)
class _Hybrid:
    """Where an inverter with both sun and a battery tells the battery's share of its power."""

    block: Block
    signs: Mapping[str, int]

    async def battery_w(self) -> float | None:
        found = await self.block.read(*self.signs)
        flows = [w * sign for name, sign in self.signs.items() if (w := found.value(name))]
        # A flow one way rules out the other, which may then read as not implemented.
        is_known = flows or all(found.value(name) is not None for name in self.signs)
        return sum(flows) if is_known else None


async def _find_hybrid(member: Member) -> _Hybrid | None:
    labels = [name for name in layout(_STRINGS) if name.endswith(".IDStr")]
    found = await member.read(_STRINGS, *labels)
    modules = {
        "".join(filter(str.isalpha, found.text(name))).upper(): name.replace("IDStr", "DCW")
        for name in labels
    }
    if "STCHA" in modules and "STDISCHA" in modules:  # Fronius lists the battery as two strings
        return _Hybrid(member.all_of(_STRINGS)[0], {modules["STCHA"]: -1, modules["STDISCHA"]: 1})
    if (await member.read(_BATTERY_BANK, "W")).value("W") is not None:
        return _Hybrid(member.all_of(_BATTERY_BANK)[0], {"W": 1})
    return None


async def find_charge(member: Member) -> Block | None:
    """The model with the state of charge. Some inverters list one and have no battery."""
    for block in member.all_of(*_CHARGE_POINTS):
        name = _CHARGE_POINTS[block.model_id]
        if (await block.read(name)).value(name) is not None:
            return block
    return None


@dataclass
class Measurements:
    """The models from which one device's readings come."""

    role: Role
    power: Block
    charge: Block | None
    hybrid: _Hybrid | None
    mixes_sun_and_battery: bool
    inverter_kw: float | None = None
    """The whole inverter's power at the last reading."""
    battery_kw: float = 0.0
    """A hybrid's battery's share of that."""

    @classmethod
    async def find(cls, member: Member, role: Role) -> "Measurements":
        candidates = power_blocks(member, role)
        power = candidates[0]
        if len(candidates) > 1:
            for block in candidates:
                if (await block.read(*_POWER_POINTS)).value("W") is not None:
                    power = block
                    break
        charge = None if role is Role.METER else await find_charge(member)
        has_sun = role is not Role.METER and member.all_of(_STRINGS)
        listed = next(iter(member.all_of(*_CHARGE_POINTS)), None)
        hybrid = await _find_hybrid(member) if has_sun and listed else None
        mixes = bool(has_sun and charge and not hybrid)
        return cls(role, power, (charge or listed) if role is Role.STORAGE else None, hybrid, mixes)

    async def read(self) -> Reading:
        found = await self.power.read(*_POWER_POINTS)
        if _is_blank(found):
            found = await self.power.read(*_POWER_POINTS)
        if _is_blank(found):
            return Reading(fault="the inverter reports a fault, and zero for every quantity")
        values = await self._powers(found)
        if self.charge is not None:
            name = _CHARGE_POINTS[self.charge.model_id]
            percent = (await self.charge.read(name)).value(name)
            if percent is not None and percent <= 100:
                values["soc"] = percent / 100
        if self.role is Role.METER:
            if (connection := found.symbol("ConnSt")) is not None:
                values["breaker_closed"] = float(connection == "CONNECTED")
            return Reading(values)
        state = found.symbol("InvSt" if found.model_id == 701 else "St")
        if self.role is Role.SOURCE:
            asleep = state in _RESTING or (state is None and found.value("W") is None)
        else:
            asleep = state in _RESTING and state not in _IDLE
        fault = "the inverter reports a fault" if state == "FAULT" else None
        return Reading(values, asleep, fault)

    async def _powers(self, found: Snapshot) -> dict[str, float]:
        active = found.value("W")
        reactive = next((found.value(name) for name in _REACTIVE if name in found.words), None)
        self.inverter_kw = None if active is None else active / 1000
        if self.hybrid is not None:
            battery = await self.hybrid.battery_w()
            self.battery_kw = self.battery_kw if battery is None else battery / 1000
            if self.role is Role.STORAGE:
                active, reactive = battery, None
            else:
                active = None if active is None or battery is None else max(active - battery, 0)
        # A meter counts what flows to its load as positive, and a load delivers the opposite.
        per_kw = -1000 if self.role is Role.LOAD and found.model_id in METERS else 1000
        powers = {"p_kw": active, "q_kvar": reactive}
        return {key: power / per_kw for key, power in powers.items() if power is not None}


def _is_blank(found: Snapshot) -> bool:
    """Fronius now and then sends zeros with the fault state. Not even its energy count is real."""
    zeros = all(name in found.words and not any(found.words[name]) for name in ("W", "Hz", "WH"))
    return zeros and found.symbol("St") == "FAULT"
