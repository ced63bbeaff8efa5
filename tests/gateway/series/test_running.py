"""A series under a running gateway, and the command that shows one."""

import numpy as np
import pytest
from click.testing import CliRunner

from ems.quantity import Quantity
from gateway.cli import main
from gateway.errors import InputError
from gateway.series import SeriesSpec, open_series
from gateway.series.parsing import cache
from tests.gateway.series.helper import BERLIN, means, read, tidy, values, when

DAY = "2025-06-16"


def replace(folder, rows, end="\n"):
    (folder / "new").write_text("\n".join(rows) + end)
    (folder / "new").replace(folder / "data.csv")


def test_a_step_takes_the_time_weighted_mean(tmp_path):
    series = read(tmp_path, tidy([10, 40, 20]), scale=2.0)
    assert means(series, f"{DAY}T00:40", 2) == pytest.approx([60, 160 / 3])
    with pytest.raises(InputError, match=r"covers 2025-06-16T00:00\+02:00 to 2025-06-16T03:00"):
        means(series, DAY, 4)


def test_a_files_past_keeps_its_notes_and_refuses_its_future(tmp_path):
    past = read(tmp_path, tidy([10, "", 20, 30])).known_at(when(f"{DAY}T03:00"))
    assert (means(past, DAY, 3), past.peak) == ([10, 10, 20], 20)
    assert "filled" in past.notes[0]
    with pytest.raises(InputError, match="covers"):
        means(past, DAY, 4)


def test_a_new_file_is_taken_up_and_leaves_the_rest_of_today(tmp_path):
    series = read(tmp_path, tidy(values(24)))
    assert not series.refresh()
    replace(tmp_path, tidy([7] * 24, "2025-06-17"))
    assert series.refresh()
    assert means(series, DAY, 48) == values(24) + [7] * 24


@pytest.mark.parametrize(
    ("rows", "end"),
    [
        ([], ""),
        (["<!DOCTYPE html>"], "\n"),
        (tidy(values(12)), "\n"),
        (tidy([5] * 12), ""),
        (None, ""),
    ],
)
def test_a_broken_replacement_leaves_the_last_good_file(tmp_path, rows, end):
    series = read(tmp_path, tidy(values(24)))
    (tmp_path / "data.csv").unlink() if rows is None else replace(tmp_path, rows, end)
    assert not series.refresh()
    assert "last good file" in series.problem
    assert means(series, DAY, 24) == values(24)
    replace(tmp_path, tidy([7] * 24))
    assert (series.refresh(), series.problem, series.peak) == (True, None, 7)


def test_past_its_end_the_last_day_repeats_by_the_clock(tmp_path):
    series = read(tmp_path, tidy(values(24), "2025-10-25"))
    found, note = series.means_extended(when("2025-10-26") + 3600.0 * np.arange(26))
    assert found.tolist() == values(24)[:3] + values(24)[2:]
    assert "last day is repeated" in note
    assert series.at(when("2026-01-05T07:30")) == values(24)[7]


def test_a_repeated_day_follows_the_steps_asked_for_and_a_new_file(tmp_path):
    series, edges = read(tmp_path, tidy(range(24))), when("2025-06-20") + 3600.0 * np.arange(5)
    assert series.means_extended(edges)[0].tolist() == [0, 1, 2, 3]
    assert series.means_extended(edges + 3600)[0].tolist() == [1, 2, 3, 4]
    assert series.means_extended(edges[::2])[0].tolist() == [0.5, 2.5]
    replace(tmp_path, tidy([7] * 24, "2025-06-17"))
    assert series.refresh()
    assert series.means_extended(edges[::2])[0].tolist() == [7, 7]


@pytest.mark.parametrize("settled_ns", [0, 10**18])
def test_the_series_of_one_file_share_one_parse(tmp_path, monkeypatch, settled_ns):
    monkeypatch.setattr(cache, "_SETTLED_NS", settled_ns)
    read(tmp_path, tidy(["1,3", "2,4"], header="t,a,b"), column="a")
    parsed = cache.table_in(tmp_path / "data.csv", None, None)
    other = open_series(SeriesSpec(file="data.csv", column="b"), None, tmp_path, BERLIN, "")
    assert other.peak == 4 and cache.table_in(tmp_path / "data.csv", None, None) is parsed
    assert read(tmp_path, tidy(["1,3", "2,55"], header="t,a,b"), column="b").peak == 55


@pytest.mark.parametrize("spec", [-1.0, float("nan"), SeriesSpec(file="."), SeriesSpec(file="no")])
def test_a_refusal_names_the_key(tmp_path, spec):
    with pytest.raises(InputError, match=r"^devices\.pv\.available_kw: "):
        open_series(spec, Quantity.SOLAR, tmp_path, BERLIN, "devices.pv.available_kw")


def show(folder, *options):
    replace(folder, tidy([1, "", 2.5, 4], header="time,Price (EUR/MWh)"))
    arguments = ["series", str(folder / "data.csv"), "--timezone", "Europe/Berlin", *options]
    return CliRunner().invoke(main, arguments)


def test_the_command_prints_values_and_says_the_rest_apart(tmp_path):
    result = show(tmp_path, "--start", DAY, "--step", "2h", "--steps", "2")
    assert result.stdout == f"time,value\n{DAY}T00:00:00+02:00,1\n{DAY}T02:00:00+02:00,3.25\n"
    assert "4 rows of 1 h" in result.stderr
    assert "filled with the value before" in result.stderr
    assert len(show(tmp_path).stdout.splitlines()) == 5


@pytest.mark.parametrize(
    "options",
    [
        ["--timezone", "Mars"],
        ["--where", "x"],
        ["--step", "0s"],
        ["--start", "noon"],
        ["--start", "2024-01-01"],
        ["--max-gap", "2"],
        ["--valid-range", "5", "1"],
        ["--steps", "999999", "--step", "3000d"],
    ],
)
def test_a_bad_option_is_named(tmp_path, options):
    result = show(tmp_path, *options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert options[0] in result.stderr
