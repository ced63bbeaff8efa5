"""What a file's titles, footers and legends say of its units and its times."""

import re
from collections.abc import Iterator
from functools import lru_cache

from ems.quantity import Quantity
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.numbers import is_number
from gateway.series.parsing.shapes import plain, quote, words
from gateway.series.parsing.table import Column, Table
from gateway.series.parsing.units import Unit, examples, unit_in

UNIT_WORD = re.compile("unit[séeà]?|unidade?|uom|einheit|eenheid|enhe[td]|yksikkö|jedno(s?)tka")
_UNIT_KEY = rf"^\W*(?:{UNIT_WORD.pattern})\b"
_LONGEST_UNIT = 10
_UNIT = re.compile(
    r"(?P<price>(?:[^\s(\[;,:]+ ?)?(?:/|\bper |\bpro ) ?[kmg]?whr?\b)"
    r"|(?:\b(?:[kmg]wh?|wh|(?:kilo|mega) ?watt\w*|watt(?:s|[ -]?hours?|stunden))(?:[ -]hours?)?"
    # A lone W may as well be part of an address.
    r"|(?:(?<=\bin )|(?<=\ben )|(?<=[(\[])|(?<=[:=;] ))w(?:att)?)\b(?! ?/ ?[mko])(?: ?/ ?h\b)?"
    r"|° ?[cf]\b|\b(?:celsius|fahrenheit|kelvin)\b",
    re.IGNORECASE,
)
_NUMBER_BEFORE = re.compile(r"\d ?$")
_YEAR_BEFORE = re.compile(r"\b(19|20)\d\d ?$")
_NUMBER_AFTER = re.compile(r"[)\]]?[ :=;]*[-+]?(?!(19|20)\d\d\b)\d+([.,]\d+)*?(?<![.,]\d{4})( |$)")
_OTHER_UNIT = re.compile(r"[(\[][^)\]]*[/%][^)\]]*[)\]]")
_ZONE_KEY = (
    r"(?:time ?zone|zeitzone|fuseau horaire|\btz\b"
    r"|(?:times?|stamps?|hours|dates)(?: are)? in\b)"
)
_OF_TIMES = r"(time|stamp|zeit|date|hour)"
_OF_ENDS = re.compile(
    rf"({_OF_TIMES}|value|wert).*\b(ende?|ending)\b.*(interval|period|hour|stunde)"
    r"|\b(interval|hour)[ -]?end|intervallende"
)
_MOMENT = re.compile(r"\d{4}|\d[-./]\d\d?[-./]\d|(?<![-+\d])\d\d?:\d\d")


def stated_unit(table: Table, column: Column, quantity: Quantity | None) -> tuple[Unit, str] | None:
    """The unit of a column whose header names none, and the words that give it.

    A remark that names the column counts first, and then those that name no other.
    """
    for text in _stated(table, _UNIT_KEY):
        if len(text) <= _LONGEST_UNIT and (unit := unit_in(text)):
            return unit, text
    legend = (line for line in _lines(table) if words(line)[: len(column.words)] == column.words)
    own_texts = [*column.labels, *(legend if column.words else ())]
    if any(_OTHER_UNIT.search(text) and not unit_in(text) for text in own_texts):
        return None  # It is in W/m² or %, say, which `scale` turns into the series.
    said = [
        (unit, text, _named_in(text, table)) for unit, text in _units(table) if unit.suits(quantity)
    ]
    own = {unit: text for unit, text, columns in said if column in columns}
    found = own or {unit: text for unit, text, columns in said if not columns}
    if len(found) > 1 and quantity:
        raise Unreadable(
            f"{column} names no unit, and the file names several, in "
            f"{' and '.join(map(quote, list(found.values())[:2]))}; set `unit` to the column's: "
            f"{examples(quantity)}"
        )
    if not found and plain(column.name) == "p" and is_pvgis(table):
        return Unit("power", 0.001), "PVGIS: W"
    return next(iter(found.items())) if len(found) == 1 else None


def stated_zones(table: Table) -> list[str]:
    """Texts that may name the zone of the times. A bare number is hours east of UTC."""
    texts = (re.sub(r"^(?=\d\d?(\.0)?$)", "+", text) for text in _stated(table, _ZONE_KEY))
    found = [re.sub(r"^([-+]\d\d?(:\d\d)?)(\.0)?$", r"utc\1", text) for text in texts]
    said = (re.search(rf"{_OF_TIMES}.*?\b((utc|gmt).*)", line) for line in _timeless_lines(table))
    return [*found, *(one[2] for one in said if one and not re.search("lo[ck]al", one.string))]


def states_ends(table: Table) -> bool:
    """Whether a remark says that each time is the end of its interval."""
    lines = (line for line in _timeless_lines(table) if not re.search("start|begin", line))
    return any(map(_OF_ENDS.search, lines))


@lru_cache(maxsize=4)
def is_pvgis(table: Table) -> bool:
    """By its own way to write a time, as in 20200615:0010, or by its name and its headers."""
    if any(re.match(r"\d{8}:\d{4}\b", column.text) for column in table.columns):
        return True
    names = {plain(column.name) for column in table.columns}
    has_headers = "time" in names and not names.isdisjoint({"p", "g(i)", "gb(i)"})
    return has_headers and any("PVGIS" in line for line in _lines(table))


@lru_cache(maxsize=8)
def _stated(table: Table, key: str) -> list[str]:
    """What stands after, beside or below this pattern."""
    found = []
    for line, below in zip(table.remarks, [*table.remarks[1:], []], strict=False):
        for place, cell in enumerate(line):
            if said := re.search(key, plain(cell)):
                found += [said.string[said.end() :], *line[place + 1 : place + 2]]
                found += below[place : place + 1]
    return [text.strip(" :=") for text in found]


@lru_cache(maxsize=4)
def _lines(table: Table) -> list[str]:
    """Each remark as one text, less the cells that only head a figure in the row below."""
    joint, found = " " if table.form.startswith("separated by spaces") else "; ", []
    for row, below in zip(table.remarks, [*table.remarks[1:], []], strict=False):
        cells = (c for n, c in enumerate(row) if not any(map(is_number, below[n : n + 1])))
        found.append(" ".join(joint.join(filter(None, cells)).split())[:1000])
    return list(dict.fromkeys(filter(None, found)))


def _timeless_lines(table: Table) -> Iterator[str]:
    """A remark with a date in it tells when the export was made, or what it covers."""
    return (plain(line) for line in _lines(table) if not _MOMENT.search(line))


@lru_cache(maxsize=4)
def _units(table: Table) -> list[tuple[Unit, str]]:
    """Each unit in the remarks with the words before it, but for those of a rating or a total."""
    found = []
    for line in _lines(table):
        start = 0
        for named in _UNIT.finditer(line):
            end = named.end() + line.startswith((")", "]"), named.end())
            before, text, start = line[start : named.start()], line[start:end], end
            is_dated = named["price"] and _YEAR_BEFORE.search(before)
            follows_number = _NUMBER_BEFORE.search(before) and not is_dated
            has_number = re.search(r"\d", named[0]) or _NUMBER_AFTER.match(line, named.end())
            if not (follows_number or has_number) and (unit := unit_in(named[0])):
                found.append((unit, text.strip(" ;,.")))
    return found


@lru_cache(maxsize=256)
def _named_in(text: str, table: Table) -> set[Column]:
    said = f" {' '.join(words(text))} "
    named = (c for c in table.columns if c.words and f" {' '.join(c.words)} " in said)
    return {column for column in named if column.holds(is_number)}
