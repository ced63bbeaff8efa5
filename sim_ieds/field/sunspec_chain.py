"""The registers of emulated SunSpec devices: each one's models, and the chain that they form."""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from itertools import count as counting

from pymodbus.constants import ExcCodes

from device_adapters.interface import Role
from device_adapters.modbus.codec import Table, Words
from device_adapters.sunspec.config import SunSpecConfig
from device_adapters.sunspec.models import COMMON, END, MARKER, Point, layout
from sim_ieds.field.cells import Place
from sim_ieds.field.device import ModbusDevice
from sim_ieds.field.unit import Unit

PERCENT_EXPONENT = -2
WHOLE = 10_000
"""The count that stands for 100%."""
UINT16_MAX = 65534
_BASE_ADDRESS = 40000
_BLANK_DEVICE = (COMMON, 66, *[0] * 66)


def exponent_for(magnitude: float, largest: int) -> int:
    """The finest scale factor, in whole units or coarser, at which the magnitude fits."""
    return max(math.ceil(math.log10(max(magnitude, 1) / largest)), 0)


class Models(ModbusDevice):
    """The SunSpec models of one unit, which lie together in a chain."""

    def __init__(self, unit: Unit, config: SunSpecConfig, model_ids: Iterable[int]) -> None:
        super().__init__(unit)
        self.config = config
        self.image: list[int] = []
        self._starts: dict[int, int] = {}
        for model_id in model_ids:
            start = self._starts[model_id] = len(self.image)
            for point in layout(model_id).values():
                self.image += point.not_implemented
            self.image[start : start + 2] = model_id, len(self.image) - start - 2
        self._writable: dict[int, Point] = {}
        self.address = 0
        self.chain = Chain(_BASE_ADDRESS if config.base_address is None else config.base_address)
        self.chain.add(self)

    @property
    def places(self) -> Collection[Place]:
        addresses = range(self.address, self.address + len(self.image))
        return {(self.config.unit_id, "holding", at) for at in addresses}

    def serves(self, unit_id: int, table: Table, address: int) -> bool:
        return table == "holding" and 0 <= address - self.address < len(self.image)

    def stands_in(self, unit_id: int, table: Table, address: int) -> bool:
        return table == "holding" and address in self.chain.addresses

    def read(self, unit_id: int, table: Table, address: int, count: int) -> Words | ExcCodes:
        return self.chain.read(address, count) if table == "holding" else ExcCodes.ILLEGAL_ADDRESS

    def write(self, unit_id: int, table: Table, address: int, words: Words) -> ExcCodes | None:
        start = address - self.address
        places = range(start, start + len(words))
        if table != "holding" or any(place not in self._writable for place in places):
            return ExcCodes.ILLEGAL_ADDRESS
        before = self.image[start : places.stop]
        self.image[start : places.stop] = words
        names = {self._writable[place].name for place in places}
        if not all(map(self._is_valid, names)):
            self.image[start : places.stop] = before
            return ExcCodes.ILLEGAL_VALUE
        self._take_up(names)
        return None

    def refresh(self, address: int, count: int) -> None:
        """Bring the models up to date whose points lie in this request."""
        start = address - self.address
        for model_id, first in self._starts.items():
            if start < first + 2 + self.image[first + 1] and start + count > first + 2:
                self._refresh(model_id)

    @abstractmethod
    def _refresh(self, model_id: int) -> None: ...

    @abstractmethod
    def _is_valid(self, name: str) -> bool:
        """Whether it takes what has just been written to this control."""

    @abstractmethod
    def _take_up(self, names: Collection[str]) -> None:
        """Act on these controls, which have just been written."""

    def _show_charge(self) -> None:
        soc = self.unit.measure()["soc"]
        known = math.isfinite(soc) and not self.faults.asleep
        self._set(713, SoC=soc * WHOLE if known else None, Pct_SF=PERCENT_EXPONENT, Sta=0)
        if capacity_kwh := self.unit.nameplate.capacity_kwh:
            exponent = exponent_for(capacity_kwh * 1000, UINT16_MAX)
            full = capacity_kwh * 1000 / 10**exponent
            self._set(713, WH_SF=exponent, WHRtg=full, WHAvail=full * soc if known else None)

    def _allow_writing(self, model_id: int, name: str) -> None:
        place = self._place(model_id, point := layout(model_id)[name])
        self._writable |= dict.fromkeys(range(place.start, place.stop), point)

    def _place(self, model_id: int, point: Point) -> slice:
        return slice(self._starts[model_id] + point.offset, self._starts[model_id] + point.end)

    def _raw(self, model_id: int, name: str) -> float | None:
        point = layout(model_id)[name]
        return point.decode(tuple(self.image[self._place(model_id, point)]))

    def _set(self, model_id: int, /, **raws: float | None) -> None:
        for name, raw in raws.items():
            point = layout(model_id)[name]
            words = point.not_implemented if raw is None else point.encode(raw)
            self.image[self._place(model_id, point)] = words

    def _set_text(self, model_id: int, name: str, text: str) -> None:
        point = layout(model_id)[name]
        fitting = text.encode()[: 2 * point.size].decode(errors="ignore")
        data = fitting.encode().ljust(2 * point.size, b"\0")
        words = [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
        self.image[self._place(model_id, point)] = words


class Chain:
    """The SunSpec devices at one unit id, between the marker and the end.

    Each stands at its `chain_position`. Those with none take the first free places, meters last.
    """

    def __init__(self, base_address: int) -> None:
        self.base_address = base_address
        self._members: list[list[Models]] = []
        self._frame: list[int] = []

    @property
    def addresses(self) -> range:
        return range(self.base_address, self.base_address + len(self._frame))

    def rival_of(self, device: Models) -> Models | None:
        """The member that a driver would find in place of this device, if there is one."""
        return next((one for one, *_ in self._members if _seat(one) == _seat(device)), None)

    def add(self, *parts: Models, in_place_of: Models | None = None) -> None:
        """Add one member. A hybrid inverter has two parts, of which the first names it."""
        self._members = [one for one in self._members if one[0] is not in_place_of] + [[*parts]]
        self._frame = [*MARKER]
        for member in self._in_order():
            self._frame += () if member else _BLANK_DEVICE
            for part in member:
                part.chain, part.address = self, self.addresses.stop
                self._frame += part.image
        self._frame += END, 0

    def read(self, address: int, count: int) -> Words | ExcCodes:
        if address not in self.addresses or address + count > self.addresses.stop:
            return ExcCodes.ILLEGAL_ADDRESS
        for part in (part for member in self._members for part in member):
            part.refresh(address, count)
            at = part.address - self.base_address
            self._frame[at : at + len(part.image)] = part.image
        start = address - self.base_address
        return tuple(self._frame[start : start + count])

    def _in_order(self) -> Iterator[list[Models]]:
        """The member at each position from the first, and an empty list where there is none."""
        seated = {at: one for one in self._members if (at := one[0].config.chain_position)}
        free = (at for at in counting(1) if at not in seated)
        others = [one for one in self._members if not one[0].config.chain_position]
        seated = seated | {next(free): one for one in sorted(others, key=lambda m: _seat(m[0]))}
        return (seated.get(at, []) for at in range(1, max(seated) + 1))


def _seat(device: Models) -> tuple[int, bool]:
    """Its position, or with none, whether it is a meter: a driver takes the first that fits."""
    position = device.config.chain_position or 0
    return position, not position and device.unit.nameplate.role is Role.METER
