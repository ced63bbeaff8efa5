"""Small files in the shapes that portals and loggers write."""

import zipfile
from datetime import datetime, timedelta
from xml.sax.saxutils import escape
from zoneinfo import ZoneInfo

import numpy as np

from gateway.series import SeriesSpec, open_series

BERLIN = ZoneInfo("Europe/Berlin")


def when(text, zone=BERLIN):
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def moments(start, count, minutes=60, zone=BERLIN):
    """Times that are evenly spaced in elapsed time, on the zone's clock."""
    return [
        datetime.fromtimestamp(when(start, zone) + n * minutes * 60, zone) for n in range(count)
    ]


def later(moment, minutes=60):
    return datetime.fromtimestamp(moment.timestamp() + minutes * 60, moment.tzinfo)


def on_the_wall(moment, minutes=60):
    return moment.replace(tzinfo=None) + timedelta(minutes=minutes)


def values(count):
    return [round(20 + 37 * n % 23 + n % 4 / 4, 2) for n in range(count)]


def read(folder, content, quantity=None, zone=BERLIN, **keys):
    data = content if isinstance(content, bytes) else "\n".join([*content, ""]).encode()
    (folder / "data.csv").write_bytes(data)
    return open_series(SeriesSpec(file="data.csv", **keys), quantity, folder, zone, "")


def means(series, start, count, minutes=60):
    return series.means(when(start) + 60.0 * minutes * np.arange(count + 1)).tolist()


def tidy(numbers, start="2025-06-16T00:00", header="time,value", minutes=60):
    times = moments(start, len(numbers), minutes)
    return [header, *(f"{t:%Y-%m-%d %H:%M},{v}" for t, v in zip(times, numbers, strict=True))]


def workbook(path, sheets, extra_cell=""):
    """An xlsx file in which a datetime is a day number with a date format, as Excel has it."""
    base = "http://schemas.openxmlformats.org"
    main = f'xmlns="{base}/spreadsheetml/2006/main"'
    links = f"{base}/officeDocument/2006/relationships"

    def cell(row, column, value):
        ref = f"{chr(65 + column)}{row}"
        if isinstance(value, datetime):
            days = (value.replace(tzinfo=None) - datetime.fromisoformat("1899-12-30")) / timedelta(
                1
            )
            return f'<c r="{ref}" s="1"><v>{days}</v></c>'
        if isinstance(value, str):
            return f'<c r="{ref}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        return f'<c r="{ref}"><v>{value}</v></c>'

    def relationships(*targets):
        items = (
            f'<Relationship Id="r{n}" Type="{links}/{kind}" Target="{target}"/>'
            for n, (kind, target) in enumerate(targets)
        )
        space = f"{base}/package/2006/relationships"
        return f'<Relationships xmlns="{space}">{"".join(items)}</Relationships>'

    with zipfile.ZipFile(path, "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        book.writestr("_rels/.rels", relationships(("officeDocument", "xl/workbook.xml")))
        names = (f'<sheet name="{s}" sheetId="{n + 1}" r:id="r{n}"/>' for n, s in enumerate(sheets))
        book.writestr(
            "xl/workbook.xml",
            f'<workbook {main} xmlns:r="{links}"><sheets>{"".join(names)}</sheets></workbook>',
        )
        targets = [("worksheet", f"worksheets/sheet{n}.xml") for n in range(len(sheets))]
        book.writestr("xl/_rels/workbook.xml.rels", relationships(*targets))
        formats = '<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs>'
        book.writestr("xl/styles.xml", f"<styleSheet {main}>{formats}</styleSheet>")
        for n, rows in enumerate(sheets.values()):
            body = "".join(
                f'<row r="{r}">{"".join(cell(r, *item) for item in enumerate(row))}</row>'
                for r, row in enumerate(rows, 1)
            )
            book.writestr(
                f"xl/worksheets/sheet{n}.xml",
                f"<worksheet {main}><sheetData>{body}{extra_cell}</sheetData></worksheet>",
            )
    return path.read_bytes()
