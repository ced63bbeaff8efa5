"""On sites drawn at random, negotiation finds the central cost, and pandapower agrees."""

import numpy as np
import pandapower
import pytest

from ems.network.powerflow import PowerFlow
from tests.ems.sites import random_site


def by_pandapower(site, plan, step):
    net = pandapower.create_empty_network()
    names = site.network.buses(site.grid.bus)
    bus = dict(
        zip(names, pandapower.create_buses(net, len(names), site.network.nominal_kv), strict=True)
    )
    pandapower.create_ext_grid(net, bus[site.grid.bus], site.grid.voltage_pu)
    for line in site.network.lines:
        ends = bus[line.from_bus], bus[line.to_bus]
        pandapower.create_line_from_parameters(net, *ends, 1, line.r_ohm, line.x_ohm, 0, 1)
    for name, placed in site.placed.items():
        mw, mvar = plan.p_kw[name][step] / 1000, plan.q_kvar[name][step] / 1000
        pandapower.create_sgen(net, bus[placed.bus], mw, mvar)
    pandapower.runpp(net, init="flat", numba=False, tolerance_mva=1e-9)
    return 1000 * net.res_ext_grid.p_mw[0], dict(zip(names, net.res_bus.vm_pu, strict=True))


def check_against_central(site, method):
    central, plan = site.plan("central"), site.plan(method)
    least, turnover = site.costs(central)
    assert plan.converged
    assert site.costs(plan)[0] == pytest.approx(least, abs=1e-3 * turnover)
    return plan


@pytest.mark.parametrize(("method", "seed"), [*(("admm", n) for n in range(10)), ("pcpm", 10)])
def test_a_radial_site(method, seed):
    site = random_site(seed, radial=True)
    plan = check_against_central(site, method)
    volts = np.array(list(plan.voltage_pu.values()))
    assert 0.9497 <= volts.min() <= volts.max() <= 1.0503

    step = int(np.abs(volts - 1).max(axis=0).argmax())
    grid_kw, voltage_pu = by_pandapower(site, plan, step)
    buses = {name: placed.bus for name, placed in site.placed.items()}
    instant = PowerFlow(site.network, site.grid, buses).solve(
        *(
            {name: values[step] for name, values in part.items()}
            for part in (plan.p_kw, plan.q_kvar)
        )
    )
    assert [plan.grid_p_kw[step], instant.grid_p_kw] == pytest.approx([grid_kw] * 2, abs=1e-3)
    assert instant.voltage_pu == pytest.approx(voltage_pu, abs=1e-6)
    assert {bus: v[step] for bus, v in plan.voltage_pu.items()} == pytest.approx(
        voltage_pu, abs=1e-6
    )


@pytest.mark.parametrize(("method", "seed"), [*(("admm", n) for n in range(20, 28)), ("pcpm", 28)])
def test_a_site_on_one_bus(method, seed):
    site = random_site(seed, radial=False)
    plan = check_against_central(site, method)
    assert not plan.voltage_pu and not plan.losses_kw.any()
