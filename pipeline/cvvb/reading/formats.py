"""Each kind of data file, read through its own library."""

import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from cvvb.errors import InputError
from cvvb.limits import MAX_DATA_BYTES
from cvvb.reading.delimited import read_delimited
from cvvb.reading.files import refuse_large
from cvvb.reading.sheet import (
    HEADER_SEARCH_ROWS,
    NumberedRow,
    Request,
    Sheet,
    cell_text,
    find_header,
    from_frame,
    from_grid,
    refuse_long,
)
from cvvb.reading.text import matching_names, tidy
from cvvb.text.wording import listing, quoted


def read_file(path: Path, request: Request) -> Sheet:
    """Read by content where a format has a signature, since extensions are often wrong."""
    try:
        with path.open("rb") as file:
            signature = file.read(4)
        refuse_large(path, path.stat().st_size, MAX_DATA_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if signature == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old (.xls) or locked workbook: save it as xlsx or CSV")
    binary = _BY_SIGNATURE.get(signature) or _BY_SUFFIX.get(path.suffix.lower())
    if binary is None:
        return read_delimited(path, request)
    kind, read = binary
    try:
        with warnings.catch_warnings(action="ignore"):
            return read(path, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # These libraries raise almost anything on a damaged file.
        raise InputError(f"cannot read {path} as {kind}: {error}") from error


def _workbook(path: Path, request: Request) -> Sheet:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        refuse_large(path, sum(member.file_size for member in archive.infolist()), MAX_DATA_BYTES)
    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        scores = {
            page.title: find_header(list(islice(_cells(page), HEADER_SEARCH_ROWS)), request)[1]
            for page in book.worksheets
        }
        name = _choose(path, "sheet", scores, request)
        source = f"{path}, sheet {quoted(name)}" if len(scores) > 1 else str(path)
        return from_grid(source, _cells(book[name]), request, delimited=False)


def _cells(page: Any) -> Iterator[NumberedRow]:
    # Some programs record a sheet's size wrongly, which would cut rows off.
    page.reset_dimensions()
    for number, row in enumerate(page.iter_rows(values_only=True), start=1):
        yield number, ["" if value is None else cell_text(value) for value in row]


def _parquet(path: Path, request: Request) -> Sheet:
    import pyarrow.parquet

    with path.open("rb") as handle, pyarrow.parquet.ParquetFile(handle) as file:
        refuse_long(str(path), file.metadata.num_rows)
        names = file.schema_arrow.names
        wanted = request.wanted(names)
        table = file.read([names[i] for i in wanted])
    # Integers with gaps must not pass through floats: long identifiers would merge.
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    sheet = from_frame(str(path), frame, request)
    sheet.header = [tidy(name) for name in names]
    sheet.columns = dict(zip(wanted, sheet.columns.values(), strict=True))
    return sheet


def _spss(path: Path, request: Request) -> Sheet:
    import pyreadstat

    _, about = pyreadstat.read_sav(str(path), metadataonly=True, encoding=request.encoding)
    refuse_long(str(path), about.number_rows or 0)
    frame, about = pyreadstat.read_sav(str(path), encoding=request.encoding)
    sheet = from_frame(str(path), frame, request)
    for i, name in enumerate(about.column_names):
        labels = about.variable_value_labels.get(name, {})
        sheet.value_labels[i] = {str(code): label for code, label in labels.items()}
    return sheet


def _r_objects(path: Path, request: Request) -> Sheet:
    import rdata

    parsed = rdata.parser.parse_file(path, extension=path.suffix.lower())
    content = rdata.conversion.convert(parsed, default_encoding=request.encoding or "utf-8")
    objects = content if isinstance(content, Mapping) else {"": content}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise InputError(f"{path} holds no data frame")
    scores = {name: request.score(map(str, frame.columns)) for name, frame in frames.items()}
    name = _choose(path, "data frame", scores, request)
    source = f"{path}, data frame {quoted(name)}" if len(frames) > 1 else str(path)
    return from_frame(source, frames[name], request)


def _choose(path: Path, noun: str, scores: Mapping[str, tuple[int, int]], request: Request) -> str:
    """The table that the study names, or the only one with the expected columns."""
    if request.table is not None:
        if not (named := matching_names(request.table, scores)):
            raise InputError(
                f"data.table: {path} has no {noun} {quoted(request.table)}; "
                f"it has {listing(scores)}"
            )
        return named[0]
    best = max(scores, key=scores.__getitem__)
    enough = max(1, min(3, scores[best][0]))
    if len(rivals := [name for name, score in scores.items() if score[0] >= enough]) > 1:
        raise InputError(
            f"{path} has more than one {noun} that could hold the trials: {listing(rivals)}. "
            "Name one in data.table (--table for `cvvb init`), or put all the trials in one."
        )
    return best


_Format = tuple[str, Callable[[Path, Request], Sheet]]
_BY_SIGNATURE: dict[bytes, _Format] = {
    b"PK\x03\x04": ("an xlsx workbook", _workbook),
    b"PAR1": ("Parquet", _parquet),
    b"$FL2": ("an SPSS file", _spss),
    b"$FL3": ("an SPSS file", _spss),
}
_BY_SUFFIX: dict[str, _Format] = dict.fromkeys([".rds", ".rda", ".rdata"], ("R data", _r_objects))
