"""Arguments and output that several commands share."""

import json
from pathlib import Path

import click

from gateway.errors import InputError
from gateway.files.output import replace_file

OUTPUT_FILE = click.Path(dir_okay=False, path_type=Path)
json_option = click.option(
    "--json", "json_file", type=OUTPUT_FILE, help="Write the result to this file, for programs."
)


def write_text(path: Path, text: str) -> None:
    """Write a whole file. A program that waits for it never sees half."""
    try:
        if path.is_symlink() or (path.exists() and not path.is_file()):
            path.write_text(text, encoding="utf-8")  # /dev/stdout, a pipe or a link
        else:
            replace_file(path, text.encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from None


def write_json(path: Path, value: object) -> None:
    write_text(path, json.dumps(value, allow_nan=False) + "\n")
