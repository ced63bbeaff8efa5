"""Units as headers and site files write them, and their conversion to kW, per kWh and °C."""

import re
from dataclasses import dataclass
from typing import Literal

from ems.quantity import Quantity
from gateway.series.parsing.shapes import plain, words

Measure = Literal["power", "energy", "price", "temperature", "reactive power"]

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_HUNDREDTHS = {"c", "ct", "cts", "cent", "cents", "¢", "p", "pence", "öre", "øre", "ore", "rp"}
_HUNDREDTHS |= {"snt", "gr", "centimes", "eurocent", "eurocents", "c€", "€ct", "€c", "eurct"}
_CURRENCIES = "eur|euro|usd|gbp|dkk|nok|sek|chf|pln|aud|cad|czk|ct|cent|cents|ore|öre"
_PRICE = re.compile(r"(?P<money>.*?) ?(?:/|\bper\b|\bpro\b) ?(?P<prefix>[kmg]?)whr?(?![a-z])")
_JOINED_PRICE = re.compile(rf"\b(?P<money>{_CURRENCIES}) (?P<prefix>[kmg]?) ?wh\b")
_POWER = re.compile(r"\b(?P<prefix>[kmg]?) ?w(?:att)?s?(?P<hours> ?(?:h(?:r|ours?)?|stunden?))?\b")
_JOINED_KILO = re.compile(r"(?<![Pp]ea)(?=kW)|(?=kWh)")
_FIGURE = re.compile(
    r"(tarif+|register|rate|channel) \d\b(?![.,])"
    r"|(?<![^\W_]|[.:])\d+([.,]\d+)? ?([kmg]?wh?|kvarh?|°[cf]|\S{1,4}/[km]wh)(?![^\W_])",
    re.IGNORECASE,
)
"""A register's number, which a unit may follow, or else a figure with its own unit."""
_UNMISTAKABLE = re.compile(
    r"(?<![a-z])kw(?![a-z])|[km]wh|kvar|°|deg ?[cf]\b|[(\[][cfk][)\]]|(?-i:\b(MW|Wh)\b)(?!-)"
    r"|watt(s|[ -]?hours?|stunden)?([)\]]|$)"
    r"|([(\[_]|(\bin|power|leistung|load|port|tion) )(wh?|mw)([)\]_]|$)",
    re.IGNORECASE,
)
_TEMPERATURES = {
    r"° ?f\b|\bdeg ?f\b|fahrenheit|^f$|[(\[]f[)\]]": (5 / 9, -160 / 9),
    r"kelvin|^k$|[(\[]k[)\]]": (1.0, -273.15),
    r"° ?c\b|\bdeg ?c\b|celsius|^c$|[(\[]c[)\]]": (1.0, 0.0),
}
_EXAMPLES = {
    Quantity.PRICE: '"EUR/MWh", "USD/kWh" or "ct/kWh"',
    Quantity.TEMPERATURE: '"°C", "°F" or "K"',
}


@dataclass(frozen=True)
class Unit:
    """A unit, and its conversion to the product's own."""

    measure: Measure
    factor: float
    shift: float = 0.0

    def suits(self, quantity: Quantity | None) -> bool:
        if quantity in (Quantity.PRICE, Quantity.TEMPERATURE):
            return self.measure == quantity.value
        return quantity is None or self.measure in ("power", "energy")


def examples(quantity: Quantity | None) -> str:
    power = '"kW", "W", "MW" or, for the energy of each row, "kWh"'
    return _EXAMPLES.get(quantity, power) if quantity else '"EUR/MWh", "kW", "kWh" or "°F"'


def unit_in(text: str) -> Unit | None:
    """The unit that a header names, or that the text is. One in brackets has the first say."""
    for bracketed in re.findall(r"[(\[]([^()\[\]]+)[)\]]", plain(text)):
        if unit := _find(bracketed, bracketed):
            return unit
    return _find(plain(text), " ".join(words(_JOINED_KILO.sub(" ", text))))


def unit_in_name(text: str) -> Unit | None:
    """The unit in a register's name. "Roof 30 kW" has a rating instead, and "Phase W" a letter."""
    text = _FIGURE.sub("", text)
    return unit_in(text) if _UNMISTAKABLE.search(text) else None


def _find(text: str, spaced: str) -> Unit | None:
    spaced = re.sub("(?:(k)ilo|(m)ega) ?watt", r"\1\2w", spaced)
    text = text.replace("_", " ")
    if price := _PRICE.search(text) or _PRICE.search(spaced) or _JOINED_PRICE.search(spaced):
        money = re.findall(r"[^\s(\[,.]+", price["money"])
        hundredths = bool(_HUNDREDTHS & set(money[-2:]))
        return Unit("price", (0.01 if hundredths else 1.0) / _PREFIXES[price["prefix"]])
    if re.search(r"wh? ?/ ?(m|kw)|\bwh? m ?2", f"{text} {spaced}") and "/min" not in text:
        return None  # Irradiance or a share of the peak, which `scale` turns into power.
    if powers := list(_POWER.finditer(spaced)):
        is_energy = powers[-1]["hours"] and not re.search(r"wh ?/ ?h", text)
        return Unit("energy" if is_energy else "power", _PREFIXES[powers[-1]["prefix"]])
    if re.search(r"\b[km] ?v ?a ?r ?h?\b", spaced):
        return Unit("reactive power", 1.0)
    for pattern, (factor, shift) in _TEMPERATURES.items():
        if re.search(pattern, text):
            return Unit("temperature", factor, shift)
    return None
