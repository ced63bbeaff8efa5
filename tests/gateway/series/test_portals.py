"""Each shape of file gives the same values, on ordinary days and through both clock changes."""

from datetime import UTC, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from tests.gateway.series.helper import later, means, moments, on_the_wall, read, values, when

FIXED = timezone(timedelta(hours=1))
NEW_YORK = ZoneInfo("America/New_York")


def comma(value):
    return str(value).replace(".", ",")


def utc(moment):
    return moment.astimezone(UTC)


def ordinal(moment, minutes=60):
    midnight = moment.replace(hour=0, minute=0, fold=0)
    return int((moment.timestamp() - midnight.timestamp()) / 60 / minutes) + 1


def labelled(moment):
    return f"{moment:%d/%m/%Y %H:%M:%S}" + (f" ({moment:%Z})" if moment.hour == 2 else "")


def serial(moment):
    return moment.replace(tzinfo=UTC).timestamp() / 86400 + 25569


SHAPES = {
    "offsets": ("time,value", lambda t, v: f"{t.isoformat()},{v}"),
    "zulu": ("time,value", lambda t, v: f"{utc(t):%Y-%m-%dT%H:%M:%S}.000Z,{v}"),
    "no header": ("", lambda t, v: f"{t:%Y-%m-%d %H:%M},{v}"),
    "no header, with ends": ("", lambda t, v: f"{t:%F %R},{later(t):%F %R},{v}"),
    "value first": ("value\ttime", lambda t, v: f"{v}\t{t:%Y/%m/%d %H:%M}"),
    "row numbers": (",time,value", lambda t, v: f"#,{t:%F %T},{v}"),
    "spaces": ("date time value", lambda t, v: f"{t:%F}  {t:%R}   {v}"),
    "bars": ("time|value", lambda t, v: f"{t:%d-%b-%y %H:%M}|{v}"),
    "month names": ("time,value", lambda t, v: f'"{t:%a, %B %d, %Y %I:%M %p}",{v}'),
    "unix date": ("time,value", lambda t, v: f"{t:%a %b %d %T %Z %Y},{v}"),
    "twelve hours": ("Date,Time,kW", lambda t, v: f"{t.month}/{t.day}/{t:%y,%I:%M:%S %p},{v}"),
    "japanese": ("日時,値", lambda t, v: f"{t.year}年{t.month}月{t.day}日 {t:%R},{v}"),
    "finnish": ("Aika;Hinta", lambda t, v: f"{t.day}.{t.month}.{t:%Y %H.%M};{comma(v)}"),
    "comma in time": ("Zeit;Wert", lambda t, v: f"{t:%d.%m.%Y, %H:%M} Uhr;{comma(v)}"),
    "unix seconds": ("t,value", lambda t, v: f"{t.timestamp():.0f},{v}"),
    "unix milliseconds": ("", lambda t, v: f"{t.timestamp() * 1000:.0f};{comma(v)}"),
    "unix and local": ("date,timestamp,value", lambda t, v: f"{t:%F %R},{t.timestamp()},{v}"),
    "day numbers": ("Datum;Wert", lambda t, v: f"{comma(round(serial(t), 8))};{comma(v)}"),
    "interval": (
        '"MTU (CET/CEST)","Price [EUR/MWh]","Currency","BZN|DE"',
        lambda t, v: f'"{t:%d.%m.%Y %R} - {on_the_wall(t):%d.%m.%Y %R}","{v}","EUR"',
    ),
    "labelled interval": (
        "MTU (CET/CEST),Area,Price,Intraday Period (CET/CEST),Intraday Price",
        lambda t, v: f"{labelled(t)} - {labelled(later(t))},BZN|DE,{v},,",
    ),
    "iso interval": ("i,v", lambda t, v: f"{utc(t):%FT%RZ}/{utc(later(t)):%FT%RZ},{v}"),
    "short interval": ("i,v", lambda t, v: f"{t:%F %R}-{on_the_wall(t):%R},{v}"),
    "from and to": (
        "Datum von;Datum bis;Preis [€/MWh];Leer",
        lambda t, v: f"{t:%d.%m.%Y %R};{on_the_wall(t):%d.%m.%Y %R};{comma(v)};-",
    ),
    "date, from and to": (
        "Datum;Anfang;Ende;Preis",
        lambda t, v: f"{t:%d.%m.%Y;%R};{later(t):%R};{comma(v)}",
    ),
    "zones beside from and to": (
        "Datum;von;Zeitzone von;bis;Zeitzone bis;Preis in ct/kWh",
        lambda t, v: f"{utc(t):%d.%m.%Y;%R};UTC;{utc(later(t)):%R};UTC;{comma(v)}",
    ),
    "two dates and two times": (
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);Volume;Eenheid",
        lambda t, v: f"{t:%d-%m-%Y;%T};{later(t):%d-%m-%Y;%T};{comma(v)};kWh",
    ),
    "inclusive end": (
        "Name,Jane\nAccount,1234\n\nTYPE,DATE,START TIME,END TIME,USAGE (kWh),NOTES",
        lambda t, v: f"Electric usage,{t:%F,%R},{t:%H}:59,{v},",
    ),
    "hour ranges": (
        "Elspot Prices in EUR/MWh\nData was last updated 31-12-2025\n;Hours;SYS",
        lambda t, v: f"{t:%d-%m-%Y;%H}\u00a0-\u00a0{on_the_wall(t):%H};{comma(v)}",
    ),
    "utc and local": ("HourDK;HourUTC;P", lambda t, v: f"{t:%F %T};{utc(t):%F %T};{comma(v)}"),
    "utc and eastern": (
        "datetime_beginning_ept,datetime_beginning_utc,lmp",
        lambda t, v: f"{t.astimezone(NEW_YORK):%m/%d/%Y %r},{utc(t):%m/%d/%Y %r},{v}",
    ),
    "ending, in the header": ("Interval Ending,v", lambda t, v: f"{later(t):%F %R},{v}"),
    "ending by the old clock": ("End time,v", lambda t, v: f"{on_the_wall(t):%F %R},{v}"),
    "ending at 24:00": (
        "DeliveryDate,HourEnding,Point,Price,DSTFlag",
        lambda t, v: f"{t:%m/%d/%Y},{t.hour + 1:02}:00,HUB,{v},{'NY'[t.fold]}",
    ),
    "ending at 00:00 of the same date": (
        "Date,Time,v",
        lambda t, v: f"{t:%F},{(t.hour + 1) % 24:02}:00,{v}",
    ),
    "hours from 0": ("date,hour,value", lambda t, v: f"{t:%F},{t.hour},{v}"),
    "hours by the clock": ("Date,HE,value", lambda t, v: f"{t:%F},{t.hour + 1},{v}"),
    "hours as they pass": ("Data;Ora;PUN", lambda t, v: f"{t:%Y%m%d};{ordinal(t)};{comma(v)}"),
    "parts with no header": (
        "MARGINAL;",
        lambda t, v: f"{t:%Y;%m;%d};{ordinal(t)};{v};",
    ),
    "parts": (
        "Source,Time Zone,Elevation\nModel,1,34\nYear,Month,Day,Hour,Minute,GHI",
        lambda t, v: f"{t.astimezone(FIXED):%Y,%m,%d,%H,%M},{v}",
    ),
    "compact": ("time(UTC),P", lambda t, v: f"{utc(t):%Y%m%d:%H%M},{v}"),
    "compact hours": ("MESS_DATUM_UTC;TT", lambda t, v: f"{utc(t):%Y%m%d%H};  {v}"),
    "zone column": (
        "Time Stamp,Time Zone,Load",
        lambda t, v: f"{t.astimezone(NEW_YORK):%m/%d/%Y %T,%Z},{v}",
    ),
    "zone in a title": ("All times in UTC\n\ntime,v", lambda t, v: f"{utc(t):%F %R},{v}"),
    "zone in a block": (
        "latitude,utc_offset_seconds,timezone\n52.5,0,GMT\n\ntime,temperature_2m (°C)",
        lambda t, v: f"{utc(t):%FT%R},{v}",
    ),
    "offset in the header": ("Date (GMT+1),v", lambda t, v: f"{t.astimezone(FIXED):%F %R},{v}"),
    "place in the header": (
        "Time (America/New_York),v",
        lambda t, v: f"{t.astimezone(NEW_YORK):%F %R},{v}",
    ),
    "publication time": (
        "publishTime,startTime,price",
        lambda t, v: f"{later(t, -777).isoformat()},{t.isoformat()},{v}",
    ),
    "logger": (
        "sep=;\nVersion CSV1|Tool SE\n\n;SN: 2100\n;SB 5000TL\n;Power\ndd.MM.yyyy HH:mm:ss;kW",
        lambda t, v: f"{t:%d.%m.%Y %T};{comma(v)}",
    ),
    "dates in titles": (
        "From,2020-01-01\n2020-01-02,report\ntime,v",
        lambda t, v: f"{t:%F %R},{v}",
    ),
    "hour only": ("period (UTC),value", lambda t, v: f"{utc(t):%FT%H},{v}"),
    "hour ending, in the date": ("Date (HE),v", lambda t, v: f"{t:%m/%d/%Y} {t.hour + 1:02},{v}"),
    "dotted clock": ("Dato;Tid;v", lambda t, v: f"{t:%d-%m-%Y;%H.%M};{comma(v)}"),
    "hours in any language": ("Den;Hodina;Cena", lambda t, v: f"{t:%d.%m.%Y};{ordinal(t)};{v}"),
    "local beside utc": (
        "# Units: time in UTC, local_time in Europe/Berlin\ntime,local_time,electricity",
        lambda t, v: f"{utc(t):%F %R},{t:%F %R},{v}",
    ),
    "merged dates": ("Date,Time,v", lambda t, v: f"{'' if t.hour else t.date()},{t:%R},{v}"),
}
DAYS = {"2025-06-16": 72, "2025-03-29": 71, "2025-10-25": 73, "2025-11-01": 72}


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_reads_the_same(tmp_path, shape, day):
    (header, row), count = SHAPES[shape], DAYS[day]
    rows = map(row, moments(day, count), values(count))
    rows = [line.replace("#", str(n)) for n, line in enumerate(rows)]
    series = read(tmp_path, [header, *rows])
    assert means(series, day, count) == pytest.approx(values(count))
    assert series.span == (when(day), when(day) + count * 3600)
    assert series.notes == []


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("shape", ["no header", "no header, with ends", "from and to", "finnish"])
def test_newest_first(tmp_path, shape, day):
    (header, row), count = SHAPES[shape], DAYS[day]
    rows = list(map(row, moments(day, count), values(count)))
    series = read(tmp_path, [header, *rows[::-1]])
    assert means(series, day, count) == pytest.approx(values(count))


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Settlement Date,Settlement Period,v", lambda t: f"{t:%d/%m/%Y},{ordinal(t, 30)}"),
        ("time,v", lambda t: f"{t:%F %R}"),
        ("period end,v", lambda t: f"{later(t, 30):%F %R}"),
        ("period end,v", lambda t: f"{on_the_wall(t, 30):%F %R}"),
        ("date,time,v", lambda t: f"{t:%F,%H%M}"),
    ],
)
def test_half_hours(tmp_path, header, row, day):
    count = 2 * DAYS[day]
    rows = [f"{row(t)},{v}" for t, v in zip(moments(day, count, 30), values(count), strict=True)]
    assert means(read(tmp_path, [header, *rows]), day, count, 30) == pytest.approx(values(count))


