"""One file's columns as text, and how they are cut out of a grid of cells."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import chain, islice
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvvb.errors import InputError
from cvvb.limits import MAX_ROWS
from cvvb.reading.text import as_number, name_key, tidy
from cvvb.text.wording import counted
from cvvb_core.arrays import Ints

Texts = NDArray[np.object_]
NumberedRow = tuple[int, list[str]]

HEADER_SEARCH_ROWS = 200
_CHUNK_ROWS = 2_000


@dataclass(frozen=True)
class Request:
    """What to read. `names` mark the header row; only they are kept, unless `every_column`."""

    names: frozenset[str]
    every_column: bool = False
    encoding: str | None = None
    table: str | None = None

    @cached_property
    def keys(self) -> set[str]:
        return set(map(name_key, self.names))

    def wanted(self, header: Sequence[str]) -> list[int]:
        keys = self.keys
        return [i for i, name in enumerate(header) if self.every_column or name_key(name) in keys]

    def score(self, cells: Iterable[str]) -> tuple[int, int]:
        """How like the header a row is: its expected names, then its distinct words."""
        words = {_word_key(cell) for cell in cells if 0 < len(cell) < 200} - {""}
        return len(words & self.keys), len(words)


@dataclass
class Sheet:
    """`columns` are keyed by position in `header`. `places` are the rows' numbers in the file."""

    source: str
    header: list[str]
    columns: dict[int, Texts]
    places: Ints
    place_word: str = "row"
    value_labels: dict[int, dict[str, str]] = field(default_factory=dict)
    guessed_encoding: str | None = None
    warnings: list[str] = field(default_factory=list)


class StoredNumber(str):
    """The text of a cell that held a number, to which no decimal mark applies."""

    __slots__ = ()


def cell_text(value: object) -> str:
    if isinstance(value, float | np.floating | Decimal):
        return StoredNumber(value)
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def find_header(rows: Sequence[NumberedRow], request: Request) -> tuple[int, tuple[int, int]]:
    """The index of the first row most like a header, and its score."""
    scores = [request.score(cells) for _, cells in rows] or [(0, 0)]
    most_names = max(names for names, _ in scores)
    if most_names >= 2:
        best = next(score for score in scores if score[0] == most_names)
    else:
        best = max(scores, key=lambda score: score[1])
    return scores.index(best), best


def from_grid(source: str, rows: Iterator[NumberedRow], request: Request, delimited: bool) -> Sheet:
    """Skip what is above the header, empty rows and repeats of the header."""
    rows = (row for row in rows if "".join(row[1]).strip(" \t\r\n\x00\x1a\xa0`"))
    start = list(islice(rows, HEADER_SEARCH_ROWS))
    if not start:
        raise InputError(f"{source} is empty")
    at, _ = find_header(start, request)
    names, body = start[at][1], start[at + 1 :]
    header = [tidy(name) for name in names]
    if delimited and _has_unnamed_row_names(len(header), body):
        header.insert(0, "")
    sheet = Sheet(source, header, {}, np.empty(0, np.int64), "line" if delimited else "row")
    if like_data := [place for place, cells in start[:at] if _resembles(cells, body)]:
        sheet.warnings.append(
            f"{source}: {sheet.place_word} {like_data[0]} looks like data, but was skipped "
            f"because it is above the column names on {sheet.place_word} {start[at][0]}."
        )
    rows = (row for row in chain(body, rows) if row[1] != names)
    _fill(sheet, _squared(sheet, rows, delimited), request.wanted(header))
    return sheet


def from_frame(source: str, frame: pd.DataFrame, request: Request) -> Sheet:
    refuse_long(source, len(frame))
    index_names = [name for name in frame.index.names if name and name not in frame.columns]
    if index_names:
        frame = frame.reset_index(index_names)
    header = [tidy(str(name)) for name in frame.columns]
    columns = {i: _as_texts(frame.iloc[:, i]) for i in request.wanted(header)}
    return Sheet(source, header, columns, np.arange(1, len(frame) + 1))


def refuse_long(source: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more rows than the limit of {MAX_ROWS:,}")


def _is_word(cell: str) -> bool:
    return bool(cell.strip()) and as_number(cell.strip()) is None


@lru_cache(maxsize=4096)
def _word_key(cell: str) -> str:
    return name_key(cell) if _is_word(cell) else ""


def _resembles(cells: list[str], body: Sequence[NumberedRow]) -> bool:
    def shape(row: list[str]) -> list[tuple[bool, bool]]:
        return [(bool(cell.strip()), _is_word(cell)) for cell in row]

    return bool(body) and shape(cells) == shape(body[0][1])


def _has_unnamed_row_names(width: int, body: Sequence[NumberedRow]) -> bool:
    """R's write.table leaves its row names out of the header."""
    return (
        all(len(cells) == width + 1 for _, cells in body)
        and any(cells[-1].strip() for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    )


def _squared(sheet: Sheet, rows: Iterator[NumberedRow], delimited: bool) -> Iterator[NumberedRow]:
    """Rows as wide as the header. In text, any other width may mean that cells have shifted."""
    width = len(sheet.header)
    named = max((i + 1 for i, name in enumerate(sheet.header) if name), default=0)
    short = []
    for place, cells in rows:
        if len(cells) != width:
            if delimited and "".join(cells[width:]).strip():
                _refuse_wide(sheet, place, len(cells))
            if delimited and len(cells) < named:
                short.append(place)
            cells = cells + [""] * (width - len(cells))
        yield place, cells
    if short:
        sheet.warnings.append(
            f"{sheet.source} has {counted(len(short), 'line')} with fewer cells than the header, "
            f"first line {short[0]}. The last cells were taken to be the empty ones."
        )


def _refuse_wide(sheet: Sheet, place: int, cells: int) -> NoReturn:
    raise InputError(
        f"{sheet.source}, line {place} has {cells} cells, but the header has {len(sheet.header)}. "
        "A value that contains the separator, such as a decimal comma, needs quotes around it."
    )


def _fill(sheet: Sheet, rows: Iterator[NumberedRow], wanted: list[int]) -> None:
    pieces: dict[int, list[Texts]] = {i: [np.empty(0, object)] for i in wanted}
    places = [sheet.places]
    total = 0
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        total += len(chunk)
        refuse_long(sheet.source, total)
        places.append(np.array([place for place, _ in chunk]))
        for i in wanted:
            # One string object for each distinct value keeps a long column small.
            shared: dict[str, str] = {}
            texts = [shared.setdefault(cells[i], cells[i]) for _, cells in chunk]
            pieces[i].append(np.array(texts, object))
    sheet.columns = {i: np.concatenate(column) for i, column in pieces.items()}
    sheet.places = np.concatenate(places)


def _as_texts(column: pd.Series) -> Texts:
    if column.dtype == object:
        # As objects, 1 and True are equal, and lists cannot be hashed.
        texts = np.array([*map(cell_text, column)], object)
        texts[column.isna().to_numpy()] = ""
        return texts
    codes, values = pd.factorize(column)
    return np.array([*map(cell_text, np.asarray(values)), ""], object)[codes]
