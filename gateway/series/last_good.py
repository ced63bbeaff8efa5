"""The last good contents of each series file, kept for a restart that finds the file broken."""

import io
from hashlib import sha256
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import structlog

from gateway.files.output import replace_file
from gateway.series.curve import Curve

FORMAT_VERSION = 1

log = structlog.get_logger()


class LastGood:
    """One series' kept curve. `identity` is all that decides how its file is read."""

    def __init__(self, folder: Path, identity: str) -> None:
        self.path = folder / f"{sha256(identity.encode(errors='replace')).hexdigest()[:20]}.npz"

    def load(self) -> Curve | None:
        try:
            with np.load(io.BytesIO(self.path.read_bytes())) as kept:
                if kept["format"] > FORMAT_VERSION:
                    return None
                description, ends = str(kept["description"]), bool(kept["ends_in_line_end"])
                return Curve(kept["edges"], kept["values"], (), description, ends)
        except (OSError, ValueError, KeyError, EOFError, BadZipFile, RuntimeError):
            return None

    def save(self, curve: Curve) -> None:
        data = io.BytesIO()
        np.savez(
            data,
            format=FORMAT_VERSION,
            edges=curve.edges,
            values=curve.values,
            description=curve.description,
            ends_in_line_end=curve.ends_in_line_end,
        )
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(self.path, data.getvalue(), 0o600)
        except OSError as error:  # The stores in that folder raise the alarm.
            log.error("cannot keep a series", file=str(self.path), error=str(error))
