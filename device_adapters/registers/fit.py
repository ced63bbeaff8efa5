"""Whether a map can serve a device, and what its installer should know. No device is asked."""

import math
from collections.abc import Iterator

from device_adapters.charging import LEAST_A, kw_of, limit_a
from device_adapters.config import FieldConfig
from device_adapters.driver import NO_RATING, NO_TIMER, STANDING_LIMIT, Fit, rated_kw
from device_adapters.errors import SetupError
from device_adapters.interface import Limits, Role
from device_adapters.modbus import codec
from device_adapters.modbus.address import parse_address
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.loader import load_map, map_error
from device_adapters.registers.map import KINDS, RATING, RegisterMap
from device_adapters.registers.register import KeyProblem
from device_adapters.registers.writes import Power, Timer, Writes


def timer_counts(timer: Timer, config: RegistersConfig) -> int:
    return math.floor(round(config.revert_after_s / timer.scale, 6))


def needs_rating(writes: Writes) -> str | None:
    """The name of a register that takes a percentage, if there is one."""
    powers = (name for name, r in writes.registers.items() if isinstance(r, Power) and r.percent)
    return next(powers, None)


def fit(
    config: RegistersConfig, role: Role, limits: Limits, typed_url: str
) -> Fit[RegistersConfig]:
    """How the table and its map serve this device. Raises `SetupError` if they cannot."""
    layout = fitting_map(config, role, limits)
    return Fit(
        completed(config, layout, typed_url),
        is_only_read=layout.write is None,
        is_counted=layout.write is not None and "p_kw" not in layout.read,
        reads_grid=bool(layout.grid),
        limits_current=layout.limits_current,
        fallback_a=_fallback_a(layout, config),
    )


def _fallback_a(layout: RegisterMap, config: RegistersConfig) -> float | None:
    """The current that dergate sets for a silence, or else the one that the table says is set."""
    if layout.write and (register := layout.write.fallback_a):
        return round(register.counts(config.fallback_a) * register.scale, 6)
    return config.fallback_a if "fallback_a" in config.model_fields_set else None


def completed(config: RegistersConfig, layout: RegisterMap, typed_url: str) -> RegistersConfig:
    """The table with the map's defaults for the keys, and the port, that it leaves out."""
    usual = layout.defaults.model_dump(exclude_none=True, exclude={"port"})
    left_out = {key: value for key, value in usual.items() if key not in config.model_fields_set}
    if port := layout.defaults.port:
        left_out["url"] = str(parse_address(typed_url, port))
    unit_ids = layout.defaults.unit_ids | config.unit_ids
    return config.model_copy(update=left_out | {"unit_ids": unit_ids})


def map_of(config: FieldConfig | None, role: Role, limits: Limits) -> RegisterMap | None:
    """The map as this device uses it, or None if its protocol has no maps."""
    return fitting_map(config, role, limits) if isinstance(config, RegistersConfig) else None


def fitting_map(config: RegistersConfig, role: Role, limits: Limits) -> RegisterMap:
    """The map as this device uses it. Raises `SetupError` if it cannot."""
    whole = load_map(config.map)
    check_unit_names(config, whole)
    try:
        if (register_map := whole.serving(role)) is None:
            served = " or ".join(whole.kind_in(one) for one in whole.roles)
            served = f"an {served}" if served.startswith("ev") else f"a {served}"
            text = f"it has registers for {served}, and none for a {KINDS[role]}"
            raise KeyProblem(("kind",), f"{text}; choose another map, as `dergate maps` lists")
        if role is Role.METER and "p_kw" not in register_map.read:
            table = "grid" if whole.grid else "read"
            raise KeyProblem((table,), f"a meter needs [{table}.p_kw]; add it")
        if writes := register_map.write:
            is_rated = rated_kw(config, limits) or RATING in register_map.info
            if not is_rated and (name := needs_rating(writes)):
                raise KeyProblem(("write", name), f"it takes a percentage; {NO_RATING}")
            if writes.feed_in and role is not Role.SOURCE:
                raise KeyProblem(("write", "feed_in"), "only PV has one; move it to [pv.write]")
            _check_powers(writes, config, role, limits)
            _check_times(register_map, writes, config)
        _check_charging(register_map, config, role, limits)
    except KeyProblem as problem:
        is_hybrids = role is Role.SOURCE and whole.pv and problem.key[0] == "write"
        key = ("pv", *problem.key) if is_hybrids else problem.key
        raise map_error(config.map, key, str(problem)) from None
    return register_map


