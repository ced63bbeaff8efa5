"""Exports that say their unit, their zone or their shape in a roundabout way."""

from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.quantity import Quantity
from gateway.errors import InputError
from gateway.series.parsing import column_loading, shapes, table
from tests.gateway.series.helper import later, means, moments, read, tidy, values, when

DAY = "2025-06-16"
PRICE, DEMAND, SOLAR = Quantity.PRICE, Quantity.DEMAND, Quantity.SOLAR


def with_remark(remark, place, header="time,P,Q"):
    rows = tidy([f"{v},{v}" for v in values(8)], header=header, minutes=30)
    return (
        [*remark.split("\n"), "", *rows] if place == "title" else [*rows, "", *remark.split("\n")]
    )


@pytest.mark.parametrize("place", ["title", "footer"])
@pytest.mark.parametrize(
    ("remark", "quantity", "factor"),
    [
        ("Elspot Prices in EUR/MWh", PRICE, 0.001),
        ("Day-ahead prices 2025 (€/MWh)", PRICE, 0.001),
        ("Spot prices 2025 EUR/MWh", PRICE, 0.001),
        ("All prices are in cents per kWh, incl. VAT", PRICE, 0.01),
        ("# Preise in ct / kWh", PRICE, 0.01),
        ("Prices in EUR/MWh and volumes in MWh", PRICE, 0.001),
        ("Prices in EUR/MWh and volumes in MWh", DEMAND, 2000),
        ("All values in W", DEMAND, 0.001),
        ("Values are given in watts.", DEMAND, 0.001),
        ("Lastgang [MW]", DEMAND, 1000),
        ("Verbrauch in kWh 01.06.2025 - 30.06.2025", DEMAND, 2),
        ("Alle Werte in Kilowattstunden", DEMAND, 2),
        ("Consumption (Wh)", DEMAND, 0.002),
        ("Unit: W", DEMAND, 0.001),
        ("Units,Wh", DEMAND, 0.002),
        ("Measured values,W", DEMAND, 0.001),
        ("Q: energy (kWh)\nP: system power (W)", DEMAND, 0.001),
        ("P = active power, in MW\nQ = something else", DEMAND, 1000),
        ("P,W\nQ,kWh", DEMAND, 0.001),
        ("P in W and Q in kWh", DEMAND, 0.001),
        # None of these is the column's unit.
        ("Q: energy (Wh)", DEMAND, 1),
        ("All values in W\nP: irradiance (W/m2)", DEMAND, 1),
        ("Inverter of 5000 W", DEMAND, 1),
        ("A 2000 MW plant", DEMAND, 1),
        ("Rated power (W): 5000", DEMAND, 1),
        ("Total (kWh),123.4", DEMAND, 1),
        ("Peak power (kWp)", DEMAND, 1),
        ("At 12 W Main Street, Building W", DEMAND, 1),
        ("Tariff: 30 ct/kWh", PRICE, 1),
        ("Tariff: $30/MWh", PRICE, 1),
        ("Prices in EUR/MWh", DEMAND, 1),
    ],
)
def test_a_remark_gives_the_unit(tmp_path, remark, place, quantity, factor):
    series = read(tmp_path, with_remark(remark, place), quantity, column="P")
    assert means(series, DAY, 8, 30) == pytest.approx([factor * v for v in values(8)])


def test_the_header_and_the_site_file_overrule_a_remark(tmp_path):
    rows = with_remark("All values in W", "title", "time,P (kW),Q")
    assert read(tmp_path, rows, DEMAND, column="P").peak == max(values(8))
    assert read(tmp_path, rows, DEMAND, column="Q", unit="kW").peak == max(values(8))


def test_remarks_that_disagree_are_not_guessed(tmp_path):
    rows = with_remark("Energy in kWh\nPower in W", "footer")
    with pytest.raises(InputError, match=r"'Energy in kWh' and 'Power in W'; set `unit`"):
        read(tmp_path, rows, DEMAND, column="P")


@pytest.mark.parametrize(
    ("remark", "quantity", "scale"),
    [("In EUR/MWh", PRICE, 0.001), ("In EUR/MWh", PRICE, 0.00125), ("In kWh", DEMAND, 2.0)],
)
def test_a_scale_that_would_convert_a_remarks_unit_again_is_refused(
    tmp_path, remark, quantity, scale
):
    rows = with_remark(remark, "title")
    with pytest.raises(InputError, match=r"a second time; remove `scale`, or state the `unit`"):
        read(tmp_path, rows, quantity, column="P", scale=scale)
    plain = read(tmp_path, rows, quantity, column="P").peak
    assert plain == pytest.approx((0.001 if quantity == PRICE else 2) * max(values(8)))
    meant = read(tmp_path, rows, quantity, column="P", scale=scale, unit=remark[3:])
    assert meant.peak == pytest.approx(scale * plain)


