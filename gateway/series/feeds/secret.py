"""A feed's token: where it is read from, and how it is kept out of every text."""

import os
import re
from pathlib import Path
from urllib.parse import quote, quote_plus

from gateway.errors import InputError
from gateway.files.text import read_text
from gateway.series.feeds.provider import FeedError, Provider, TakesToken

_LONGEST_TEXT = 240
_LARGEST_FILE = 4096


def read_token(provider: Provider, folder: Path) -> str | None:
    """Messages repeat no key's value that could be the token itself, typed in the wrong place."""
    if not isinstance(provider, TakesToken) or not provider.has_token:
        return None
    if name := provider.token_env:
        is_name = re.fullmatch(r"[A-Z]+\d*(_[A-Z\d]+)*", name)
        source = f"the environment variable {name if is_name else 'that token_env names'}"
        if not (token := os.environ.get(name, "").strip()):
            raise FeedError(f"{source} is not set; set it to the token", was_reached=False)
    else:
        source = "the file that token_file names"
        try:
            token = read_text(folder / str(provider.token_file), _LARGEST_FILE).strip()
        except InputError:
            said = f"{source} cannot be read; check its path and who may read it"
            raise FeedError(said, was_reached=False) from None
    if not re.fullmatch(r"[!-~]+", token):
        said = f"{source} must hold only the token, on one line and with no spaces"
        raise FeedError(said, was_reached=False)
    return token


def safe_to_show(text: str, token: str | None) -> str:
    """A short printable line without the token, from a text that a service had a part in."""
    if token:
        spellings = (token, quote(token, safe=""), quote(token), quote_plus(token))
        text = re.sub("|".join(map(re.escape, spellings)), "[token]", text, flags=re.IGNORECASE)
    shown = "".join(c if c.isprintable() else " " for c in text[:_LONGEST_TEXT])
    return " ".join(shown.split()) + "…" * (len(text) > _LONGEST_TEXT)
