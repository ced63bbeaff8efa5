"""From the names that users type to IED names that IEC 61850 allows."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from hashlib import sha256

COORDINATOR = "coordinator"

# With "SITE" and a mirror's name after it, a logical device's name stays within 64 characters.
_LONGEST = 28
_DIGEST = 8


def ied_names(site_name: str, device_names: Iterable[str]) -> dict[str, str]:
    """A legal, unique IED name for each device, and for `COORDINATOR`.

    `bess` is `BESS` and `pv-roof` is `PV_ROOF`. Of several names with one spelling, the one in
    plain lower case keeps it, and the others end in a digest of what was typed.
    """
    names = {COORDINATOR: _spell(site_name)}
    taken = set(names.values())
    for name in sorted(set(device_names), key=lambda name: (_spell(name).lower() != name, name)):
        candidate = spelt = _spell(name)
        salted = name
        while candidate in taken:
            candidate = _with_digest(spelt, salted)
            salted += "'"
        names[name] = candidate
        taken.add(candidate)
    return names


@lru_cache(maxsize=4096)  # each device's spec asks for all the names
def _spell(name: str) -> str:
    letters = "".join(
        letter
        for letter in unicodedata.normalize("NFKD", name)
        if not unicodedata.combining(letter)
    )
    spelt = "_".join(re.findall("[A-Z0-9]+", letters.upper()))
    loses_letters = any(letter.isalnum() and not letter.isascii() for letter in letters.upper())
    if not spelt[:1].isalpha() or spelt == "NONE":
        spelt = f"IED_{spelt}".rstrip("_")
    return _with_digest(spelt, name) if loses_letters or len(spelt) > _LONGEST else spelt


def _with_digest(spelt: str, name: str) -> str:
    digest = sha256(name.encode(errors="backslashreplace")).hexdigest()[:_DIGEST].upper()
    return f"{spelt[: _LONGEST - _DIGEST - 1]}_{digest}"
