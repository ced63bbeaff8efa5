"""Emulated devices at one address: beside each other, in a SunSpec chain, or as one hybrid."""

from device_adapters import FieldConfig, Role
from device_adapters.modbus.config import ModbusConfig
from gateway.errors import InputError
from sim_ieds.field.device import Device, ModbusDevice
from sim_ieds.field.registers import MappedDevice
from sim_ieds.field.sunspec import SunSpecDevice
from sim_ieds.field.sunspec_hybrid import SunSpecBattery


def share_address(
    units: dict[int, list[Device]], device: Device, config: FieldConfig
) -> list[Device]:
    """Put a device among the `units` of an endpoint, and return what now stands for it.

    The second half of a SunSpec hybrid makes both halves anew. Raises `InputError`.
    """
    own_id = config.unit_id if isinstance(config, ModbusConfig) else 1
    unit_ids = device.unit_ids if isinstance(device, MappedDevice) else {own_id}
    beside = units.get(own_id, [])
    made, replaced = _join_chain(device, beside, config)
    for unit_id, others in units.items():
        for other in others:
            shares_id = unit_id in unit_ids and other is not replaced
            if not all(_can_share(one, other, shares_id) for one in made):
                raise _clash(device, other, config)
    for other in beside:
        sun, battery = _sun_and_battery(device, other)
        if isinstance(sun, MappedDevice) and isinstance(battery, MappedDevice):
            sun.battery = battery
    for unit_id in unit_ids:
        units[unit_id] = [one for one in units.get(unit_id, ()) if one is not replaced] + made
    return made


def _join_chain(
    device: Device, beside: list[Device], config: FieldConfig
) -> tuple[list[Device], Device | None]:
    """The devices that stand for this one in its unit id's chain, and the one that they replace."""
    chains = (one.chain for one in beside if isinstance(one, SunSpecDevice))
    if not isinstance(device, SunSpecDevice) or (chain := next(chains, None)) is None:
        return [device], None
    if device.config.base_address not in (None, chain.base_address):
        return [device], None
    if (rival := chain.rival_of(device)) is None:
        chain.add(device)
        return [device], None
    sun, battery = _sun_and_battery(device, rival)
    if not (isinstance(sun, SunSpecDevice) and isinstance(battery, SunSpecDevice)) or sun.battery:
        raise _clash(device, rival, config)
    behind = SunSpecBattery(battery.unit, battery.config)
    inverter = SunSpecDevice(sun.unit, sun.config, behind)
    chain.add(inverter, behind, in_place_of=rival)
    return [inverter, behind], rival


def _sun_and_battery(one: Device, other: Device) -> tuple[Device | None, Device | None]:
    by_role = {device.unit.nameplate.role: device for device in (one, other)}
    return by_role.get(Role.SOURCE), by_role.get(Role.STORAGE)


def _can_share(one: Device, other: Device, shares_id: bool) -> bool:
    """Whether both speak Modbus, and have no register in common."""
    if isinstance(one, ModbusDevice) and isinstance(other, ModbusDevice):
        return not shares_id or {*one.places}.isdisjoint(other.places)
    return False


def _clash(device: Device, other: Device, config: FieldConfig) -> InputError:
    in_chain = ", or its own chain_position" * isinstance(device, SunSpecDevice)
    return InputError(
        f"{device.unit.nameplate.name} and {other.unit.nameplate.name} cannot both be emulated at "
        f"{config.url}; give each its own port, or on Modbus its own unit_id{in_chain}"
    )
