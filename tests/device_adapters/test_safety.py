"""No setpoint passes a rating or the measured charge, whatever is asked."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_adapters import FieldError, Limits, Role, Setpoint
from device_adapters.guard import clamp, tightest
from gateway.bundled import MAPS
from tests.device_adapters.rig import StiffUnit

GENERIC = {"protocol": "registers", "map": MAPS / "generic.toml"}


@pytest.mark.parametrize("keys", [{}, GENERIC])
@pytest.mark.parametrize(
    ("role", "asked", "given_kw"),
    [
        (Role.STORAGE, 1e300, 50),
        (Role.STORAGE, -math.inf, -40),
        (Role.SOURCE, -5, 0),
        (Role.GENERATOR, -5, 0),
        (Role.LOAD, 5, 0),
        (Role.LOAD, -500, -50),
    ],
)
async def test_a_setpoint_is_clamped_to_the_rating(rig, keys, role, asked, given_kw):
    unit = StiffUnit(role)
    await (await rig.attach(unit, **keys)).write(Setpoint(asked), 0)
    assert unit.commands == [Setpoint(given_kw)]


@pytest.mark.parametrize(("is_typed", "least_kw"), [(False, -20), (True, -80)])
def test_a_typed_peak_is_no_rating(is_typed, least_kw):
    limits = tightest(Limits(-20, 0, peak_is_typed=is_typed), Limits(-80, 80), Role.LOAD, None)
    assert (limits.min_kw, limits.max_kw) == (least_kw, 0)


@pytest.mark.parametrize(
    ("soc", "asked", "given_kw"),
    [(0.1, 9, 0), (0.05, 9, 0), (0.05, -9, -9), (0.9, -9, 0), (0.95, 9, 9), (0.5, -9, -9)],
)
async def test_a_setpoint_is_clamped_to_the_measured_charge(rig, soc, asked, given_kw):
    unit = StiffUnit(Role.STORAGE, soc=soc)
    limits = Limits(-40, 50, soc_min=0.1, soc_max=0.9)
    device = rig.bus.open(await rig.serve(unit), Role.STORAGE, limits)
    await device.read()
    unit.values["soc"] = math.nan  # losing the reading frees nothing
    assert "soc" not in (await device.read()).values
    await device.write(Setpoint(asked), 0)
    assert unit.commands == [Setpoint(given_kw)]


@pytest.mark.parametrize("bad", [Setpoint(math.nan), Setpoint(1, math.nan), Setpoint(1, math.inf)])
async def test_what_is_not_a_number_releases_the_device(rig, bad):
    unit = StiffUnit(Role.STORAGE)
    device = await rig.attach(unit, **GENERIC)
    await device.write(Setpoint(5.0), 0)
    with pytest.raises(FieldError, match="not a finite number"):
        await device.write(bad, 0)
    assert unit.commands == [Setpoint(5.0), None]


async def test_a_meter_takes_no_setpoint(rig):
    device = await rig.attach(StiffUnit(Role.METER), **GENERIC)
    with pytest.raises(FieldError, match="is a meter"):
        await device.write(Setpoint(1.0), 0)


sizes = st.floats(0, 1e6)
limits = st.builds(Limits, sizes.map(lambda kw: -kw), sizes, st.none() | st.floats(1, 1e6))
powers = st.floats(allow_nan=False)


@settings(derandomize=True, deadline=None)
@given(limits, limits, st.sampled_from(Role), powers, powers)
def test_a_clamped_setpoint_is_within_both_sets_of_ratings(site, device, role, p_kw, q_kvar):
    safe = clamp(Setpoint(p_kw, q_kvar), tightest(site, device, role, None))
    assert not safe.p_kw or math.copysign(1, safe.p_kw) == math.copysign(1, p_kw)
    for rated in (site, device):
        assert rated.min_kw <= safe.p_kw <= rated.max_kw
        assert math.hypot(safe.p_kw, safe.q_kvar) <= (rated.rating_kva or math.inf) * (1 + 1e-12)