def check_unit_names(config: RegistersConfig, whole: RegisterMap) -> None:
    if unknown := sorted(config.unit_ids.keys() - whole.defaults.unit_ids.keys()):
        known = ", ".join(whole.defaults.unit_ids)
        cure = f"its units are {known}" if known else "remove that, since it has only one"
        raise SetupError(f"{config.map} has no unit called {unknown[0]!r}; {cure}")


def map_warnings(register_map: RegisterMap, role: Role) -> Iterator[str]:
    writes = register_map.write
    if "p_kw" not in register_map.read:
        yield "does not measure its power: its map has no [read.p_kw]"
    if register_map.kind_in(role) == "battery" and "soc" not in register_map.read:
        yield "does not report its state of charge: its map has no [read.soc]"
    if writes is None and role is not Role.METER:
        yield "can only be read: its map has no [write.p_kw]"
    if writes and not register_map.has_timer:
        yield NO_TIMER
    if writes and any(power.persistent for power in writes.setpoints.values()):
        yield "keeps its setpoint in flash, which each change wears; set min_write_interval"


def standing_limit(kw: float) -> str:
    """The warning for a limit that a source was found under."""
    return (
        f"{STANDING_LIMIT} of {kw:g} kW, which is kept to and put back; unless the grid "
        "operator set it, lift it on the inverter"
    )


def _check_powers(writes: Writes, config: RegistersConfig, role: Role, limits: Limits) -> None:
    if (power := writes.p_kw) is None:
        return
    key = "write", "p_kw"
    if power.is_bit and len(config.levels_kw or ()) != 2:
        raise KeyProblem(
            key,
            "it switches a coil; give the power that it switches in the device's field table, "
            "as in levels_kw = [0, 3]",
        )
    if not power.is_bit and power.type.startswith("u") and writes.direction is None:
        if role is Role.STORAGE and limits.min_kw < 0 < limits.max_kw:
            raise KeyProblem(
                key,
                "it is unsigned and storage flows both ways; give it a signed type, "
                "or add [write.direction]",
            )
        takes = role is Role.LOAD or (role is Role.STORAGE and limits.min_kw < 0)
        if takes != (power.sign * config.setpoint_sign < 0):
            raise KeyProblem(
                key,
                f"it is unsigned, and a {role} has {'negative' if takes else 'positive'} power; "
                f"set sign = {-power.sign}",
            )


def _check_charging(
    layout: RegisterMap, config: RegistersConfig, role: Role, limits: Limits
) -> None:
    has_fallback = _fallback_a(layout, config) is not None
    writes = layout.write if layout.limits_current else None
    if has_fallback and not (writes and (writes.fallback_a or writes.release_by_silence)):
        raise SetupError(
            f"{config.map} does not fall back to a safe current, so fallback_a cannot be set; "
            "remove it"
        )
    if not layout.limits_current:
        return
    if role not in (Role.STORAGE, Role.LOAD) or 0 < limits.max_kw < math.inf:
        raise KeyProblem(
            ("write", "current_a"),
            "it only charges, and this device can deliver; make it an ev with no max_discharge_kw",
        )
    if config.setpoint_sign < 0:
        raise SetupError("a current has no sign; remove setpoint_sign")
    if math.isinf(limits.min_kw):
        return
    phases = len(config.phases)
    if not (most_a := limit_a(limits.min_kw, phases)):
        raise SetupError(
            f"{-limits.min_kw:g} kW is less than the least current of {LEAST_A:g} A, which is "
            f"{kw_of(LEAST_A, phases):g} kW on its phases; raise max_charge_kw, or list only the "
            "phases that it is wired to, as in phases = [1]"
        )
    # A rating of 11 kW is meant as 16 A, though it is a little less.
    if has_fallback and config.fallback_a > math.ceil(most_a):
        raise SetupError(
            f"fallback_a is more than the {most_a:g} A of its {-limits.min_kw:g} kW; lower it"
        )


def _check_times(register_map: RegisterMap, writes: Writes, config: RegistersConfig) -> None:
    if timer := writes.timer:
        least_s = max(timer.scale, timer.least_s)
        most_s = min(codec.bounds(timer.type)[1] * timer.scale, timer.most_s or math.inf)
        if not least_s <= timer_counts(timer, config) * timer.scale <= most_s:
            raise KeyProblem(
                ("write", "timer"),
                f"it cannot hold {config.revert_after_s:g} s; set revert_after from "
                f"{least_s:g} to {most_s:g} s",
            )
    if register_map.watchdog_s and config.poll_interval_s > register_map.watchdog_s / 2:
        raise KeyProblem(("watchdog_s",), "poll_interval must be at most half of it; lower that")
    if register_map.refresh_s and config.poll_interval_s > register_map.refresh_s:
        raise KeyProblem(("refresh_s",), "poll_interval must be no longer than it; lower that")
