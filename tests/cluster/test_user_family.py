"""A user's family on real SLURM workers, which cannot import its code."""

import shutil
import time
from pathlib import Path

import pytest

import cvvb
from support.family_cases import DATA

from .harness import SITE


@pytest.mark.slurm
@pytest.mark.parametrize("kind", ["file", pytest.param("object", marks=pytest.mark.slow)])
def test_a_submitted_family_gives_the_local_result(kind, tmp_path):
    file, notebook = Path(shutil.copy(DATA / "sdt.py", tmp_path)), {"__name__": "__main__"}
    exec(file.read_text(), notebook)
    study = {
        "data": {"path": str(DATA / "sdt.csv"), "correct_column": "present"},
        "models": {"family": str(file) if kind == "file" else notebook["family"], "c": "payoff"},
        "cv": {"folds": 2},
    }
    local = cvvb.run(study, tmp_path / "local", workers=1, stage="screen").table
    out = tmp_path / "slurm"
    cvvb.submit(study, out, cluster={"slurm": SITE}, stage="screen")
    file.unlink()
    try:
        deadline = time.monotonic() + 240  # Only keeps a broken test from hanging.
        while (status := cvvb.status(out))["folds_done"] + status["folds_failed"] < 2:
            assert time.monotonic() < deadline, status
            time.sleep(0.5)
    finally:
        cvvb.cancel(out)
    assert cvvb.results(out).elpd.tolist() == local.elpd.tolist()
