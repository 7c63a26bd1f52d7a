"""Finding and opening files."""

import glob
import gzip
import os
import zlib
from collections.abc import Sequence
from pathlib import Path

from cvvb.errors import InputError
from cvvb.reading.text import natural_key


def find_files(patterns: Sequence[str], base: Path) -> list[Path]:
    """The files that paths or globs name, relative to `base`, each once."""
    found: dict[Path, Path] = {}
    for pattern in map(os.path.expanduser, patterns):
        for path in _matches(pattern, base):
            found.setdefault(path.resolve(), path)
    return list(found.values())


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    try:
        refuse_large(path, path.stat().st_size, limit)
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            chunks, size = [], 0
            while chunk := file.read(2**24):
                chunks.append(chunk)
                size += len(chunk)
                refuse_large(path, size, limit)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}") from None
    return b"".join(chunks)


def refuse_large(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 10**6:,} MB")


def _matches(pattern: str, base: Path) -> list[Path]:
    path = base / pattern
    if os.path.isdir(path):
        raise InputError(f'{path} is a folder: name its files, as in "{Path(pattern, "*.csv")}"')
    if os.path.exists(path):
        return [path]
    if not glob.has_magic(pattern) or "\0" in pattern:
        hint = " Write folders with /, not \\." if "\\" in pattern else ""
        raise InputError(f"the data file {path} does not exist.{hint}")
    names = sorted(glob.glob(pattern, root_dir=base, recursive=True), key=natural_key)
    # Excel keeps a lock file, named ~$..., beside each open workbook.
    paths = [base / name for name in names if not Path(name).name.startswith("~$")]
    if not (files := [match for match in paths if match.is_file()]):
        raise InputError(f"no data file matches {path}")
    return files
