"""`cvvb.report`, and the report that ends a run."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from cvvb._version import __version__
from cvvb.api.results import RunSource, read_run
from cvvb.comparison.stored_run import Run
from cvvb.errors import InputError
from cvvb.store.atomic import write_atomically
from cvvb.store.records import digest
from cvvb.text.terminal import notify, warn

if TYPE_CHECKING:
    from cvvb.study import Study

REPORT = "report.html"
_HEAD_BYTES = 1000


def report(run: RunSource, out: str | os.PathLike[str] | None = None) -> Path:
    """Write the report of a finished or unfinished run, and return its path.

    `run` is the run's folder, or what `cvvb.run` returned. `out` is by default `report.html` in
    that folder. Nothing but the store is read, and the page works offline.
    """
    opened = read_run(run)
    path = opened.directory / REPORT if out is None else Path(out).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report's name should end in .html, unlike {path}")
    try:
        _write(opened, path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Choose another place with --out."
        ) from error
    return path


def report_after_run(run: Run, study: Study, stage: str) -> None:
    """The results are safe by now, so nothing that goes wrong here may look like a failed run."""
    path = run.directory / REPORT
    # Screening alone is meant to be quick. A page that is there already must not go stale, though.
    if stage == "screen" and not path.exists():
        notify(f"For the findings in words and figures: cvvb report {run.directory}")
        return
    # The store may lack the code of a family that was passed as an object.
    run.study = study
    try:
        if not _is_current(run, path):
            _write(run, path)
    except Exception as error:
        warn(
            f"the results are complete, but {path} was not updated "
            f"({type(error).__name__}: {error}). Try `cvvb report {run.directory}`."
        )
    else:
        notify(f"Report: {path}")


def _write(run: Run, path: Path) -> None:
    from cvvb.reporting.context import ReportContext
    from cvvb.reporting.rendering import render

    page = render("report.html", page=ReportContext(run), stamp=_stamp(run)).lstrip()
    write_atomically(path, page.encode(errors="replace"))


def _stamp(run: Run) -> str:
    columns = run.ranking.columns
    numbers = (columns["elpd"], columns["log_ml"], columns["message"].tolist())
    return digest(__version__, run.inputs.fingerprint, run.damaged, *numbers)


def _is_current(run: Run, path: Path) -> bool:
    with suppress(OSError), path.open("rb") as page:
        return _stamp(run).encode() in page.read(_HEAD_BYTES)
    return False
