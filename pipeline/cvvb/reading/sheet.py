"""One file's columns as text, and how they are cut out of a grid of cells."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import chain, count, islice
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvvb.errors import InputError
from cvvb.limits import MAX_ROWS
from cvvb.reading.text import as_number, matching_names, name_key, tidy
from cvvb.text.wording import counted, listing
from cvvb_core.arrays import Ints

Texts = NDArray[np.object_]
NumberedRow = tuple[int, list[str]]

HEADER_SEARCH_ROWS = 200
_CHUNK_ROWS = 2_000
# A column that the study does not use is kept, at a byte a cell, if it has no more levels.
_CONTEXT_LEVELS = 64
_COMMENT_MARKS = ("#", "%", "//")


@dataclass(frozen=True)
class Request:
    """What to read. `names` mark the header row; only they are kept whole, unless `every_column`.

    `columns` is the header of a file that has none.
    """

    names: frozenset[str]
    every_column: bool = False
    encoding: str | None = None
    table: str | None = None
    columns: tuple[str, ...] = ()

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
    """`columns` are keyed by position in `header`. `places` are the rows' numbers in the file.

    `context` holds the other columns of few levels, as levels and codes: they show what the study
    may have overlooked. `headerless` is the first row, if it looks like data and not like names.
    """

    source: str
    header: list[str]
    columns: dict[int, Texts]
    places: Ints
    place_word: str = "row"
    value_labels: dict[int, dict[str, str]] = field(default_factory=dict)
    guessed_encoding: str | None = None
    warnings: list[str] = field(default_factory=list)
    context: dict[int, tuple[Texts, NDArray[np.uint8]]] = field(default_factory=dict)
    headerless: tuple[str, ...] = ()

    def texts(self, position: int) -> Texts:
        if position in self.columns:
            return self.columns[position]
        levels, codes = self.context[position]
        return levels[codes]

    def holds(self, name: str) -> bool:
        """Whether there is one such column, and its cells were kept."""
        found = matching_names(name, self.header)
        return len(found) == 1 and self.header.index(found[0]) in {*self.columns, *self.context}

    def put(self, name: str, texts: Texts) -> None:
        """Add a column, or replace the one of this name."""
        found = matching_names(name, self.header)
        position = self.header.index(found[0]) if found else len(self.header)
        self.header[position : position + 1] = found[:1] or [name]
        self.columns[position] = texts
        self.value_labels.pop(position, None)

    def fill(self, name: str, text: str) -> None:
        """Give every row this value, unless the sheet has such a column of its own."""
        if not matching_names(name, self.header):
            self.put(name, np.full(len(self.places), text, object))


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
    at, (known, _) = find_header(start, request)
    names, body = start[at][1], start[at + 1 :]
    header = [tidy(name) for name in names]
    headerless = known < 2 and _is_data(header, body)
    if request.columns and known < 2:
        at, names, headerless = 0, [], False
        header, body = list(request.columns), [row for row in start if not _is_comment(row[1])]
        _refuse_other_width(source, header, body)
    elif header[0] in _COMMENT_MARKS and _usual_width(body) == len(header) - 1:
        del header[0]
    elif delimited and _has_unnamed_row_names(len(header), body):
        header.insert(0, "")
    sheet = Sheet(source, header, {}, np.empty(0, np.int64), "line" if delimited else "row")
    sheet.headerless = tuple(header) if headerless else ()
    if like_data := [place for place, cells in start[:at] if _resembles(cells, body)]:
        sheet.warnings.append(
            f"{source}: {sheet.place_word} {like_data[0]} looks like data, but was skipped "
            f"because it is above the column names on {sheet.place_word} {start[at][0]}."
        )
    rows = (
        row
        for row in chain(body, rows)
        if row[1] != names and (len(row[1]) == len(header) or not _is_comment(row[1]))
    )
    _fill(sheet, _squared(sheet, rows, delimited), request.wanted(header))
    return sheet


def from_frame(source: str, frame: pd.DataFrame, request: Request) -> Sheet:
    index_names = [name for name in frame.index.names if name and name not in frame.columns]
    if index_names:
        frame = frame.reset_index(index_names)
    return from_columns(source, frame.columns, len(frame), lambda i: frame.iloc[:, i], request)


def from_columns(
    source: str,
    names: Iterable[object],
    rows: int,
    column: Callable[[int], pd.Series],
    request: Request,
) -> Sheet:
    """`column` gives a column by its position. Only one that the study names need be readable."""
    refuse_long(source, rows)
    header = [tidy(str(name)) for name in names]
    sheet = Sheet(source, header, {}, np.arange(1, rows + 1))
    wanted = request.wanted(header)
    for i, name in enumerate(header):
        try:
            values = column(i)
            if len(values) != rows:
                raise ValueError("it does not hold one value for each row")
            if i in wanted:
                sheet.columns[i] = as_texts(values)
            elif len(set(as_texts(values.iloc[:_CHUNK_ROWS]))) <= _CONTEXT_LEVELS:
                codes, levels = pd.factorize(as_texts(values))
                if len(levels) <= _CONTEXT_LEVELS:
                    sheet.context[i] = np.asarray(levels, object), codes.astype(np.uint8)
        except MemoryError:
            raise
        except Exception as error:  # Converters raise almost anything on an unusual type.
            if name_key(name) in request.keys:
                raise InputError(f'{source}: cannot read column "{name}": {error}') from None
    return sheet


def missing_header(sheet: Sheet) -> str:
    """What to say of a sheet that is `headerless`."""
    width = len(sheet.headerless)
    return (
        f"{sheet.source} seems to have no header: where the columns' names should be, it has "
        f"{listing(sheet.headerless, most=8)}. Name its {width} columns in order, with "
        "--columns for `cvvb init`, or under [data] in a study: "
        f"columns = [{_placeholders(width)}]"
    )


def refuse_long(source: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more rows than the limit of {MAX_ROWS:,}")


def _placeholders(width: int) -> str:
    return ", ".join(f'"name{i}"' for i in range(1, width + 1))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].split(" ")[0] in _COMMENT_MARKS


def _usual_width(body: Sequence[NumberedRow]) -> int:
    return int(np.bincount([len(cells) for _, cells in body] or [0]).argmax())


def _is_data(header: list[str], body: Sequence[NumberedRow]) -> bool:
    """Names are words, and do not come again in their own column."""
    below = {cell for _, cells in body if cells != header for cell in enumerate(cells)}
    words = [(i, name) for i, name in enumerate(header) if _is_word(name)]
    return 2 * sum(word not in below for word in words) < max(1, sum(map(bool, header)))


def _refuse_other_width(source: str, header: list[str], body: Sequence[NumberedRow]) -> None:
    filled = max((i + 1 for _, cells in body for i, cell in enumerate(cells) if cell), default=0)
    if body and len(header) not in (_usual_width(body), filled):
        raise InputError(
            f"data.columns has {counted(len(header), 'name')}, but the rows of {source} have "
            f"{counted(_usual_width(body), 'cell')}. Give every column a name."
        )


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
    others = {i: _Coder() for i in range(len(sheet.header)) if i not in pieces}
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
        others = {i: c for i, c in others.items() if c.take([cells[i] for _, cells in chunk])}
    sheet.context = {i: coder.coded() for i, coder in others.items()}
    sheet.columns = {i: np.concatenate(column) for i, column in pieces.items()}
    sheet.places = np.concatenate(places)


class _Coder:
    """Gathers a column as bytes, for as long as it has few levels."""

    def __init__(self) -> None:
        self.levels: dict[str, int] = {}
        self.codes = bytearray()

    def take(self, texts: list[str]) -> bool:
        new = [text for text in dict.fromkeys(texts) if text not in self.levels]
        self.levels.update(zip(new, count(len(self.levels)), strict=False))
        if len(self.levels) > _CONTEXT_LEVELS:
            return False
        self.codes.extend(map(self.levels.__getitem__, texts))
        return True

    def coded(self) -> tuple[Texts, NDArray[np.uint8]]:
        return np.array([*self.levels, ""], object), np.frombuffer(self.codes, np.uint8)


def as_texts(column: pd.Series) -> Texts:
    if column.dtype == object:
        # As objects, 1 and True are equal, and lists cannot be hashed.
        texts = np.array([*map(cell_text, column)], object)
        texts[column.isna().to_numpy()] = ""
        return texts
    codes, values = pd.factorize(column)
    return np.array([*map(cell_text, np.asarray(values)), ""], object)[codes]
