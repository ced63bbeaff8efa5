"""SunSpec devices at one unit id: a hybrid, a chain, and a maker's registers beside them."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from pytest import approx
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from device_adapters import Fieldbus, Role, Setpoint
from gateway.errors import InputError
from gateway.site import load_site
from sim_ieds.bench import Bench
from sim_ieds.script import Script
from tests.system.processes import free_ports

START = 1_700_000_000.0
SUNSPEC = 'protocol = "sunspec"'
TABLES = {
    "roof": 'kind = "pv"\navailable_kw = 8',
    "shed": 'kind = "pv"\navailable_kw = 2',
    "bess": 'kind = "battery"\ncapacity_kwh = 10\nmax_charge_kw = 5\nmax_discharge_kw = 5\n'
    "soc_initial = 0.5",
}


@pytest.fixture
def serve(write_site):
    @asynccontextmanager
    async def run(**keys):
        """Each device's further keys in its field, in the order of the site file."""
        url, now = f"tcp://127.0.0.1:{free_ports(1)[0]}", [START]
        fields = {name: f'field = {{ url = "{url}", {text} }}' for name, text in keys.items()}
        text = (
            f'[grid]\n{fields.pop("grid", "")}\n[devices.house]\nkind = "load"\ndemand_kw = 1.5\n'
        )
        text += "".join(f"[devices.{n}]\n{TABLES[n]}\n{field}\n" for n, field in fields.items())
        site, bus = load_site(write_site(text)), Fieldbus(clock=lambda: now[0])
        async with Bench(site, START, Script((), START), False, lambda: now[0]) as bench:
            opened = {
                n: bus.open(d.field, d.role, d.limits) for n, d in site.owned.items() if d.field
            }
            opened |= {"grid": bus.open(site.meter, Role.METER)} if site.meter else {}

            async def settle(seconds=10, **setpoints_kw):
                """What each device reads after some ticks, which is also what it does."""
                for _ in range(8):
                    for name, kw in setpoints_kw.items():
                        await opened[name].write(Setpoint(kw), now[0])
                    await bench.advance(now[0], 1.0)
                    now[0] += seconds
                    read = {n: (await one.read()).values["p_kw"] for n, one in opened.items()}
                true = bench.plant.p_kw | {"grid": bench.plant.flow.grid_p_kw}
                assert read == approx({name: true[name] for name in read}, abs=0.01)
                return approx(read, abs=0.02)

            yield settle, int(url.rpartition(":")[2])
            await bus.close()

    return run


@pytest.mark.parametrize("order", [("roof", "bess"), ("bess", "roof")])
async def test_a_hybrid_is_one_inverter_with_its_sun_and_its_battery_apart(serve, order):
    async with serve(**dict.fromkeys(order, SUNSPEC), grid=SUNSPEC) as (settle, _):
        assert await settle(roof=4.5, bess=-3) == {"roof": 4.5, "bess": -3, "grid": 0}
        assert await settle(roof=0, bess=3) == {"roof": 0, "bess": 3, "grid": -1.5}
        assert await settle(roof=8, bess=1) == {"roof": 8, "bess": 1, "grid": -7.5}
        await settle(roof=2, bess=1)
        assert await settle() == {"roof": 8, "bess": 0, "grid": -6.5}, "its timers run out"


async def test_another_client_finds_the_hybrids_models(serve):
    def scan(port):
        client = SunSpecModbusClientDeviceTCP(ipaddr="127.0.0.1", ipport=port, timeout=30)
        client.scan()
        client.close()
        strings = client.models[160][0].module
        watts = {one.IDStr.value: one.DCW.cvalue for one in strings if one.IDStr.value}
        return [one.model_id for one in client.model_list], client.models[701][0].W.cvalue, watts

    async with serve(roof=SUNSPEC, bess=SUNSPEC) as (settle, port):
        await settle(roof=8, bess=-3)
        models, ac_w, strings_w = await asyncio.to_thread(scan, port)
    assert models == [1, 701, 702, 704, 124, 160, 713]
    assert (ac_w, strings_w) == (approx(5000, abs=2), {"StCha": 3000, "StDisCha": 0})


async def test_each_device_of_a_chain_is_at_its_position(serve):
    keys = {"shed": f"{SUNSPEC}, chain_position = 4", "roof": SUNSPEC}
    async with serve(**keys, grid=f"{SUNSPEC}, reading_sign = -1") as (settle, _):
        assert await settle(roof=6, shed=1) == {"roof": 6, "shed": 1, "grid": -5.5}


@pytest.mark.parametrize(("name", "unit_id"), [("solaredge-storage", 1), ("kostal-plenticore", 71)])
async def test_a_makers_battery_lies_beside_its_inverters_models(serve, name, unit_id):
    keys = {
        "roof": f"{SUNSPEC}, unit_id = {unit_id}",
        "bess": f'protocol = "registers", map = "{name}"',
    }
    async with serve(**keys) as (settle, _):
        assert await settle(roof=6, bess=-2) == {"roof": 6, "bess": -2}


async def test_two_that_no_driver_could_tell_apart_are_refused_with_the_cure(serve):
    with pytest.raises(InputError, match=r"shed and roof cannot both .* its own chain_position"):
        async with serve(roof=SUNSPEC, shed=SUNSPEC):
            pass