def test_reactive_power_is_no_demand(tmp_path):
    with pytest.raises(InputError, match="reactive power"):
        read(tmp_path, tidy(values(4), header="time,Q (kVArh)"), DEMAND)


@pytest.mark.parametrize(
    ("header", "form", "footer"),
    [
        ("time,P,T2m", "%Y%m%d:%H%M", ["P: PV system power (W)", "T2m: air (degree Celsius)"]),
        ("TIME,P,T2m", "%Y%m%d:%H%M", []),
        ("time,P,T2m", "%F %R", ["PVGIS (c) a research centre"]),
        ("t,P,T2m", "%F %R", ["P: power (W)", "t: time stamp (UTC)"]),
        ("t,P (W),T2m", "%F %R", ["All times are UTC"]),
        ("t,P (W),T2m", "%F %R", ["Time zone: GMT"]),
    ],
)
def test_utc_and_watts_that_no_header_names(tmp_path, header, form, footer):
    times = [t.astimezone(UTC) for t in moments(f"{DAY}T08:10", 9)]
    rows = [f"{t:{form}},{100 * v},14" for t, v in zip(times, values(9), strict=True)]
    series = read(tmp_path, [header, *rows, "", *footer], SOLAR, column="P")
    assert means(series, f"{DAY}T08:10", 9) == pytest.approx([v / 10 for v in values(9)])


def test_the_time_of_an_export_is_not_the_zone_of_its_rows(tmp_path):
    rows = ["Export time: 2025-06-20 10:00 UTC", "", *tidy(values(4))]
    assert read(tmp_path, rows).span[0] == when(DAY)


@pytest.mark.parametrize(
    ("first", "count", "minutes"),
    [("00:15", 56, 15), ("00:15", 96, 15), ("00:30", 21, 30), ("01:00", 14, 60), ("06:15", 32, 15)],
)
def test_times_that_may_be_ends_are_not_guessed(tmp_path, first, count, minutes):
    rows, start = tidy(values(count), f"{DAY}T{first}", minutes=minutes), when(f"{DAY}T{first}")
    with pytest.raises(InputError, match="may be the end of its interval; set `stamps`"):
        read(tmp_path, rows, DEMAND)
    assert read(tmp_path, rows, DEMAND, stamps="start").span[0] == start
    assert read(tmp_path, rows, DEMAND, stamps="end").span[0] == start - 60 * minutes
    said = ["Each time stamp marks the end of its interval", "", *rows]
    assert read(tmp_path, said, DEMAND).span[0] == start - 60 * minutes
    assert read(tmp_path, ["start,kW", *rows[1:]], DEMAND).span[0] == start


def test_what_only_looks_like_ends_is_read(tmp_path):
    utc_day = [f"{t.astimezone(UTC):%FT%RZ},{t.hour}" for t in moments("2025-01-16T01:00", 24)]
    assert read(tmp_path, utc_day, DEMAND, cumulative=False).notes == []
    rolling = read(tmp_path, tidy(values(96), f"{DAY}T06:15", minutes=15), DEMAND)
    (tmp_path / "data.csv").write_text("\n".join(tidy(values(96), "2025-06-17T00:15", minutes=15)))
    assert rolling.refresh() and rolling.span[1] == when("2025-06-18T00:15")
    finnish_prices = read(tmp_path, tidy(values(24), f"{DAY}T01:00"), PRICE, unit="EUR/MWh")
    assert "`stamps`" in finnish_prices.notes[0]


@pytest.mark.parametrize(
    ("wanted", "other", "own"),
    [
        ("A+", "A- [kWh]", "A+ [kWh]"),
        ("A-", "A+ [kWh]", "A− [kWh]"),
        ("A-", "A + (kWh)", "A - (kWh)"),
        ("+A", "-A", "+A (kWh)"),
        ("P+", "Price", "P+_kW"),
        ("Energy A+", "Energy A-", "energy_A+"),
        ("T1", "T10", "T1 kWh"),
        ("1.8.0", "18.0", "1.8.0 (kWh)"),
        ("Meter 1", "Meter 12", "Meter 1 15min"),
        ("day ahead", "daily", "Day-ahead price"),
    ],
)
def test_a_column_is_not_taken_for_its_look_alike(tmp_path, wanted, other, own):
    with pytest.raises(InputError, match="has no column"):
        read(tmp_path, tidy([1, 2], header=f"time,{other}"), column=wanted)
    assert (
        read(tmp_path, tidy(["1,3", "2,4"], header=f"time,{other},{own}"), column=wanted).peak == 4
    )


