"""The small TOML files, or mappings, that state a design or a model's values."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from cvvb.errors import InputError
from cvvb.reading.toml import read_toml
from cvvb.study.schema import validate
from cvvb.text.wording import suggestion

Source = str | os.PathLike[str] | Mapping[str, Any]
Schema = TypeVar("Schema", bound=BaseModel)


def read_tables(source: Source, what: str) -> tuple[Mapping[str, Any], str]:
    """The contents, and what to call them in a message."""
    if isinstance(source, Mapping):
        return source, what
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{what} should be a path or a dict, not {type(source).__name__}")
    path = Path(source).expanduser()
    return read_toml(path), str(path)


def checked(schema: type[Schema], raw: Any, where: str) -> Schema:
    if not isinstance(raw, Mapping):
        raise InputError(f"{where} should be a table")
    known = list(schema.model_fields)
    for key in map(str, raw):
        if key not in known:
            raise InputError(
                f"{where}: unknown key {key}.{suggestion(key, known)} The keys here are "
                f"{', '.join(known)}."
            )
    try:
        return validate(schema, raw)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(f"{name} should be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)
