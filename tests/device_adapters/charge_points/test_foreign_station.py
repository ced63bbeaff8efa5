"""npm's ocpp-ws-cli, a simulator that shares no code with dergate, as a station."""

import asyncio
from pathlib import Path

import pytest

from device_adapters import Setpoint
from tests.device_adapters.charge_points.peer import until

SIMULATOR = Path(__file__).parents[3] / "build/npm/node_modules/ocpp-ws-cli/dist/index.js"


async def test_it_boots_charges_and_is_read_right(yard, tmp_path):
    assert SIMULATOR.exists(), "run tools/install-test-tools"
    device = await yard.open(id_tags=["CARD"])
    options = f"simulate -e ws://127.0.0.1:{yard.port} -i garage -t CARD -p ocpp1.6 --report json"
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.DEVNULL}
    process = await asyncio.create_subprocess_exec(
        "node", SIMULATOR, *options.split(), cwd=tmp_path, **pipes
    )

    async def press(key, holds):
        async def check():
            return holds(values := (await device.read()).values) and values

        process.stdin.write(key)
        return await until(check)

    try:
        await device.await_contact()
        assert "OCPP-WS-IO CLI VirtualSimulator-v1" in await device.describe()
        assert (await press(b"t", lambda values: values["plugged_in"]))["session"] > 0
        await device.write(Setpoint(-11), 0)
        values = await press(b"m", lambda values: values["p_kw"])
        # It reports 5 kW with a ripple, and adds 14 Wh with each sample.
        assert values["p_kw"] == pytest.approx(-5, abs=0.1)
        assert 0.0135 < values["session_kwh"] < 1
        await device.release()  # It raises unless the station has accepted the profile.
        assert (await press(b"e", lambda values: not values["plugged_in"]))["p_kw"] == 0
    finally:
        process.kill()
        await process.wait()