def counted(energies, first=9000):
    return [round(first + sum(energies[:n]), 3) for n in range(len(energies) + 1)]


SUNNY_DAY = [0] * 8 + [1, 2, 4, 5, 5, 4, 2, 1] + [0] * 7


@pytest.mark.parametrize(
    "counts",
    [counted(values(48)), counted(values(48), 0), counted(values(7)), counted(SUNNY_DAY, 0) * 4],
)
def test_a_counter_with_no_unit_is_not_taken_for_power(tmp_path, counts):
    with pytest.raises(InputError, match="`cumulative` to true and `unit`"):
        read(tmp_path, tidy(counts), DEMAND)
    series = read(tmp_path, tidy(counts), DEMAND, cumulative=True, unit="kWh")
    assert means(series, DAY, 7) == pytest.approx([counts[n + 1] - counts[n] for n in range(7)])
    assert read(tmp_path, tidy(counts), DEMAND, cumulative=False).peak == max(counts)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.dictionaries(st.integers(1, 47), st.sampled_from([None, "", "unavailable", "0"])))
def test_a_counter_keeps_its_energy_through_any_gaps(tmp_path_factory, faults):
    rows = tidy(counted(values(48)), header="time,kWh")
    for index, cell in faults.items():
        rows[index + 1] = "" if cell is None else f"{rows[index + 1][:16]},{cell}"
    series = read(tmp_path_factory.getbasetemp(), rows, DEMAND, cumulative=True)
    assert sum(means(series, DAY, 48)) == pytest.approx(sum(values(48)))
    for hour in set(range(48)) - set(faults) - {index - 1 for index in faults}:
        assert series.at(when(DAY) + 3600 * hour) == pytest.approx(values(48)[hour])


def test_a_counters_gap_is_told_of_and_a_given_max_gap_holds(tmp_path):
    rows = tidy(counted(values(24)), header="time,kWh")
    del rows[6:11]
    series = read(tmp_path, rows, DEMAND, cumulative=True)
    assert means(series, f"{DAY}T04:00", 6) == pytest.approx([sum(values(10)[4:]) / 6] * 6)
    assert "no readings for 6 h from 2025-06-16T04:00" in series.notes[0]
    with pytest.raises(InputError, match="gap"):
        means(read(tmp_path, rows, DEMAND, cumulative=True, max_gap="3h"), DAY, 24)


def test_a_new_meter_is_no_power(tmp_path):
    for second in counted(values(12), 0), counted(values(12), 5e6):
        rows = tidy(counted(values(12)) + second, header="time,kWh")
        assert read(tmp_path, rows, DEMAND, cumulative=True).peak == pytest.approx(max(values(12)))


@pytest.mark.parametrize("idle", [0, ""])
def test_tariff_registers_are_summed(tmp_path, idle):
    cells = [f"{v},{idle}" if n < 7 else f"{idle},{1000 * v}" for n, v in enumerate(values(24))]
    series = read(tmp_path, tidy(cells, header="t,HT (kWh),NT (Wh)"), DEMAND, column=["HT", 3])
    assert means(series, DAY, 24) == pytest.approx(values(24))
    assert "'HT (kWh)' plus 'NT (Wh)'" in series.description


def test_counters_are_summed_each_with_its_own_gaps(tmp_path):
    one, other = counted([2] * 24), counted(values(24), 300)
    one[5] = ""
    rows = tidy([f"{a},{b}" for a, b in zip(one, other, strict=True)], header="t,T1 kWh,T2 kWh")
    series = read(tmp_path, rows, DEMAND, column=["T1", "T2"], cumulative=True)
    assert means(series, DAY, 24) == pytest.approx([2 + v for v in values(24)])


def test_a_gap_in_one_column_is_a_gap_in_the_sum(tmp_path):
    rows = tidy([f"5,{'' if 8 <= n < 12 else 3}" for n in range(24)], header="t,a,b")
    with pytest.raises(InputError, match="gap"):
        means(read(tmp_path, rows, column=["a", "b"]), DAY, 24)


