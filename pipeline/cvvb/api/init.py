"""Drafting a study, and making sure that it loads."""

from __future__ import annotations

import glob
import os
import tomllib
from pathlib import Path

from cvvb.drafting.candidates import propose
from cvvb.drafting.column_names import HEADER_NAMES
from cvvb.drafting.columns import guess_columns
from cvvb.drafting.toml_writer import as_toml
from cvvb.errors import InputError
from cvvb.reading.sheet import Request
from cvvb.reading.table import read_table
from cvvb.study import DataSource, load_study
from cvvb.study.load import PathLike, data_source


def init(
    data: DataSource,
    *,
    out: PathLike | None = None,
    subject: str | None = None,
    response: str | None = None,
    rt: str | None = None,
    table: str | None = None,
) -> str:
    """Draft a study for a data file, glob, list of files or DataFrame, and return it as TOML.

    The columns, their unit and the coding of responses are guessed; `subject`, `response` and `rt`
    name a column instead, and `table` a sheet or R data frame. With `out`, the draft is also
    written to that file, which must not exist. Raises `InputError` if the draft would not run.
    """
    return draft(data, out, subject, response, rt, table)[0]


def draft(
    data: DataSource,
    out: PathLike | None,
    subject: str | None,
    response: str | None,
    rt: str | None,
    table: str | None,
) -> tuple[str, tuple[str, ...]]:
    """The text, and the warnings that checking it gave."""
    if out is not None and os.path.lexists(out):
        raise InputError(f"{os.fspath(out)} exists already: remove it, or choose another name")
    source, patterns = data_source(data, [], Path())
    stated = {"subject": subject, "response": response, "rt": rt}
    names = HEADER_NAMES | {name for name in stated.values() if name}
    rows = read_table(source, Request(names, every_column=True, table=table))
    for option, name in stated.items():
        if name is not None:
            stated[option] = rows.sheets[0].header[rows.positions(name, f"--{option}")[0]]
    guess = guess_columns(rows, **stated)
    if paths := [_portable(pattern, out) for pattern in patterns]:
        guess.keys["path"] = paths if len(paths) > 1 else paths[0]
    if table is not None:
        guess.keys["table"] = table
    text = as_toml(guess, propose(guess))
    try:
        study = load_study(tomllib.loads(text), data)
    except InputError as error:
        raise InputError(
            f"{error}\n\nThis draft will run once that is put right:\n\n{text}"
        ) from None
    if out is not None:
        Path(out).parent.mkdir(parents=True, exist_ok=True)
        Path(out).write_text(text, encoding="utf-8", errors="surrogateescape")
    return text, study.warnings


def _portable(pattern: str, out: PathLike | None) -> str:
    """Relative to the study file where its place is known, and otherwise absolute."""
    path = Path(pattern).expanduser()
    # Brackets in the working folder's name are not part of the user's glob.
    absolute = Path(os.getcwd() if path.exists() else glob.escape(os.getcwd()), path)
    if out is None:
        return absolute.as_posix()
    real = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(real, Path(out).parent.resolve())).as_posix()
    except ValueError:  # They are on different drives.
        return absolute.as_posix()
