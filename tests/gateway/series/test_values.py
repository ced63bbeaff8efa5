"""Encodings, numbers, units, gaps and wild values."""

import gzip
import io
import math
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.quantity import Quantity
from gateway.errors import InputError
from gateway.series import SeriesSpec
from gateway.series.parsing.numbers import read_numbers
from tests.gateway.series.helper import means, moments, read, tidy, values, when, workbook

DAY = "2025-06-16"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    rows = tidy(["1,3", "2,4"], header="time,other,Wärme €")
    series = read(tmp_path, line_end.join(rows).encode(encoding), column="Wärme €")
    assert means(series, DAY, 2) == [3, 4]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-16-le", "Wärme"),
        ("utf-16-be", "Wärme"),
        ("cp1250", "Spotřeba"),
        ("cp1251", "Цена"),
        ("cp1253", "Φορτίο"),
        ("shift_jis", "システムプライスの価格"),
        ("gb18030", "光伏发电功率"),
        ("cp949", "전력사용량"),
        ("big5", "太陽能發電功率"),
    ],
)
def test_another_code_page_is_read_once_it_is_named(tmp_path, encoding, name):
    data = "\r\n".join(tidy(["1,3", "2,4"], header=f"time,other,{name}")).encode(encoding)
    with pytest.raises(InputError, match=r"data.csv.*set `encoding`"):
        read(tmp_path, data, column=name)
    assert means(read(tmp_path, data, column=name, encoding=encoding), DAY, 2) == [3, 4]


def test_an_accent_far_down_a_file_settles_its_encoding(tmp_path):
    kinds = ["1,plain"] * 15_000 + ["2,Zähler"] * 2
    rows = tidy(kinds, "2025-06-16", "time,value,kind", minutes=1)
    assert read(tmp_path, "\n".join(rows).encode("cp1252"), where={"kind": "Zähler"}).peak == 2


def test_bytes_that_are_not_in_the_encoding_are_refused_with_their_line(tmp_path):
    data = "\n".join(tidy(["1,a", "2,ä", "3,a"], header="time,value,kind")).encode("cp1252")
    with pytest.raises(InputError, match=r"data.csv: line 3 is not utf-8 text; set `encoding`"):
        read(tmp_path, data, encoding="utf-8")


@pytest.mark.parametrize("name", ["ansi code", "", "hex", "a\0"])
def test_an_unknown_encoding_is_refused(name):
    with pytest.raises(ValueError, match=r'is not an encoding; write one such as "cp1250"'):
        SeriesSpec(file="data.csv", encoding=name)


def test_packed_downloads(tmp_path):
    text, packed = "\n".join(tidy([1, 2])).encode(), io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("prices.csv", text)
    for content in (gzip.compress(text), packed.getvalue()):
        assert means(read(tmp_path, content), DAY, 2) == [1, 2]


def test_workbook(tmp_path):
    numbers = [1.234 + n for n in range(26)]
    rows = [
        ["Report"],
        [],
        ["Time", "Power"],
        ["", "W"],
        *zip(moments(DAY, 26), numbers, strict=True),
    ]
    sheets = {"About": [["Made by", "a logger"]], "Data": [*rows, ["Total", 99]]}
    series = read(tmp_path, workbook(tmp_path / "a.xlsx", sheets), Quantity.DEMAND)
    assert means(series, DAY, 26) == pytest.approx([n / 1000 for n in numbers])
    assert series.notes == ["data.csv: row 31 has no time and is left out: 'Total | 99'"]
    both = workbook(tmp_path / "a.xlsx", {"A": rows, "B": rows[:6]})
    with pytest.raises(InputError, match=r"`sheet`.*'A', 'B'"):
        read(tmp_path, both)
    assert read(tmp_path, both, sheet="b").peak == pytest.approx(2.234)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'.", "\u202f,", "_.", "_,"]),
    st.sampled_from(["-{}", "−{}", "({})", "{}-", "-${}", "€ -{}"]),
)
def test_numbers_in_any_spelling(cents, marks, negative):
    spelling = str.maketrans({",": marks[0].strip("_"), ".": marks[1]})
    sizes = [f"{abs(n) / 100:,.2f}".translate(spelling) for n in cents]
    cells = [negative.format(s) if n < 0 else s for n, s in zip(cents, sizes, strict=True)]
    assert read_numbers(cells, marks[1]).values.tolist() == [n / 100 for n in cents]


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1,234", "0,567"], [1.234, 0.567]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "2.5"], [1.234, 2.5]),
        (["987", "1.230"], [987, 1230]),
        (["1,5E+01", "2"], [15, 2]),
    ],
)
def test_one_cell_settles_the_decimal_mark(tmp_path, cells, wanted):
    rows = [row.replace(",", ";", 1) for row in tidy(cells)]
    assert means(read(tmp_path, rows), DAY, 2) == wanted


