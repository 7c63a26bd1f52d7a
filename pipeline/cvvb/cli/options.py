"""Arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
DataOption = Annotated[
    Path | None,
    typer.Option("--data", metavar="FILE", help="Read this file, or glob, in place of data.path."),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the result.")]