@pytest.mark.parametrize(
    "names",
    [
        [f"{hour:02}:00" for hour in range(24)],
        [f"{hour % 24:02}:00" for hour in range(1, 25)],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)],
        [f"HE {hour}" for hour in range(1, 25)],
        [str(hour) for hour in range(1, 25)],
    ],
)
def test_a_day_to_a_row(tmp_path, names):
    numbers = list(map(str, values(48)))
    rows = [
        ",".join(["Meter", "Date", *names, "Total"]),
        ",".join(["A", "2025-06-16", *numbers[:24], "999"]),
        ",".join(["A", "2025-06-17", *numbers[24:], "998"]),
    ]
    assert means(read(tmp_path, rows), "2025-06-16", 48) == pytest.approx(values(48))


def test_a_blank_row_for_the_skipped_hour_is_no_gap(tmp_path):
    rows = ["t,v", "31.03.2024 01:00,5", "31.03.2024 02:00,", "31.03.2024 03:00,6"]
    series = read(tmp_path, rows)
    assert (means(series, "2024-03-31T01:00", 2), series.notes) == ([5, 6], [])


def test_the_zone_in_a_header_beats_the_users(tmp_path):
    rows = ["MTU (CET/CEST),v", "2025-06-16 00:00,5", "2025-06-16 01:00,6"]
    assert read(tmp_path, rows, timezone="Europe/Helsinki").span[0] == when("2025-06-16")


