"""What is ambiguous or broken is refused with its cause and its cure, and the cure works."""

import gzip
import io
import random
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.quantity import Quantity
from gateway.errors import InputError
from gateway.series.parsing import cells
from tests.gateway.series.helper import means, moments, read, tidy, values, workbook

DAY = "2025-06-16"
NODES = ["time,NODE_ID,NODE,TYPE,MW"] + [
    f"{t.isoformat()},{node}_1,{node},{kind},{n + 10 * (node == 'B') + 100 * (kind == 'MCC')}"
    for node in "AB"
    for kind in ("LMP", "MCC")
    for n, t in enumerate(moments(DAY, 6))
]


@pytest.mark.parametrize(
    ("rows", "cause", "keys", "start", "wanted"),
    [
        (
            ["t,v", "01/02/2025 00:00,1", "01/02/2025 01:00,2"],
            "line 2.*day first or month first.*date_order",
            {"date_order": "mdy"},
            "2025-01-02",
            [1, 2],
        ),
        (
            ["t,v", "01/01/2025,1", "02/01/2025,2", "03/01/2025,3"],
            "line 3.*date_order",
            {"date_order": "dmy"},
            "2025-01-02",
            [2],
        ),
        (
            tidy(["1,3", "2,4"], header="t,a,b"),
            r"`column`.*'a' \(2\), 'b'",
            {"column": 3},
            DAY,
            [3],
        ),
        (
            tidy(["1,3", "2,4"], header="t,v,v"),
            "several columns",
            {"column": "3"},
            DAY,
            [3, 4],
        ),
        (
            [row.replace(",", ";") for row in tidy(["1.234", "987"])],
            "line 2: '1.234'.*`decimal`",
            {"decimal": ","},
            DAY,
            [1234, 987],
        ),
        (tidy(['"1,234"', '"2,500"']), "'1,234'.*`decimal`", {"decimal": ","}, DAY, [1.234, 2.5]),
        (
            NODES,
            r"`where`.*'NODE' \('A', 'B'\) and 'TYPE' \('LMP', 'MCC'\)",
            {"where": {"node": "b", "TYPE": "LMP"}},
            DAY,
            [10, 11],
        ),
        (
            ["t,v", *(f"2025-03-30 0{hour}:00,{hour + 1}" for hour in range(4))],
            r'line 4.*skip.*"Etc/GMT-1"',
            {"timezone": "Etc/GMT-1"},
            "2025-03-30",
            [1, 2, 3, 4],
        ),
        (
            ["a,b,v", f"{DAY} 00:00,{DAY} 05:00,1", f"{DAY} 01:00,{DAY} 06:00,2"],
            "`time_column`.*'a'.*'b'",
            {"time_column": "b"},
            f"{DAY}T05:00",
            [1, 2],
        ),
    ],
)
def test_the_key_that_a_refusal_names_settles_it(tmp_path, rows, cause, keys, start, wanted):
    with pytest.raises(InputError, match=f"data.csv: .*{cause}"):
        read(tmp_path, rows)
    assert means(read(tmp_path, rows, **keys), start, len(wanted)) == pytest.approx(wanted)


