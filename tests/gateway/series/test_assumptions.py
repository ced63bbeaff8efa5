"""What a file leaves unsaid: its unit, and which end of an interval its times mark."""

import pytest
from click.testing import CliRunner

from ems.quantity import Quantity
from gateway.bundled import EXAMPLES
from gateway.cli import main
from gateway.errors import InputError
from gateway.site import load_site
from tests.gateway.series.helper import means, read, tidy, values

DAY = "2025-06-16"
DEMAND = Quantity.DEMAND
QUARTERS = tidy([0.2, 0.3] * 96, minutes=15)


@pytest.mark.parametrize("blank", ["", "-", "n/a"])
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("first", "before", "count", "after"),
    [
        ("2025-06-16T00:00", 1, 96, 0),
        ("2025-06-16T00:00", 1, 95, 0),
        ("2025-06-16T00:00", 1, 40, 0),
        ("2025-06-16T00:00", 1, 90, 6),
        ("2025-06-16T00:00", 5, 92, 0),
        ("2025-06-15T23:00", 5, 96, 0),
        ("2025-06-16T00:15", 2, 94, 0),
        ("2025-06-16T00:15", 0, 96, 1),
        ("2025-06-16T06:00", 1, 32, 0),
        ("2025-06-16T06:00", 1, 32, 2),
    ],
)
def test_blank_rows_do_not_hide_end_stamps(tmp_path, first, before, count, after, blank, way):
    header, *rows = tidy([blank] * before + values(count) + [blank] * after, first, "t,kW", 15)
    with pytest.raises(InputError, match="may be the end of its interval; set `stamps`"):
        read(tmp_path, [header, *rows[::way]], DEMAND)
    series = read(tmp_path, [header, *rows[::way]], DEMAND, stamps="end")
    assert means(series, rows[before][:16], count - 1, 15) == values(count)[1:]


def test_a_zero_in_place_of_the_blank_does_not_hide_them_either(tmp_path):
    with pytest.raises(InputError, match="set `stamps`"):
        read(tmp_path, tidy([0, *values(96)], header="t,kW", minutes=15), DEMAND)


def test_a_date_that_closes_at_0000_after_a_blank_first_row(tmp_path):
    rows = tidy(["", *values(48)], header="t,kW")
    rows[25], rows[49] = f"{DAY}{rows[25][10:]}", f"2025-06-17{rows[49][10:]}"
    assert means(read(tmp_path, rows, DEMAND, stamps="end"), DAY, 48) == values(48)


@pytest.mark.parametrize(
    ("before", "count", "after"), [(0, 96, 1), (0, 90, 6), (3, 93, 0), (25, 56, 15)]
)
def test_whole_days_of_start_stamps_are_read_despite_blank_rows(tmp_path, before, count, after):
    rows = tidy([""] * before + values(count) + [""] * after, header="t,kW", minutes=15)
    series = read(tmp_path, rows, DEMAND)
    assert means(series, rows[1 + before][:16], count, 15) == values(count)
    assert not [note for note in series.notes if "`stamps`" in note]


def test_an_assumed_unit_is_told_with_its_energy_and_its_key(tmp_path):
    (note,) = read(tmp_path, QUARTERS, DEMAND, column="value", scale=100.0).notes
    assert note == (
        "data.csv: no unit is named for column 'value', so kW is assumed, which comes to 600 kWh "
        'a day; set `unit` to "kW" if that is right, or to "kWh" if each value is the energy of '
        "its 15 min: 2,400 kWh a day"
    )


def test_the_assumed_energy_is_that_of_a_whole_sum(tmp_path):
    rows = tidy(["1,2"] * 48, header="t,a,b", minutes=30)
    (note,) = read(tmp_path, rows, DEMAND, column=["a", "b"]).notes
    assert "72 kWh a day" in note and "30 min: 144 kWh a day" in note


@pytest.mark.parametrize(
    ("rows", "quantity", "keys"),
    [
        (QUARTERS, DEMAND, {"unit": "kW"}),
        (QUARTERS, DEMAND, {"unit": "kWh"}),
        (["time,kW", *QUARTERS[1:]], DEMAND, {}),
        (tidy(values(24)), DEMAND, {}),
        (QUARTERS, Quantity.PRICE, {}),
        (QUARTERS, Quantity.TEMPERATURE, {}),
        (["time,Price", *QUARTERS[1:]], None, {}),
    ],
)
def test_nothing_is_said_where_nothing_is_assumed(tmp_path, rows, quantity, keys):
    assert read(tmp_path, rows, quantity, **keys).notes == []


@pytest.mark.parametrize("command", ["check", "plan", "series"])
def test_the_commands_say_it_until_unit_is_given(write_site, tmp_path, command):
    (tmp_path / "a.csv").write_text("\n".join(QUARTERS))
    load = '[devices.home]\nkind = "load"\ndemand_kw = { file = "a.csv" }'
    words = [command, str(write_site(f"[grid]\nbuy_price = 0.1\n{load}")), "--start", DAY]
    cure = ["--set", "devices.home.demand_kw.unit=kWh"]
    if command == "series":
        words, cure = [command, str(tmp_path / "a.csv"), "--timezone", "UTC"], ["--unit", "kWh"]
    before, after = (CliRunner().invoke(main, [*words, *more]) for more in ([], cure))
    assert (before.exit_code, after.exit_code) == (0, 0)
    assert "kW is assumed, which comes to 6 kWh a day" in " ".join(before.output.split())
    assert "assumed" not in after.output


def test_check_says_it_of_a_forecast_too(write_site, tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(QUARTERS))
    path = write_site('[devices.home]\nkind = "load"\ndemand_kw = 1\nforecast = { file = "a.csv" }')
    assert "kW is assumed" in CliRunner().invoke(main, ["check", str(path), "--start", DAY]).output


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_no_example_leaves_a_unit_to_be_assumed(path):
    notes = [note for series in load_site(path).all_series().values() for note in series.notes]
    assert not [note for note in notes if "`unit`" in note]
