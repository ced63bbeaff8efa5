"""At one flat price there is nothing to gain, whatever the device and wherever the run ends."""

import os
import random

import pytest

from ems.devices import KINDS
from gateway.site import load_site
from sim_ieds.study import add_comparison, simulate

MIDNIGHT = 1_768_262_400
CENT = 0.01
SEEDS = range(int(os.environ.get("DERGATE_TEST_SITES", "3")))


def clock(hour):
    return f'"{int(hour % 24):02}:{int(hour % 1 * 60):02}"'


def storage(dice):
    return {
        "capacity_kwh": dice.uniform(10, 200),
        "max_charge_kw": dice.uniform(3, 22),
        "soc_initial": dice.uniform(0.1, 0.6),
        "charge_efficiency": dice.choice([1, dice.uniform(0.85, 1)]),
        "discharge_efficiency": dice.choice([1, dice.uniform(0.85, 1)]),
    }


def keys_of(kind, dice, hour, price, grain_h):
    """A device whose visit or window lies near `hour`. Its owner's prices are any at all."""
    opens = hour + dice.uniform(-2, 2)
    window = [clock(at - at % grain_h) for at in (opens, opens + dice.uniform(2, 14))]
    own_price = dice.choice([0, dice.uniform(0, 3 * price)])
    sun = {"available_kw": dice.uniform(0.5, 9)}
    return {
        "pv": sun,
        "wind": sun,
        "battery": storage(dice)
        | {"max_discharge_kw": dice.uniform(3, 22), "throughput_cost_per_kwh": own_price / 10},
        "ev": storage(dice)
        | dict(zip(("arrival", "departure"), window, strict=True))
        | {"soc_desired": dice.uniform(0.6, 1), "shortfall_cost_per_kwh": own_price}
        | dice.choice(
            [{}, {"min_charge_kw": 1.4}, {"max_discharge_kw": 7, "shortfall_cost_per_kwh": 0}]
        ),
        "deferrable_load": dict(zip(("start", "deadline"), window, strict=True))
        | {"max_kw": dice.uniform(2, 9), "min_kwh": dice.uniform(0, 4)}
        | {"max_kwh": dice.uniform(4, 30), "unmet_cost_per_kwh": own_price},
        "load": {"demand_kw": dice.uniform(1, 9), "min_fraction": dice.uniform(0.3, 1)}
        | {"shed_cost_per_kw2h": own_price},
        "building": {"max_kw": 12, "time_constant": f'"{dice.randint(4, 40)}h"', "setpoint_c": 21}
        | dice.choice(
            [{"gain_c_per_kw": 4, "ambient_c": 2}, {"gain_c_per_kw": -3, "ambient_c": 33}]
        )
        | {"band_c": dice.uniform(0, 2), "comfort_cost_per_c2h": own_price},
        "generator": {"max_kw": 9, "cost_per_kwh": price + own_price}
        | dice.choice([{}, {"min_kw": 2}, {"min_kw": 2, "can_stop": "true", "start_cost": 1}]),
        "dump_load": {"max_kw": 5, "cost_per_kwh": own_price},
    }[kind]


@pytest.fixture
def savings(write_site):
    """What dergate saves against each other run, on a site with a load and these kinds."""

    def run(seed, kinds, sells_at=(0, 0.3, 1), grain_h=0.5):
        dice = random.Random(f"{kinds} {seed}")
        hour, price = dice.randrange(24), dice.uniform(0.05, 0.5)
        text = (
            f'[horizon]\nstep = "30min"\nlength = "16h"\n'
            f"[grid]\nbuy_price = {price}\nsell_price = {dice.choice(sells_at) * price}\n"
            f'[devices.home]\nkind = "load"\ndemand_kw = {dice.uniform(0.2, 6)}\n'
        )
        for kind in kinds:
            keys = {"kind": f'"{kind}"', **keys_of(kind, dice, hour, price, grain_h)}
            text += f"[devices.{kind}]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items())
        site, start = load_site(write_site(text)), MIDNIGHT + 3600 * hour
        result = simulate(site, start, 1800 * dice.randint(1, 16))
        add_comparison(result, site, start, ())
        runs = result["comparison"]
        return [
            runs[n]["bill"] - runs["dergate"]["bill"] for n in ("uncontrolled", "self_consumption")
        ]

    return run


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_no_kind_saves_anything_at_one_flat_price(savings, kind, seed):
    assert savings(seed, [kind]) == pytest.approx([0, 0], abs=CENT / 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_nor_do_all_kinds_together_where_selling_pays_the_same(savings, seed):
    # The rule is left out: it stores a surplus, and so loses some of it.
    assert savings(seed, [*KINDS], sells_at=[1])[0] == pytest.approx(0, abs=CENT)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["ev", "deferrable_load"])
def test_a_window_that_cuts_a_step_gives_no_saving_either(savings, kind, seed):
    # A plan uses whole steps alone, so in too short a window it has a true loss.
    assert max(savings(seed, [kind], grain_h=1 / 60)) < CENT / 2