def damaged(line, text):
    rows = tidy(values(9))
    rows[line - 1] = text
    return rows


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (b"", {}, "is empty"),
        (["time,value"], {}, "no rows"),
        (["a,b", "1,2", "3,4"], {}, "no column holds dates"),
        (tidy([1]), {}, "one row"),
        (tidy(["", ""]), {}, "has no values"),
        (tidy(["low", "high", "low"]), {}, "line 2: 'low'.*not a number"),
        (tidy(["1,5", "2,5"]), {}, "line 2 has more cells"),
        (damaged(5, f"{DAY} 03:00,1,234.5"), {}, "line 5 has more cells"),
        (damaged(5, "2025-06-31 03:00,1"), {}, "line 5: '2025-06-31 03:00'"),
        (damaged(5, f"{DAY} 25:00,1"), {}, "line 5"),
        (damaged(10, f"{DAY} 8h60,1"), {}, "line 10"),
        (damaged(5, f"{DAY} 02:00,1"), {}, "line 4 and line 5 give different values"),
        (damaged(5, f"{DAY} 03:00Z,1"), {}, "line 5 has an offset"),
        (damaged(5, f'{DAY} 03:00,"1'), {}, "line 5 opens a quote"),
        (damaged(5, f'{DAY} 03:00,"1,5"'), {}, "mixes decimal points and decimal commas"),
        (damaged(5, "value,time"), {}, "line 5 starts a second table"),
        (["t,v", "13/01/2025 00:00,1", "01/14/2025 00:00,2"], {}, "line 3"),
        (tidy(["900 W", "1.2 kW"]), {}, "mixes units"),
        (tidy([1, 2]), {"column": "power"}, "no column 'power'.*'value'"),
        (tidy([1, 2]), {"column": "time"}, "holds the times"),
        (tidy(["1,2", "3,4"], header="t,pv a,pv b"), {"column": "pv"}, "fits 2 columns"),
        (NODES, {"where": {"NODE": "C"}}, "no row has 'C'.*'A', 'B'"),
        (b'{"data": []}', {}, "JSON"),
        (b"<!DOCTYPE html><html>", {}, "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a text file"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (b"\xd0\xcf\x11\xe0 cut short", {}, "not a readable workbook"),
        (gzip.compress(b"time,value\n" * 99)[:-9], {}, "damaged"),
        ([f"{DAY},1" + "," * 3000], {}, "limit"),
        ([f"{DAY}," + "9" * 200_000], {}, "128 KiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, keys, cause):
    with pytest.raises(InputError, match=f"data.csv.*{cause}"):
        read(tmp_path, content, **keys)


def test_a_repeated_hour_in_shuffled_rows_is_not_guessed(tmp_path):
    rows = tidy(values(73), "2025-10-25")[1:]
    random.Random(1).shuffle(rows)
    with pytest.raises(InputError, match="different values for 2025-10-26T02:00"):
        read(tmp_path, rows)


def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MOST_BYTES", 2**20)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"1" * 2**21)
    for content in (packed.getvalue(), gzip.compress(b"1" * 2**21)):
        with pytest.raises(InputError, match="unpacks to more than 1 MiB"):
            read(tmp_path, content)


def test_a_sheet_with_one_far_off_cell_is_refused(tmp_path):
    far = '<row r="1000000"><c r="XFD1000000"><v>1</v></c></row>'
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, workbook(tmp_path / "a.xlsx", {"A": [["t", "v"]]}, far))


PIECES = [
    *(DAY, "16.06.25", "1/2/2025", "00:00", "24:00", "1750000000", "45000.5", "2025", "6", "0"),
    *("-9999", "1,5", "1e999", "+02:00", "Z", " IST", " - ", " ", ",", ";", '"', "\n", "\n", "#"),
    *("hour", "kWh", "end", "UTC", "é", "２", "İ", "½", "\t", "0001-01-01", "9999-12-31"),
]
SAMPLES = [
    tidy(values(5)),
    ["date,hour,kWh", *(f"{DAY},{hour},{hour}" for hour in range(1, 25))],
    ["Year;Month;Day;Hour;v", *(f"2025;3;30;{hour};0" for hour in range(5))],
    ["from;to;v", *(f"{DAY} 0{n}:00;{DAY} 0{n + 1}:00;1,5" for n in range(3))],
    [f"{1750000000 + 60 * n},{n}" for n in range(3)],
    [""],
]


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, max_examples=400, deadline=None)
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.integers(0, 150), st.integers(0, 20), st.sampled_from(PIECES))),
    st.sampled_from([None, *Quantity]),
    st.sampled_from([{}, {"stamps": "end"}, {"cumulative": True}, {"column": 2}]),
)
def test_any_damage_gives_a_series_or_a_message(tmp_path_factory, rows, edits, quantity, keys):
    text = "\n".join(rows)
    for place, removed, piece in edits:
        text = text[:place] + piece + text[place + removed :]
    try:
        series = read(tmp_path_factory.getbasetemp(), text.encode(), quantity, **keys)
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert series.span[0] < series.span[1]
        assert abs(series.at(series.span[0])) < 1e30
