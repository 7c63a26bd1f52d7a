"""The commands as a user runs them, with real fits."""

import io
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cvvb
from cvvb.cli import main
from cvvb.comparison.stored_run import Run
from cvvb.execution import progress
from cvvb.execution.driver import execute
from cvvb.execution.workers import Where
from cvvb.study import load_study
from cvvb_core.errors import FitError
from support.instant_job import study_keys, trial_table, wait_for

STUDY = """
[data]
path = "trials.csv"
correct_response = "correct"
[models]
family = "lba"
c = ["1", "E"]
A = ["1", "E"]
v = ["1", "M"]
tau = ["1", "E"]
"""


@pytest.fixture
def study(tmp_path):
    trial_table(per_subject=150).to_csv(tmp_path / "trials.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.fixture
def command(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return ended.value.code, *capsys.readouterr()

    return call


def test_an_interrupted_run_ends_as_an_undisturbed_one(study, client, tmp_path):
    out = tmp_path / "my run $1"
    arguments = [sys.executable, "-m", "cvvb", "run", study, "--out", out, "--stage", "screen"]
    arguments += ["--workers", "1", "--dashboard", "127.0.0.1:0"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as first:
        try:
            wait_for(lambda: len(list(out.glob("journal/*.record"))) >= 3)
        finally:
            first.send_signal(signal.SIGTERM)
        said = first.communicate()[1]
    assert first.returncode == 130
    assert "run the same command to resume" in said
    assert "Traceback" not in said
    assert 3 <= cvvb.status(out)["folds_done"] < 80

    resumed = cvvb.run(study, out, client=client, stage="screen")
    whole = cvvb.run(study, tmp_path / "whole", client=client, stage="screen")
    assert whole.table.status.tolist() == ["ok"] * 16
    assert whole.table.v[0] == "M"
    stores = [xr.open_zarr(run.directory / "results.zarr", chunks=None) for run in (resumed, whole)]
    xr.testing.assert_equal(*(store.drop_vars("seconds") for store in stores))


def test_failed_work_gives_status_1(study, client, tmp_path, command, monkeypatch):
    def diverge(*arguments):
        raise FitError("it diverged")

    monkeypatch.setattr("cvvb_core.crossval.fit_fold.fit_fold", diverge)
    assert len(cvvb.run(study, tmp_path / "run", client=client).failed) == 16
    assert xr.open_zarr(tmp_path / "run/results.zarr").elpd.isnull().all()
    status, _, said = command("run", study, "--out", tmp_path / "run")
    assert status == 1
    assert "Work failed for 16 models" in said


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (["--out", "study.toml"], "a file is in the way"),
        (["--out", "run", "--workers", "0"], "at least 1"),
        (["--out", "run", "--cluster", "absent.toml"], "absent.toml"),
    ],
)
def test_bad_options_give_status_2(study, command, monkeypatch, options, named):
    monkeypatch.chdir(study.parent)
    status, printed, said = command("run", study, *options)
    assert (status, printed) == (2, "")
    assert named in said
    assert not (study.parent / "run").exists()


@pytest.mark.parametrize("name", ["status", "results"])
@pytest.mark.parametrize("given", ["absent", "study.toml"])
def test_a_folder_without_a_run_gives_status_2(tmp_path, command, name, given):
    (tmp_path / "study.toml").touch()
    status, _, said = command(name, tmp_path / given)
    assert status == 2
    assert "holds no run" in said


def test_results_in_each_format(reference, command):
    expected = reference.table
    csv = pd.read_csv(io.StringIO(command("results", reference.directory, "--format", "csv")[1]))
    assert list(csv) == list(expected)
    assert csv.elpd.tolist() == pytest.approx(expected.elpd.tolist(), rel=1e-14)
    best = json.loads(command("results", reference.directory, "--format", "json")[1])[0]
    assert (best["rank"], best["log_ml"], best["log_ml_method"]) == (1, None, None)
    status, printed, said = command("results", reference.directory)
    assert status == 0
    assert expected.model[0] in printed.splitlines()[1]
    assert "floored" in said


def test_status_and_its_leaderboard(reference, command):
    found = json.loads(command("status", reference.directory, "--format", "json")[1])
    assert (found["folds_done"], found["folds_failed"], found["folds_total"]) == (12, 0, 12)
    printed = command("status", reference.directory, "--watch")[1]
    assert printed.startswith("Finished.")
    assert all(name in printed for name in reference.table.model)


def test_time_left_goes_by_work_and_ignores_the_wait_for_workers(tmp_path, monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    with progress.Meter(
        "Screening", "folds", done=2, total=9, work=100, directory=tmp_path
    ) as meter:
        for clock[0] in (3600.0, 4600.0):
            meter.advance(40)
            meter.tick()
        assert progress.published(tmp_path)["seconds_left"] == 500
    assert "Screening: 4 of 9 folds, about 8 min 20 s left\n" in capsys.readouterr().err


def test_a_tightened_target_equals_a_fresh_run_at_that_target(client, tmp_path):
    # Subjects who plainly differ: a spread that may be zero puts a floor under the error.
    table = trial_table(per_subject=600)
    table["rt"] **= np.repeat([0.5, 0.8, 1.2, 1.6], 600)

    def evidence(folder, target):
        models = {"c": ["1"], "A": 0.5, "v": ["1"], "tau": 0.05}
        keys = study_keys(models=models, evidence={"target_se": target})
        study = load_study(keys, table)
        return execute(study, tmp_path / folder, "all", Where(client)).ranking.frame()

    loose = evidence("resumed", 0.5)
    target = 0.8 * loose.log_ml_se[0]
    tightened = evidence("resumed", target)
    assert tightened.log_ml_se[0] <= target
    pd.testing.assert_frame_equal(tightened, evidence("fresh", target), check_exact=True)
    plan = Run(tmp_path / "resumed").pilot(tightened.model[0])
    assert plan.elbo < tightened.log_ml[0]
