"""`cvvb report`."""

from pathlib import Path
from typing import Annotated

import typer

from cvvb.cli.options import (
    RunArgument,
)


def command(
    directory: RunArgument,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Where to write it. [default: DIR/report.html]"),
    ] = None,
) -> None:
    """Write the findings of a finished or unfinished run as one offline web page."""
    from cvvb.api.report import report
    from cvvb.text.terminal import printable

    print(printable(str(report(directory, out))))