@pytest.mark.parametrize(
    ("header", "quantity", "keys", "wanted"),
    [
        ("Price [€/MWh]", Quantity.PRICE, {}, 0.05),
        ("LBMP ($/MWHr)", Quantity.PRICE, {}, 0.05),
        ("price_eur_mwh", Quantity.PRICE, {}, 0.05),
        ("PriceEurPerMWh", Quantity.PRICE, {}, 0.05),
        ("Preis in ct/kWh", Quantity.PRICE, {}, 0.5),
        ("Unit rate (p/kWh)", Quantity.PRICE, {}, 0.5),
        ("Pris (öre/kWh)", Quantity.PRICE, {}, 0.5),
        ("MW", Quantity.PRICE, {"unit": "USD/MWh"}, 0.05),
        ("Price [€/MWh]", None, {}, 50),
        ("ac_power_w", Quantity.SOLAR, {}, 0.05),
        ("Roof 30 kW", Quantity.SOLAR, {}, 50),
        ("Roof 3 MW (W)", Quantity.SOLAR, {}, 0.05),
        ("inverter_1_W", Quantity.SOLAR, {}, 0.05),
        ("GHI (W/m²)", Quantity.SOLAR, {"scale": 2.0}, 100),
        ("Load (MW)", Quantity.DEMAND, {}, 50000),
        ("ConsumptionkWh", Quantity.DEMAND, {}, 200),
        ("EnergyWh", Quantity.DEMAND, {}, 0.2),
        ("load_kWh", Quantity.DEMAND, {}, 200),
        ("LoadKWh", Quantity.DEMAND, {}, 200),
        ("value", Quantity.DEMAND, {"unit": "kWh", "stamps": "end"}, 200),
        ("Temp (°F)", Quantity.TEMPERATURE, {}, 10),
    ],
)
def test_units(tmp_path, header, quantity, keys, wanted):
    series = read(tmp_path, tidy([50] * 8, header=f"t,{header}", minutes=15), quantity, **keys)
    assert means(series, DAY, 1) == pytest.approx([wanted])


@pytest.mark.parametrize(
    ("header", "quantity", "keys", "cause"),
    [
        ("MW", Quantity.PRICE, {}, "unit of power.*`unit`"),
        ("v", Quantity.DEMAND, {"unit": "EUR/MWh"}, "no unit of a demand series"),
        ("v", Quantity.PRICE, {"unit": "bananas"}, "no unit"),
        ("EUR/MWh", Quantity.PRICE, {"scale": 0.001}, "a second time"),
        ("v", Quantity.TEMPERATURE, {}, "290 °C.*`unit`"),
        ("v", Quantity.DEMAND, {"scale": -1.0}, "negative.*`scale`"),
    ],
)
def test_a_unit_or_sign_that_cannot_be_is_refused(tmp_path, header, quantity, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, tidy([290] * 8, header=f"t,{header}"), quantity, **keys)


def test_a_header_block_gives_the_unit_and_the_order_of_a_date(tmp_path):
    rows = ["Meter;Kind;From;Unit", "123;Load;16/06/2025;W", "Time (DD/MM/YYYY);Power"]
    rows += ["01/02/2025 00:00;300", "01/02/2025 01:00;400"]
    series = read(tmp_path, rows, Quantity.DEMAND, column="Power")
    assert means(series, "2025-02-01", 2) == [0.3, 0.4]


def test_a_meters_count_is_not_taken_for_energy_per_row(tmp_path):
    counts = [9000 + sum(values(n)) for n in range(49)]
    rows = tidy([*counts[:40], 0, *counts[41:]], header="t,kWh")
    with pytest.raises(InputError, match="`cumulative`"):
        read(tmp_path, rows, Quantity.DEMAND)
    series = read(tmp_path, rows, Quantity.DEMAND, cumulative=True)
    assert means(series, DAY, 39) == pytest.approx(values(39))
    assert series.peak == max(values(48))


