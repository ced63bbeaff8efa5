"""A small committed site, and a coordinator whose meter and clock the test holds."""

from datetime import datetime
from zoneinfo import ZoneInfo

from device_adapters import Reading
from gateway.coordinator.commitment.negotiated import negotiating_planner
from gateway.state.store import Store
from tests.gateway.rig import LinkedSite

TERMS = """
[commitment]
imbalance_price_per_kwh = 0.5
incentive_per_kwh = 0.05
"""
MILL = """
[horizon]
length = "3h"
damping = 0
[grid]
buy_price = 0.2
sell_price = 0.05
field = { protocol = "sunspec", url = "tcp://127.0.0.1:1" }
[devices.mill]
kind = "load"
demand_kw = 10
"""
BATTERY = """
[devices.bess]
kind = "battery"
capacity_kwh = 40
max_charge_kw = 8
max_discharge_kw = 8
soc_initial = 0.5
soc_final = 0.1
throughput_cost_per_kwh = 0.25
"""


def house(name, comfort=0.01, gain=4, ambient=12):
    """Its thermostat takes 2 kW."""
    return f"""
[devices.{name}]
kind = "building"
max_kw = 3
gain_c_per_kw = {gain}
time_constant = "7h"
ambient_c = {ambient}
setpoint_c = {ambient + 2 * gain}
band_c = 1
comfort_cost_per_c2h = {comfort}
"""


HOUSES = house("keen") + house("fussy", comfort=0.3)


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("Europe/Berlin")).timestamp()


class Rig(LinkedSite):
    def __init__(self, site, start="2025-06-16T08:00", store=None):
        super().__init__(site, negotiating_planner, store or Store(None), at(start))
        self.commitment = self.coordinator.commitment

    def replan(self, when=None):
        return self.replan_at(at(when) if when else self.now)

    def meter(self, kw, minutes):
        for _ in range(minutes):
            self.now += 60
            self.coordinator.observe(self.now, {"field": Reading({"p_kw": kw})}, {}, {})

    @property
    def committed(self):
        """By the start of the hour."""
        profile = self.commitment.profile
        return dict(zip(profile.times, profile.values, strict=True))
