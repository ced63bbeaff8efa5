"""Runs steps with the `iec61850` client, in a process of its own as it can abort at exit.

Standard input is a JSON list of sessions; the output has a list of results for each.
"""

import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path


def run(*sessions, module=__name__):
    done = subprocess.run(
        [sys.executable, "-m", module],
        cwd=Path(__file__).parents[3],
        input=json.dumps(sessions, default=str),
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def finish(results):
    print("\n" + json.dumps(results, default=str), flush=True)
    os._exit(0)


async def _connect(session):
    from iec61850 import IedConnection, TlsConfig, TlsVersion

    address = "{}:{}".format(*session["address"])
    if "ca" not in session:
        return await IedConnection.connect(address, timeout_ms=30_000)
    own = [
        Path(f"{session['own']}.{end}").read_bytes() for end in ("pem", "key") if "own" in session
    ]
    version = TlsVersion[session.get("version", "TLS_1_3")]
    tls = TlsConfig(Path(session["ca"]).read_bytes(), *own, max_version=version)
    return await IedConnection.connect_tls(address, tls, "localhost", timeout_ms=30_000)


async def _step(client, action, reference=None, value=None):
    from iec61850 import FC, ControlModel, RcbWriteMask

    if action == "browse":
        return await client.get_device_model()
    if action == "read":
        return await client.read(reference, FC[value])
    if action == "write":
        return await client.write(reference, FC.SP, value)
    if action == "count":
        return await client.write_uint32(reference, FC.SP, value)
    if action == "element":
        return await client.write(reference, FC.SP, value[1], array_index=value[0])
    if action == "operate":
        selects = await client.read(f"{reference}.ctlModel", FC.CF) == 4
        model = ControlModel.SBO_ENHANCED if selects else ControlModel.DIRECT_NORMAL
        control = client.create_control_object(reference, model)
        if selects and not (await control.select_with_value(value)).success:
            return False
        return (await control.operate(value)).success
    reports = []
    block = await client.get_rcb_values(reference)
    await client.install_report_handler(reference, reports.append, rpt_id=block.rpt_id)
    block.rpt_ena = True
    await client.set_rcb_values(block, RcbWriteMask.fields("rpt_ena"))
    await client.trigger_gi(reference)
    while not reports:
        await client.poll_reports(100)
    return [entry.value for entry in reports[0].entries]


async def _session(session):
    from iec61850 import IedError

    try:
        client = await _connect(session)
    except IedError:
        return "no connection"
    results = []
    for step in session.get("steps", ()):
        try:
            results.append(await _step(client, *step))
        except IedError as error:
            results.append(f"refused: {error}")
    return results


async def _main():
    finish([await _session(session) for session in json.load(sys.stdin)])


if __name__ == "__main__":
    asyncio.run(_main())