@pytest.mark.parametrize(
    ("column", "cause"), [(["a", 2], "twice"), (["a", "b"], "do not name one unit")]
)
def test_a_sum_that_cannot_be_right_is_refused(tmp_path, column, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, tidy(["1,2"] * 4, header="t,a (W),b"), DEMAND, column=column)


BLOCKS = {
    "in the values' header": ("", "Energy {0} time period,Usage {0}(kilowatt-hours),Quality"),
    "in the times' header": ("", "Energy {0} time period,Usage(kilowatt-hours),Quality"),
    "in the title": ("{0}", "Time period,Usage (kWh),Quality"),
}


@pytest.mark.parametrize(
    "days", [("2025-06-16", 24, 24), ("2025-03-29", 24, 23), ("2025-10-25", 24, 25)]
)
@pytest.mark.parametrize("channel_is", BLOCKS)
def test_blocks_of_two_channels(tmp_path, channel_is, days):
    (title, header), (start, *lengths) = BLOCKS[channel_is], days
    hours = list(zip(moments(start, sum(lengths)), values(sum(lengths)), strict=True))
    rows = ["Energy Usage Information"]
    for day in hours[:24], hours[24:]:
        for channel, factor in ("Delivered", 1), ("Received", 2):
            rows += ["", f'"Data for period starting: {day[0][0]:%F %T}  for {len(day)} hours"']
            rows += filter(None, [title.format(channel), header.format(channel)])
            rows += [f'"{t:%F %T} to {later(t):%F %T}","{factor * v}",""' for t, v in day]
    keys = {"column": "Usage Received"}
    if channel_is != "in the values' header":
        with pytest.raises(InputError, match=r"`where`.*'block' \('.*Delivered.*', '.*Received"):
            read(tmp_path, rows, DEMAND, column="Usage")
        label = "Received" if title else "Energy Received time period"
        keys = {"column": "Usage", "where": {"block": label}}
    series = read(tmp_path, rows, DEMAND, **keys)
    assert means(series, start, len(hours)) == pytest.approx([2 * v for _, v in hours])
    assert series.notes == []


def test_blocks_between_commas_have_decimal_points(tmp_path):
    rows = ["time,a", "16/06/2025 00:00,1.234", "16/06/2025 01:00,2.345"]
    rows += ["time,b", "16/06/2025 00:00,3.456", "16/06/2025 01:00,4.567"]
    assert means(read(tmp_path, rows, column="b"), DAY, 2) == [3.456, 4.567]


def test_a_column_of_text_in_blocks_of_whole_days_is_refused(tmp_path):
    header, day = ",".join(f"HE {hour + 1}" for hour in range(24)), ",".join(["1"] * 24)
    rows = [f"Date,Meter,{header}", f"{DAY},A,{day}", "Next day", f"Date,Meter,{header}"]
    with pytest.raises(InputError, match="not a number"):
        read(tmp_path, [*rows, f"2025-06-17,A,{day}"], column="Meter")


def test_a_second_table_is_read_by_its_own_header(tmp_path):
    rows = tidy([f"{v},0" for v in values(6)], header="time,a,b")
    rows += ["b,time,a", *(f"0,{t:%F %R},7" for t in moments(f"{DAY}T06:00", 3))]
    assert means(read(tmp_path, rows, column="a"), DAY, 9) == [*values(6), 7, 7, 7]


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("header", ["time,v", "time (CET),v"])
def test_the_first_summer_hour_written_by_the_old_clock(tmp_path, header, minutes):
    count = 71 * 60 // minutes
    rows = tidy(values(count), "2025-03-29", header, minutes)
    series = read(tmp_path, [row.replace("03-30 03:", "03-30 02:") for row in rows])
    assert means(series, "2025-03-29", count, minutes) == pytest.approx(values(count))


def nem12(minutes=30, unit="kWh", meter="NAAA000001", suffix="E1", factor=1):
    count = 1440 // minutes
    numbers = [str(factor * v) for v in values(2 * count)]
    days = zip(("20250113", "20250114"), (numbers[:count], numbers[count:]), strict=True)
    records = [f"300,{day},{','.join(part)},A,,,20250115040000," for day, part in days]
    return [f"200,{meter},E1B1,1,{suffix},N1,000001,{unit},{minutes},", *records]