@pytest.mark.parametrize("zone", [FIXED, ZoneInfo("Europe/Paris")])
def test_the_rows_show_whether_cet_means_the_clock_on_the_wall(tmp_path, zone):
    times = moments("2025-03-29", 71)
    rows = [f"{t.astimezone(zone):%F %R},{v}" for t, v in zip(times, values(71), strict=True)]
    series = read(tmp_path, ["Time (CET),v", *rows])
    assert means(series, "2025-03-29", 71) == pytest.approx(values(71))


def test_a_change_of_resolution_is_no_gap(tmp_path):
    times = moments("2025-09-30", 24) + moments("2025-10-01", 96, 15)
    rows = [f"{t:%F %R},{v}" for t, v in zip(times, values(120), strict=True)]
    series = read(tmp_path, rows, unit="kW")
    assert means(series, "2025-09-30", 24) == pytest.approx(values(24))
    assert (series.span[1], series.notes) == (when("2025-10-02"), [])


def test_a_tariff_holds_until_its_next_row(tmp_path):
    rows = [f"2025-06-{day} {row}" for day in (16, 17) for row in ("00:00,1", "07:00,2", "22:00,3")]
    series = read(tmp_path, rows)
    assert (means(series, "2025-06-16", 4, 360), series.notes) == (
        pytest.approx([1, 11 / 6, 2, 14 / 6]),
        [],
    )