@pytest.mark.parametrize("quantity", [None, Quantity.DEMAND, Quantity.PRICE])
@pytest.mark.parametrize(
    "cell", ["", "NaN", "n/e", "#DIV/0!", "inf", "about 5", "-9999", "65535", "-1000000", "3.4e38"]
)
def test_a_bad_value_is_filled_and_reported(tmp_path, cell, quantity):
    numbers = values(30)
    series = read(tmp_path, tidy([*numbers[:9], cell, *numbers[10:]]), quantity)
    assert means(series, f"{DAY}T08:00", 3) == [numbers[8], numbers[8], numbers[10]]
    said = series.notes_between(when(f"{DAY}T09:00"), when(f"{DAY}T10:00"))
    assert any("1 h from 2025-06-16T09:00+02:00: filled" in note for note in said)
    assert not any("filled" in note for note in series.notes_between(0, when(f"{DAY}T09:00")))


def test_a_spike_is_dropped_from_a_power_and_kept_in_a_price(tmp_path):
    rows = tidy([*values(20), 4321, *values(20)])
    assert read(tmp_path, rows, Quantity.DEMAND).peak == max(values(20))
    assert read(tmp_path, rows, Quantity.DEMAND, valid_range=[0.0, 5000.0]).peak == 4321
    prices = read(tmp_path, rows, Quantity.PRICE, unit="EUR/MWh")
    assert prices.peak == pytest.approx(4.321)
    assert "line 22: 4321 is far" in prices.notes[0]


def test_a_large_load_that_seldom_runs_is_kept(tmp_path):
    rows = tidy([0.01] * 300 + [11.0, 11.1, 10.9] + [0.01] * 300)
    assert read(tmp_path, rows, Quantity.DEMAND).peak == 11.1


@pytest.mark.parametrize("blank_rows", [False, True])
def test_a_long_gap_never_reaches_a_plan_unannounced(tmp_path, blank_rows):
    rows = tidy(values(72))
    rows[31:36] = [row[:17] for row in rows[31:36]] if blank_rows else []
    series = read(tmp_path, rows)
    assert means(series, DAY, 30) == values(30)
    with pytest.raises(InputError, match=r"06-17T06:00\+02:00 to 2025-06-17T11:00.*`max_gap`"):
        means(series, DAY, 31)
    assert means(read(tmp_path, rows, max_gap="5h"), "2025-06-17T10:00", 1) == [values(30)[-1]]


def sunny(days):
    return [round(max(9 * math.sin((n % 24 - 6) / 12 * math.pi), 0), 1) for n in range(24 * days)]


@pytest.mark.parametrize("quantity", [None, Quantity.SOLAR])
def test_missing_nights_of_pv_are_zero_and_a_missing_day_is_not(tmp_path, quantity):
    rows = [row for n, row in enumerate(tidy(sunny(5))[1:]) if 6 <= n % 24 <= 18 and n // 24 != 3]
    series = read(tmp_path, rows, quantity)
    assert means(series, DAY, 66) == sunny(3)[:66]
    with pytest.raises(InputError, match="gap"):
        means(series, "2025-06-19T12:00", 1)


def test_missing_nights_of_a_load_are_not_zero(tmp_path):
    rows = [row for n, row in enumerate(tidy(sunny(2))[1:]) if 6 <= n % 24 <= 18]
    with pytest.raises(InputError, match="gap"):
        means(read(tmp_path, rows, Quantity.DEMAND), f"{DAY}T12:00", 24)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_an_inverters_draw_at_night_is_zero_power(tmp_path, sign):
    rows = tidy([sign * (value or -0.04) for value in sunny(2)])
    assert means(read(tmp_path, rows, Quantity.SOLAR, scale=sign), DAY, 48) == sunny(2)


def test_overlapping_exports_count_once(tmp_path):
    rows = tidy(values(9))
    series = read(tmp_path, [*rows[:7], "Subtotal,123", rows[0], *rows[5:], "Sum 2025,999"])
    assert means(series, DAY, 9) == values(9)
    assert len(series.notes) == 3


def test_prices_not_yet_published_are_outside_the_span(tmp_path):
    assert read(tmp_path, tidy([*values(24), *["-"] * 24])).span[1] == when("2025-06-17")
