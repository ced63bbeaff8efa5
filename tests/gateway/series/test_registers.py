"""Files with a row for each register: lists in `where`, and units that stand in the rows."""

import random

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.quantity import Quantity
from gateway.cli import main
from gateway.errors import InputError
from gateway.site import load_site
from tests.gateway.series.helper import later, means, moments, read, tidy, values

DAY = "2025-06-16"
DEMAND, PRICE = Quantity.DEMAND, Quantity.PRICE
BOTH = {"register": ["day", "night"]}


def by_register(registers, header="time,register,kW", minutes=60):
    """Rows for each time and register. None stands for a row that the file lacks."""
    times = moments(DAY, max(map(len, registers.values())), minutes)
    rows = (
        f"{time:%F %R},{name},{cells[n]}"
        for n, time in enumerate(times)
        for name, cells in registers.items()
        if cells[n] is not None
    )
    return [header, *rows]


def in_turns(numbers, idle_by_day=None, idle_by_night=None):
    return {
        "day": [v if 7 <= n % 24 < 22 else idle_by_night for n, v in enumerate(numbers)],
        "night": [idle_by_day if 7 <= n % 24 < 22 else v for n, v in enumerate(numbers)],
        "export": [9] * len(numbers),
    }


@pytest.mark.parametrize("by_day", [None, "", "-", 0])
@pytest.mark.parametrize("by_night", [None, "", 0])
def test_registers_that_take_turns_make_one_series(tmp_path, by_day, by_night):
    series = read(tmp_path, by_register(in_turns(values(48), by_day, by_night)), DEMAND, where=BOTH)
    assert means(series, DAY, 48) == values(48)
    assert "where register is day or night" in series.description


def test_equal_values_of_two_registers_are_added_and_a_copy_of_a_row_is_not(tmp_path):
    rows = by_register({"day": values(24), "night": values(24)})
    series = read(tmp_path, [*rows, rows[5]], DEMAND, where={"register": ["day", "night", "Day"]})
    assert means(series, DAY, 24) == [2 * v for v in values(24)]
    assert "data.csv: times at which rows that `where` lists are added up: 24" in series.notes


def test_lists_for_two_columns_add_each_pair(tmp_path):
    registers = {f"{m},{r}": [k] * 4 for k, (m, r) in enumerate(["aT", "aU", "bT", "bU", "cT"], 1)}
    rows = by_register(registers, "time,meter,register,kW")
    assert read(tmp_path, rows, where={"meter": ["a", "b"], "register": ["T", "U"]}).peak == 10


@pytest.mark.parametrize("lost", [None, ""])
@pytest.mark.parametrize("other", [3, 0])
def test_a_hole_in_a_register_that_is_due_is_a_gap_and_no_smaller_sum(tmp_path, lost, other):
    rows = by_register({"day": [5] * 8 + [lost] * 4 + [5] * 12, "night": [other] * 24})
    series = read(tmp_path, rows, DEMAND, where=BOTH)
    assert means(series, DAY, 8) == [5 + other] * 8
    with pytest.raises(InputError, match="gap with no usable values from 2025-06-16T08:00"):
        means(series, DAY, 24)


def test_an_error_code_does_not_hide_in_a_sum(tmp_path):
    rows = by_register({"day": [5, 65535, 5, 65535] * 6, "night": [3, 3, 3, 65535] * 6})
    series = read(tmp_path, rows, DEMAND, where=BOTH)
    assert means(series, DAY, 24) == [8] * 24
    assert any("65535 at 2025-06-16T01:00+02:00 is dropped" in note for note in series.notes)


def test_a_third_register_runs_beside_two_that_take_turns(tmp_path):
    rows = by_register(in_turns(values(48)))
    series = read(tmp_path, rows, DEMAND, where={"register": ["day", "night", "export"]})
    assert means(series, DAY, 48) == [v + 9 for v in values(48)]


def test_a_listed_value_that_no_row_has_is_refused(tmp_path):
    rows = by_register(in_turns(values(24)))
    with pytest.raises(InputError, match=r"no row has 'nigth' in 'register'.*'day', .*'night'"):
        read(tmp_path, rows, DEMAND, where={"register": ["day", "nigth"]})


def test_registers_on_different_steps_are_not_added(tmp_path):
    hourly = by_register({"day": [1] * 24, "night": [2, None, None, None] * 6}, minutes=15)
    apart = [
        row.replace(",night", ":02,night")
        for row in by_register({"day": [1] * 9, "night": [2] * 9})
    ]
    for rows in hourly, apart:
        with pytest.raises(InputError, match="not on one even step"):
            read(tmp_path, rows, DEMAND, where=BOTH)


