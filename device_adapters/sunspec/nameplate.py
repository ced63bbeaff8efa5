"""Who made a SunSpec device, and what it is rated for."""

import math
from dataclasses import dataclass

from device_adapters.interface import Limits, Role
from device_adapters.sunspec.chain import Member
from device_adapters.sunspec.models import COMMON, Snapshot

# For each figure, the points that may hold it: the installer's setting before the rating.
_SOURCES = {
    "max_kw": ((702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg")),
    "kva": ((702, "VAMax"), (121, "VAMax"), (702, "VAMaxRtg"), (120, "VARtg")),
    "kvar": ((121, "VArMaxQ1"), (120, "VArRtgQ1")),
    "charge_kw": ((702, "WChaRteMax"), (702, "WChaRteMaxRtg"), (120, "MaxChaRte")),
    "discharge_kw": ((702, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (120, "MaxDisChaRte")),
    "capacity_kwh": ((713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")),
}


@dataclass(frozen=True)
class Nameplate:
    """A device's identity and ratings."""

    manufacturer: str
    model: str
    version: str
    serial_number: str
    max_kw: float | None
    kva: float | None
    kvar: float | None
    charge_kw: float | None
    discharge_kw: float | None
    capacity_kwh: float | None

    @property
    def title(self) -> str:
        return f"{self.manufacturer} {self.model}".strip() or "unnamed SunSpec device"

    def is_made_by(self, name: str) -> bool:
        return self.manufacturer.upper().split()[:1] == [name.upper()]

    def limits(self, role: Role) -> Limits:
        most = self.max_kw or math.inf
        if role is Role.STORAGE:
            powers = -(self.charge_kw or most), min(self.discharge_kw or most, most)
            return Limits(*powers, self.kva, capacity_kwh=self.capacity_kwh)
        if role is Role.LOAD:
            return Limits(-(self.charge_kw or most), 0.0, self.kva)
        return Limits(0.0, most, self.kva)


async def read_nameplate(member: Member) -> Nameplate:
    points = [source for sources in _SOURCES.values() for source in sources]
    found: dict[int, Snapshot] = {}
    for model_id in sorted({model_id for model_id, _ in points}):
        names = (name for owner, name in points if owner == model_id)
        found[model_id] = await member.read(model_id, *names)
    figures = {}
    for figure, sources in _SOURCES.items():
        values = (found[model_id].value(name) for model_id, name in sources)
        # Devices also use zero for a rating that they do not know.
        figures[figure] = next((value / 1000 for value in values if value and value > 0), None)
    common = await member.read(COMMON, "Mn", "Md", "Vr", "SN")
    return Nameplate(
        common.text("Mn"), common.text("Md"), common.text("Vr"), common.text("SN"), **figures
    )
