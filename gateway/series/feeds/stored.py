"""The files in `state_dir/feeds`: what each feed has given, and the calls made to each service."""

import fcntl
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Generic, Literal, TypeVar

import structlog
from pydantic import BaseModel, ConfigDict, ValidationError

from gateway.errors import InputError
from gateway.files.output import replace_file
from gateway.files.text import read_bytes

_LARGEST_BYTES = 16 * 2**20

log = structlog.get_logger()


class Record(BaseModel):
    """The contents of one file."""

    model_config = ConfigDict(allow_inf_nan=False)

    format: Literal[1] = 1


_Record = TypeVar("_Record", bound=Record)


class Stored(Generic[_Record]):
    """A record that outlives the process, and that several may share. With no folder, neither."""

    def __init__(self, empty: _Record, folder: Path | None, name: str, identity: str) -> None:
        digest = sha256(identity.encode(errors="replace")).hexdigest()[:16]
        self._path = folder and folder / f"{name}-{digest}.json"
        self._record, self._is_unsaved = empty, False
        self._lock = threading.Lock()

    def read(self) -> _Record:
        """A file that is damaged, or from a newer release, counts as none."""
        if self._path and not self._is_unsaved:
            with suppress(InputError, ValidationError):
                data = read_bytes(self._path, _LARGEST_BYTES)
                self._record = self._record.model_validate_json(data)
        return self._record

    @contextmanager
    def changing(self) -> Iterator[_Record]:
        """The record as it stands, to change in place. Nobody else changes it meanwhile."""
        with self._lock, ExitStack() as stack:
            path = self._path if self._path and _is_ours(self._path.parent) else None
            with suppress(OSError):  # Then it cannot be written either, which is logged.
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    stack.callback(os.close, folder := os.open(path.parent, os.O_RDONLY))
                    fcntl.flock(folder, fcntl.LOCK_EX)
            yield self.read()
            self._is_unsaved = True
            try:
                if path:
                    replace_file(path, self._record.model_dump_json().encode(), 0o600)
                    self._is_unsaved = False
            except OSError as error:  # The stores in that folder raise the alarm.
                log.error("cannot keep a feed", file=str(path), error=str(error))


def _is_ours(folder: Path) -> bool:
    """`sudo dergate check` must not leave files that the service's own user cannot open."""
    if os.geteuid() != 0:
        return True
    nearest = next(one for one in (folder, *folder.absolute().parents) if os.path.exists(one))  # noqa: PTH110 (never raises)
    return nearest.stat().st_uid == 0
