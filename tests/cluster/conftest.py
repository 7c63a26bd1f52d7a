import os
from pathlib import Path

import pytest
from filelock import FileLock

from .harness import ROOT, HeldRun, cvvb, require, stored

STUDY = """
[data]
path = "data.csv"
correct_column = "S"

[models]
family = "lba"
c = ["1", "E"]
v = ["M", "D*M"]

[cv]
folds = 3

[evidence]
top = 1
target_se = 5.0
"""


@pytest.fixture(autouse=True)
def private_slurm(request):
    """These tests cancel jobs and kill processes, so they never use a site's own SLURM."""
    if request.node.get_closest_marker("slurm"):
        settings = Path(os.environ.get("SLURM_CONF", ""))
        ours = settings.is_file() and "ClusterName=cvvbtest" in settings.read_text()
        require(ours, "the SLURM that scripts/with-slurm starts")


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Four models and three folds on the first four subjects of the example."""
    folder = tmp_path_factory.mktemp("study")
    header, *rows = (ROOT / "data" / "example.csv").read_text().splitlines()
    subjects = sorted({row.split(",")[0] for row in rows})[:4]
    kept = [row for row in rows if row.split(",")[0] in subjects]
    (folder / "data.csv").write_text("\n".join([header, *kept]) + "\n")
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture(scope="session")
def local_results(study, tmp_path_factory):
    """Made once, by whichever test process needs it first."""
    base = tmp_path_factory.getbasetemp()
    out = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "local-run"
    with FileLock(out.with_suffix(".lock")):
        if not (out / "results.zarr").exists():
            done = cvvb("run", study, "--out", out, "--workers", 1)
            assert done.returncode == 0, done.stderr
    return stored(out)


@pytest.fixture
def undisturbed(private_slurm, request):
    """Computed only once it is clear that the test will not be skipped."""
    return request.getfixturevalue("local_results")


@pytest.fixture
def hold(study, tmp_path, request):
    runs = []

    def make(**settings):
        runs.append(HeldRun(study, tmp_path / f"run{len(runs)}", **settings))
        return runs[-1]

    yield make
    for run in runs:
        run.close()
        if request.node.get_closest_marker("slurm"):
            run.folder.drain()
