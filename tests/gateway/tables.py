"""The tables from which tests put site files together."""

import json
from datetime import datetime

NOON = datetime.fromisoformat("2025-06-17T12:00+02:00").timestamp()
FIELD = 'field = { protocol = "registers", map = "generic", url = "tcp://127.0.0.1:1" }\n'


def device(name, kind, driven=True, **keys):
    lines = [f"{key} = {json.dumps(value)}" for key, value in {"kind": kind, **keys}.items()]
    return "\n".join([f"[devices.{name}]", *lines, FIELD * driven])


def battery(name="bess", kw=25, **keys):
    usual = {"capacity_kwh": 4 * kw, "max_charge_kw": kw, "max_discharge_kw": kw}
    usual |= {"soc_initial": 0.5, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    return device(name, "battery", **usual | keys)


def grid(buy_price=0.3, sell_price=0.08, length="2h", **keys):
    keys |= {"buy_price": buy_price, "sell_price": sell_price}
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    return "\n".join([f'[horizon]\nlength = "{length}"\n[grid]', *lines, FIELD])


def farm(wear=0.0, **limits):
    """One battery, and a load that only the meter sees. With `wear`, only a limit moves it."""
    return [
        grid(**{"import_limit_kw": 30, "export_limit_kw": 5} | limits),
        device("base", "load", driven=False, demand_kw=12),
        battery(capacity_kwh=4000, throughput_cost_per_kwh=wear),
    ]
