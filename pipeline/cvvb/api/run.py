"""`cvvb.run`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from cvvb.api.report import report_after_run
from cvvb.api.results import Results
from cvvb.execution.driver import execute
from cvvb.execution.workers import Where
from cvvb.slurm import read_profile
from cvvb.store.folder import run_directory
from cvvb.study import DataSource, StudySource, load_study
from cvvb.text.terminal import notify, warn

if TYPE_CHECKING:
    from distributed import Client

    from cvvb_cluster.slurm.profile import Profile


def run(
    study: StudySource,
    out: str | os.PathLike[str],
    *,
    data: DataSource | None = None,
    client: Client | None = None,
    workers: int | None = None,
    stage: str = "all",
    seed: int | None = None,
    cluster: str | os.PathLike[str] | Mapping[str, Any] | Profile | None = None,
    dashboard: str | None = None,
) -> Results:
    """Screen a study's models, then estimate the marginal likelihoods of the best.

    The same call resumes an interrupted run. Progress and warnings go to standard error. A model
    that fails does not raise: it is listed in `Results.failed`.

    Args:
        study: A study file, or a mapping with the same keys.
        out: The folder for the results.
        data: A file or DataFrame, in place of the study's `data.path`.
        client: A Dask client whose workers can write to `out`, in place of a new cluster.
        workers: The number of local workers; by default, the cores this process may use.
        stage: "all", or "screen" to stop after screening.
        seed: In place of the study's `cv.seed`.
        cluster: A cluster profile, as a file or a mapping.
        dashboard: HOST:PORT for the Dask dashboard.

    Raises:
        InputError: The study, data or arguments cannot be used, they conflict with the results
            already in `out`, or another run is using that folder.
        RuntimeError: The disk or the cluster stopped the run. Finished work is kept.
    """
    profile = None if cluster is None else read_profile(cluster)
    where = Where(client, workers, profile, dashboard)
    loaded = load_study(study, data=data, seed=seed)
    warn(*loaded.warnings)
    finished = execute(loaded, run_directory(out), stage, where)
    results = Results(finished)
    for note in results.notes:
        notify(note)
    report_after_run(finished, finished.study, stage, results)
    return results