def test_prices_may_take_turns_but_are_never_added(tmp_path):
    header = "time,register,EUR/MWh"
    series = read(tmp_path, by_register(in_turns(values(24)), header), PRICE, where=BOTH)
    assert means(series, DAY, 24) == pytest.approx([v / 1000 for v in values(24)])
    for quantity in PRICE, None:
        with pytest.raises(InputError, match="line 2 and line 3 give different values"):
            read(
                tmp_path,
                by_register({"day": [1, 2], "night": [3, 4]}, header),
                quantity,
                where=BOTH,
            )


def counts(energies, first):
    return [first + sum(energies[:n]) for n in range(len(energies) + 1)]


def test_counters_in_rows_are_added(tmp_path):
    turns = in_turns(values(48), 0, 0)
    day, night = counts(turns["day"], 9000), counts(turns["night"], 100)
    rows = by_register({"day": day, "night": night}, "time,register,kWh")
    with pytest.raises(InputError, match="`cumulative`"):
        read(tmp_path, rows, DEMAND, where=BOTH)
    assert means(
        read(tmp_path, rows, DEMAND, where=BOTH, cumulative=True), DAY, 48
    ) == pytest.approx(values(48))
    night[3], night[10], day[20] = 0, None, ""
    rows = by_register({"day": day, "night": night}, "time,register,kWh")
    found = means(read(tmp_path, rows, DEMAND, where=BOTH, cumulative=True), DAY, 48)
    assert found[2:4] == pytest.approx([sum(values(4)[2:]) / 2] * 2)
    assert sum(found) == pytest.approx(sum(values(48)))


@pytest.mark.parametrize("idle", [None, "", 0])
def test_counters_that_are_read_in_turns_are_refused(tmp_path, idle):
    rows = by_register(in_turns(counts(values(71), 9000), idle, idle), "time,register,kWh")
    with pytest.raises(InputError, match="not read at the same times"):
        read(tmp_path, rows, DEMAND, where=BOTH, cumulative=True)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("Import (kWh)", 2),
        ("Import [Wh]", 0.002),
        ("Import (kW)", 1),
        ("Import (W)", 0.001),
        ("kWh delivered", 2),
        ("KWH_DEL", 2),
        ("sensor.house_w", 0.001),
        ("Power in W", 0.001),
        ("consumptionKWh", 2),
        ("1.8.0 kWh", 2),
        ("T1 MWh", 2000),
        ("Tariff 1 kWh", 2),
        ("energy_wh_import", 0.002),
        ("Grid consumption W", 0.001),
        ("Roof 30 kW (Wh)", 0.002),
        # None of these names a unit.
        ("Roof 30 kW", 1),
        ("Store (10 kWh)", 1),
        ("park_2mw", 1),
        ("Cold store at 4 °C", 1),
        ("Tariff of 30 ct/kWh", 1),
        ("Phase W", 1),
        ("GW", 1),
        ("K", 1),
        ("Watts Lane", 1),
    ],
)
@pytest.mark.parametrize("is_chosen", [True, False])
def test_the_name_of_a_register_gives_the_unit(tmp_path, name, factor, is_chosen):
    registers = {name: values(8), **({"Other (kVArh)": [1] * 8} if is_chosen else {})}
    rows = by_register(registers, "time,register,value", 30)
    series = read(tmp_path, rows, DEMAND, where={"register": name} if is_chosen else {})
    assert means(series, DAY, 8, 30) == pytest.approx([factor * v for v in values(8)])


@pytest.mark.parametrize("header", ["Unit", "Eenheid", "Unité", "Unidad", "Enhet", "Yksikkö"])
def test_a_column_of_units_in_any_language_and_only_some_rows(tmp_path, header):
    rows = tidy(["500,W", "600,", ",-", "700,W"], header=f"time,value,{header}", minutes=30)
    assert means(read(tmp_path, rows, DEMAND), DAY, 4, 30) == pytest.approx([0.5, 0.6, 0.6, 0.7])


def test_rows_in_units_of_one_measure_are_each_converted(tmp_path):
    cells = ["a (Wh),500,Wh", "a (Wh),600,Wh", "a (Wh),0.7,kWh", "a (Wh),0.8,kWh"]
    rows = tidy(cells, header="time,register,value,unit", minutes=30)
    for keys in {}, {"unit": "kWh"}, {"where": {"register": "a (Wh)"}}:
        series = read(tmp_path, rows, DEMAND, **keys)
        assert means(series, DAY, 4, 30) == pytest.approx([1, 1.2, 1.4, 1.6])


@pytest.mark.parametrize(
    ("names", "header", "keys", "cause"),
    [
        (["a (kWh)", "b (kW)"], "value", {}, "mixes units"),
        (["a (kWh)", "b (kW)"], "value", {"unit": "kWh"}, "mixes units"),
        (["a (kWh)", "b"], "value", {}, "for only some rows.*`unit`"),
        (["a (kWh)"], "value (kW)", {}, "name different units; set `unit`"),
        (["a (kVArh)"], "value", {}, "reactive power"),
        (["a (kWh)"], "value", {"scale": 2.0}, "a second time; remove `scale`"),
        (["a"], "value (kWh)", {"scale": 2.0}, "a second time; remove `scale`"),
    ],
)
def test_units_in_rows_that_cannot_be_right_are_refused(tmp_path, names, header, keys, cause):
    rows = by_register(dict.fromkeys(names, values(8)), f"time,register,{header}", 30)
    with pytest.raises(InputError, match=cause):
        read(tmp_path, rows, DEMAND, where={"register": names}, **keys)


