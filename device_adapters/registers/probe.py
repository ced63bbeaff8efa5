"""Reading all that a map tells of a device, without writing to it."""

from dataclasses import dataclass, field

from device_adapters.driver import Setup
from device_adapters.errors import RefusedError
from device_adapters.interface import FieldError, Limits, Reading, Role
from device_adapters.originals import Originals
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.driver import RegisterDriver
from device_adapters.registers.map import RegisterMap
from device_adapters.shared import Shared


@dataclass
class MappedUse:
    """One role that the map gives the device, and what was read for it."""

    role: Role
    layout: RegisterMap
    reading: Reading | None = None
    """None if the device lacks these registers, as a hybrid inverter without a meter may."""
    info: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


async def probe_map(config: RegistersConfig, whole: RegisterMap) -> list[MappedUse]:
    """What was read in each role. Raises `FieldError` if the map's first role cannot be read."""
    shared = Shared(read_only=True)
    uses = [MappedUse(role, layout) for role in whole.roles if (layout := whole.serving(role))]
    drivers = [
        RegisterDriver(Setup(config, use.role, Limits(), shared, Originals()), use.layout)
        for use in uses
    ]
    try:
        for use, driver in zip(uses, drivers, strict=True):
            try:
                await _examine(use, driver)
            except RefusedError as error:
                if use is uses[0]:
                    raise
                if not error.no_such_register:
                    use.warnings.append(f"cannot be read: {error}")
    finally:
        for driver in drivers:
            driver.disconnect()
    return uses


async def _examine(use: MappedUse, driver: RegisterDriver) -> None:
    use.reading = await driver.read()
    use.info = await driver.info(*use.layout.info)
    if use.layout.write or use.role is Role.STORAGE:
        use.warnings += driver.warnings
    try:
        await driver.describe()
    except FieldError as error:
        use.warnings.append(f"its control registers cannot be read: {error}")
