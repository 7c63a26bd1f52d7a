"""`cvvb.report`, and the report that ends a run."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

from cvvb._version import __version__
from cvvb.api.results import Results, RunSource, read_run
from cvvb.comparison.lookup import find_ranked
from cvvb.comparison.stored_run import Run
from cvvb.errors import InputError
from cvvb.store.atomic import write_atomically
from cvvb.store.records import digest
from cvvb.text.terminal import notify, warn

if TYPE_CHECKING:
    from cvvb.api.sources import FitOrRun
    from cvvb.fitted.source import Source
    from cvvb.study import DataSource, Study

REPORT = "report.html"
_HEAD_BYTES = 1000


def report(
    run: FitOrRun,
    out: str | os.PathLike[str] | None = None,
    *,
    model: str | None = None,
    data: DataSource | None = None,
) -> Path:
    """Write a report that works offline, and return its path. Only the store or the fit is read.

    Args:
        run: A run's folder, finished or not, or what `cvvb.run` returned; or a fit, or its file.
        out: By default `report.html` in the run's folder, or the fit's name with `.html`.
        model: Report on this model of the run alone, by default to `model-N.html`.
        data: The data that were fitted, for a fit file from an earlier cvvb, which lacks them.
    """
    # Not at the top: a run imports this module, and must start without Numba or xarray.
    from cvvb.api.sources import is_fit, read_source
    from cvvb.fitted.netcdf import is_a_fit_file

    path = None if out is None else Path(out).expanduser()
    if path is not None and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report's name should end in .html, unlike {path}")
    if path is not None and not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if is_fit(run) or model is not None or data is not None:
        source = read_source(run, model, data)
        path = path or _beside(run, model)
        if path.is_file() and is_a_fit_file(path):
            raise InputError(f"{path} holds a fit: choose another name with --out")
        write = partial(_write_model, source)
    else:
        opened = read_run(cast(RunSource, run))
        path = path or opened.directory / REPORT
        write = partial(_write, opened)
    try:
        write(path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Choose another place with --out."
        ) from error
    return path


def _beside(run: FitOrRun, model: str | None) -> Path:
    from cvvb.api.fit_result import Fit
    from cvvb.api.sources import is_fit

    if isinstance(run, Fit):
        if run.path is None:
            raise InputError("this fit has no file, so say where to write its report with out=")
        return run.path.with_suffix(".html")
    if not isinstance(run, Results) and is_fit(run):
        return Path(run).expanduser().with_suffix(".html")
    opened = read_run(run)
    return opened.directory / f"model-{find_ranked(opened, model) + 1}.html"


def report_after_run(run: Run, study: Study, stage: str, shown: Results | None = None) -> None:
    """The results are safe by now, so nothing that goes wrong here may look like a failed run.

    The findings are worked out once, for the page and for the results that will be `shown`.
    """
    path = run.directory / REPORT
    # Screening alone is meant to be quick. A page that is there already must not go stale, though.
    if stage == "screen" and not path.exists():
        notify(f"For the findings in words and figures: cvvb report {run.directory}")
        return
    # The store may lack the code of a family that was passed as an object.
    run.study = study
    try:
        if not _is_current(run, path):
            _write(run, path, shown)
    except Exception as error:
        warn(
            f"the results are complete, but {path} was not updated "
            f"({type(error).__name__}: {error}). Try `cvvb report {run.directory}`."
        )
    else:
        notify(f"Report: {path}")


def _write(run: Run, path: Path, shown: Results | None = None) -> None:
    from cvvb.reporting.context import ReportContext
    from cvvb.reporting.rendering import render

    context = ReportContext(run, None if shown is None else shown._models)
    page = render("report.html", page=context, stamp=_stamp(run)).lstrip()
    write_atomically(path, page.encode(errors="replace"))


def _write_model(source: Source, path: Path) -> None:
    from cvvb.reporting.model_context import ModelContext
    from cvvb.reporting.rendering import render

    stamp = digest(__version__, source.design.model.key)
    page = render("model_report.html", page=ModelContext.of(source), stamp=stamp).lstrip()
    write_atomically(path, page.encode(errors="replace"))


def _stamp(run: Run) -> str:
    columns = run.ranking.columns
    numbers = (columns["elpd"], columns["log_ml"], columns["message"].tolist())
    return digest(__version__, run.inputs.fingerprint, run.damaged, *numbers)


def _is_current(run: Run, path: Path) -> bool:
    with suppress(OSError), path.open("rb") as page:
        return _stamp(run).encode() in page.read(_HEAD_BYTES)
    return False
