"""Currencies, as site files and exports name them, and roughly what each is worth."""

import re

_SYMBOLS = {"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "$": "USD", "ZŁ": "PLN"}
_ROUGH_PER_EURO = {
    **dict.fromkeys(("EUR", "USD", "GBP", "CHF"), 1.0),
    **dict.fromkeys(("AUD", "CAD", "NZD", "SGD", "BGN"), 2.0),
    **dict.fromkeys(("PLN", "RON", "BRL", "ILS"), 5.0),
    **dict.fromkeys(("DKK", "NOK", "SEK", "CNY"), 10.0),
    **dict.fromkeys(("CZK", "MXN", "ZAR"), 25.0),
    **dict.fromkeys(("INR", "ISK", "JPY"), 150.0),
    "HUF": 400.0,
    "KRW": 1500.0,
}


def currency_code(label: str) -> str:
    """The ISO code for a site's `currency`, which may be a symbol."""
    label = label.strip().upper()
    return _SYMBOLS.get(label, label)


def rough_per_euro(label: str) -> float | None:
    """Good only for telling whether a price can be true. None for an unknown currency."""
    return _ROUGH_PER_EURO.get(currency_code(label))


def currency_in(text: str) -> str | None:
    """The one currency that a header names beyond doubt. Many countries write $."""
    found = {currency_code(word) for word in re.findall(r"[A-Z]{3,}|Eur|€|£", text)}
    found &= _ROUGH_PER_EURO.keys()
    return found.pop() if len(found) == 1 else None