def test_unit_settles_a_register_that_names_none(tmp_path):
    rows = by_register({"a (kWh)": [1] * 8, "b": [2] * 8}, "time,register,value", 30)
    assert read(tmp_path, rows, DEMAND, where={"register": ["a (kWh)", "b"]}, unit="kWh").peak == 6


def test_a_header_keeps_its_unit_beside_a_column_of_another(tmp_path):
    rows = tidy(["1,kWh,2"] * 8, header="time,usage,unit,demand (kW)", minutes=30)
    assert read(tmp_path, rows, DEMAND, column="demand").peak == 2


def test_where_is_repeated_on_the_command_line(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(by_register(in_turns(values(24)))))
    where = ["--where", "register=day", "--where", "register=night"]
    done = CliRunner().invoke(
        main, ["series", str(tmp_path / "a.csv"), "--timezone", "UTC", *where]
    )
    assert [float(row.split(",")[1]) for row in done.stdout.split()[1:]] == values(24)


def test_set_takes_a_list_and_names_a_wrong_one(write_site, tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(by_register(in_turns(values(24)))))
    path = write_site('[devices.home]\nkind = "load"\ndemand_kw = { file = "a.csv" }')
    key = "devices.home.demand_kw.where.register"
    site = load_site(path, None, [f'{key}=["day", "night"]'])
    assert means(site.owned["home"].series["demand_kw"], DAY, 24) == values(24)
    for wrong in "[]", "1.5", '[["day"]]', "true":
        with pytest.raises(InputError, match=rf'--set {key}: write a text in quotes.*"T2"\]$'):
            load_site(path, None, [f"{key}={wrong}"])


@settings(derandomize=True, max_examples=80, deadline=None)
@given(
    seed=st.integers(0, 999),
    day=st.sampled_from([DAY, "2025-03-29", "2025-10-25"]),
    minutes=st.sampled_from([15, 30, 60]),
    units=st.sampled_from([("kWh", "kWh"), ("kWh", "Wh"), ("W", "W"), ("kW", "W")]),
    unit_is_in_name=st.booleans(),
    idle=st.sampled_from([None, "", "-", "0", "sharing"]),
    order=st.sampled_from(["oldest first", "newest first", "by register"]),
    marks_end=st.booleans(),
    blanks=st.integers(0, 3),
)
def test_any_export_of_two_registers_gives_its_power_or_asks_for_stamps(
    tmp_path_factory, seed, day, minutes, units, unit_is_in_name, idle, order, marks_end, blanks
):
    dice = random.Random(seed)
    count = (48 + {"2025-03-29": -1, "2025-10-25": 1}.get(day, 0)) * 60 // minutes
    starts = moments(day, count, minutes)
    powers = [dice.randint(100, 900) / 100 for _ in starts]
    names = [f"T{n} ({unit})" if unit_is_in_name else f"T{n}" for n, unit in enumerate(units)]
    per_kw = [{"kW": 1, "W": 1000, "kWh": minutes / 60, "Wh": minutes / 0.06}[u] for u in units]
    rows = [(starts[0], n, "") for n in (0, 1) if marks_end and blanks]
    for number, (start, kw) in enumerate(zip(starts, powers, strict=True)):
        stamp, active = later(start, minutes) if marks_end else start, dice.randrange(2)
        if order == "by register" and stamp.hour == 2:
            active = 0  # Only the order of its rows can place the repeated hour.
        for n in 0, 1:
            share = 0.5 if idle == "sharing" else n == active
            cell = f"{kw * share * per_kw[n]:.6f}" if share else idle
            if cell is not None:
                rows.append((stamp, n, "" if number < blanks - 1 else cell))
    if order == "by register":
        rows.sort(key=lambda row: row[1])
    lines = [f"{t:%F %R};{names[n]};{v};{'' if unit_is_in_name else units[n]}" for t, n, v in rows]
    lines = ["time;register;value;unit", *lines[:: -1 if order == "newest first" else 1]]
    folder, keys = tmp_path_factory.getbasetemp(), {"where": {"register": names}}
    # Start stamps whose first value alone is blank look the same as end stamps.
    is_doubtful = marks_end or blanks == 2
    if is_doubtful:
        with pytest.raises(InputError, match="set `stamps`"):
            read(folder, lines, DEMAND, **keys)
        keys["stamps"] = "end" if marks_end else "start"
    series = read(folder, lines, DEMAND, **keys)
    assert means(series, starts[2].isoformat(), count - 2, minutes) == pytest.approx(powers[2:])
