"""Writing files that other programs read."""

import os
import re
from pathlib import Path

# A spreadsheet set to another separator may start a cell inside the text.
_FORMULA = re.compile(r"""((?:^|[,;\t\r\n])[\s"]*)(?=[=+\-@])""")


def replace_file(path: Path, data: bytes, mode: int = 0o666) -> None:
    """No reader sees half of it, even after a power cut, and it never has a wider mode."""
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)
    with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return _FORMULA.sub(r"\1'", text)
