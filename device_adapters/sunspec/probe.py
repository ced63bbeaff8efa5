"""Finding out what answers at an address, without writing to it."""

from dataclasses import dataclass

from device_adapters.interface import Reading, Role
from device_adapters.modbus.connections import Connections
from device_adapters.sunspec.chain import Member, discover
from device_adapters.sunspec.config import SunSpecConfig
from device_adapters.sunspec.controls import ACTIVE, REACTIVE, ControlPoint
from device_adapters.sunspec.measurements import Measurements, find_charge, power_blocks
from device_adapters.sunspec.models import MARKER, METERS
from device_adapters.sunspec.nameplate import Nameplate, read_nameplate
from device_adapters.sunspec.survey import ControlPoints


@dataclass(frozen=True)
class Use:
    """One role that a device can have in a site."""

    role: Role
    reading: Reading
    control: ControlPoint | None
    mixes_sun_and_battery: bool


@dataclass(frozen=True)
class Finding:
    """One device of a chain."""

    position: int
    models: tuple[int, ...]
    nameplate: Nameplate
    uses: tuple[Use, ...]
    reactive: ControlPoint | None


@dataclass(frozen=True)
class Chain:
    """Every device that was found at one address."""

    base_address: int
    devices: tuple[Finding, ...]


async def probe(config: SunSpecConfig) -> Chain:
    """The devices in the SunSpec chain at this address. Raises `FieldError`."""
    unit = Connections(read_only=True).modbus_unit(config)
    try:
        members = await discover(unit, config.base_address, past_silence=True)
        devices = tuple([await _examine(member, members[0]) for member in members])
    finally:
        unit.disconnect()
    return Chain(members[0].blocks[0].address - len(MARKER), devices)


async def _examine(member: Member, head: Member) -> Finding:
    nameplate = await read_nameplate(member)
    points = ControlPoints(member, nameplate)
    uses = []
    for role in await _roles(member):
        measurements = await Measurements.find(member, role, head)
        reading, control = await measurements.read(), await points.best(ACTIVE[role])
        uses.append(Use(role, reading, control, measurements.mixes_sun_and_battery))
    models = tuple(block.model_id for block in member.blocks)
    return Finding(member.position, models, nameplate, tuple(uses), await points.best(REACTIVE))


async def _roles(member: Member) -> list[Role]:
    as_meter, as_source = power_blocks(member, Role.METER), power_blocks(member, Role.SOURCE)
    if member.position > 1 and any(block.model_id in METERS for block in member.blocks[:2]):
        return [Role.METER]
    # Inverters with no battery list model 713 too, and leave it empty.
    has_battery = await find_charge(member) or (await member.read(713, "WHRtg")).value("WHRtg")
    has_sun = not has_battery or member.all_of(160)
    fits = {
        Role.SOURCE: as_source and as_source != as_meter and has_sun,
        Role.STORAGE: has_battery and power_blocks(member, Role.STORAGE),
        Role.METER: as_meter,
    }
    return [role for role, does in fits.items() if does]