@pytest.mark.parametrize("head", [["100,NEM12,202501170600,MDP,RET"], []])
@pytest.mark.parametrize(("minutes", "unit", "factor"), [(30, "kWh", 2), (5, "WH", 0.012)])
def test_nem12_is_on_the_markets_clock(tmp_path, head, minutes, unit, factor):
    rows = [
        *head,
        *nem12(minutes, unit),
        "500,O,S1,20250115,",
        *nem12(suffix="B1", factor=3),
        "900",
    ]
    series = read(tmp_path, rows, DEMAND, ZoneInfo("Australia/Sydney"), column="E1")
    wanted = [factor * v for v in values(2880 // minutes)]
    assert means(series, "2025-01-13T00:00+10:00", len(wanted), minutes) == pytest.approx(wanted)


def test_nem12_with_several_meters_channels_and_qualities(tmp_path):
    start, both = "2025-01-13T00:00+10:00", [*nem12(), *nem12(suffix="E2", factor=2)]
    summed = read(tmp_path, both, DEMAND, column=["E1", "E2"])
    assert means(summed, start, 96, 30) == pytest.approx([6 * v for v in values(96)])
    meters = [*nem12(), *nem12(meter="6001234567", factor=2)]
    with pytest.raises(InputError, match=r"`where`.*'NMI'"):
        read(tmp_path, meters, DEMAND, column="E1")
    assert read(tmp_path, meters, DEMAND, where={"NMI": 6001234567}).peak == 4 * max(values(96))
    with pytest.raises(InputError, match="reactive"):
        read(tmp_path, nem12(unit="kVArh", suffix="Q1"), DEMAND)
    channel, first, second = nem12()
    unread = [channel, first.replace(",A,", ",V,"), "400,1,10,A,,", "400,11,20,N,,", second]
    with pytest.raises(InputError, match=r"gap with no usable values from 2025-01-12T20:00\+01"):
        means(read(tmp_path, unread, DEMAND), start, 96, 30)
    with pytest.raises(InputError, match="line 2 does not hold a date, 96 values"):
        read(tmp_path, [channel.replace(",30,", ",15,"), first], DEMAND)


@pytest.mark.parametrize(
    ("day", "count"), [(DAY, 96), (DAY, 40), ("2025-03-30", 92), ("2025-10-26", 100)]
)
@pytest.mark.parametrize(
    ("header", "numbers"),
    [
        ("Data;Ora;Periodo;v", lambda n: (n // 4 + 1, n + 1)),
        ("Date;Hour;Quarter;v", lambda n: (n // 4 + 1, n % 4 + 1)),
        ("Date;Quarter hour;Hour;v", lambda n: (n % 4 + 1, n // 4 + 1)),
        ("Date;Delivery Hour;Delivery Interval;v", lambda n: (n // 4 + 1, n % 4 + 1)),
        ("Datum;Stunde;Viertelstunde;v", lambda n: (n // 4, n % 4 + 1)),
        ("Date;hour;qh;v", lambda n: (n // 4, n)),
        ("Fecha;Hora;Nr;v", lambda n: (n // 4 + 1, n + 1)),
    ],
)
def test_an_hour_and_the_number_of_its_quarter(tmp_path, header, numbers, day, count):
    rows = [f"{day};{';'.join(map(str, numbers(n)))};{v}" for n, v in enumerate(values(count))]
    series = read(tmp_path, [header, *rows])
    assert means(series, day, count, 15) == pytest.approx(values(count))
    assert series.span == (when(day), when(day) + 900 * count)


@pytest.mark.parametrize(
    "form",
    [
        "%d %m %Y %R",
        "%m %d %Y %R",
        "%d %m %Y %H %M",
        "%Y %m %d %H %M %S",
        "%d %m %Y,%R",
        "%d %b %Y %R",
    ],
)
def test_dates_written_with_spaces(tmp_path, form):
    rows = [f"{t:{form}},{v}" for t, v in zip(moments(DAY, 30), values(30), strict=True)]
    assert means(read(tmp_path, rows), DAY, 30) == values(30)


def test_a_file_reads_the_same_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(shapes, "_PIECE_ROWS", 7)
    monkeypatch.setattr(table, "_PIECE_CHARACTERS", 40)
    numbers = [f"{v},{'ab'[n % 2]}" for n, v in enumerate(values(100))]
    series = read(tmp_path, tidy(numbers, header="t,v,kind", minutes=30), where={"kind": "a"})
    assert means(series, DAY, 50) == values(100)[::2]


def test_too_little_memory_is_a_message(tmp_path, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(column_loading, "place_in_time", exhaust)
    with pytest.raises(InputError, match=r"data.csv: there is too little memory"):
        read(tmp_path, tidy([1, 2]))
