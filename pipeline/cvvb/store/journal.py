"""The folder in which workers leave finished tasks, one file each."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cvvb.store.atomic import write_atomically, writing_to
from cvvb.store.records import Key, Record, decode, encode

_SUFFIX = ".record"


@dataclass(frozen=True)
class Journal:
    """Tasks are deterministic and keyed by their inputs, so writers need no coordination."""

    directory: Path

    def write(self, record: Record) -> None:
        with writing_to(self.directory):
            write_atomically(self._path(record.key), encode(record))

    def read(self, key: Key) -> Record | None:
        """None if the record is missing or damaged."""
        record = read_record(self._path(key))
        return record if record is not None and record.key == key else None

    def remove(self, key: Key) -> None:
        with suppress(OSError):
            self._path(key).unlink()

    def keys(self) -> list[Key]:
        try:
            names = os.listdir(self.directory)
        except (FileNotFoundError, NotADirectoryError):
            return []
        fields = (name.removesuffix(_SUFFIX).split("-") for name in names if name.endswith(_SUFFIX))
        return [Key(f[0], f[1], int(f[2])) for f in fields if len(f) == 3 and f[2].isdecimal()]

    def create(self) -> None:
        with writing_to(self.directory.parent):
            self.directory.mkdir(exist_ok=True)

    def discard(self) -> None:
        # The workers of a killed driver may still be adding files.
        shutil.rmtree(self.directory, ignore_errors=True)

    def _path(self, key: Key) -> Path:
        return self.directory / f"{key.kind}-{key.fingerprint}-{key.part}{_SUFFIX}"


def read_record(path: Path) -> Record | None:
    try:
        return decode(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
