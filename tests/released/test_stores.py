"""What the release stored opens whole, and resumes with no work repeated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cvvb
from cvvb.store.journal import Journal
from support.released import EXPECTED

RUNS, RECOVERIES = EXPECTED["runs"], EXPECTED["recoveries"]
STOPPED = ["stopped-in-screening", "stopped-in-evidence"]
FINISHED = [name for name in RUNS if name not in STOPPED]
# Wording may change, and a model may gain a warning.
WORDS = ["message", "status"]


@pytest.fixture
def work(monkeypatch):
    """Each fit or batch that a worker finishes, as its kind, model and part."""
    done, write = [], Journal.write

    def spy(self, record):
        if record.key.kind != "estimate":
            done.append([record.key.kind, record.label, record.key.part])
        write(self, record)

    monkeypatch.setattr(Journal, "write", spy)
    return done


def assert_same(table, rows, columns=None):
    expected = pd.DataFrame(rows).drop(columns=WORDS, errors="ignore")
    assert len(table) == len(expected)
    for name in columns or expected:
        for found, wanted in zip(table[name], expected[name], strict=True):
            if pd.isna(wanted):
                assert pd.isna(found), name
            elif isinstance(wanted, str):
                assert found == wanted, name
            else:
                assert found == pytest.approx(wanted, rel=1e-6, abs=1e-6), name


def resume(name, client, stage=None):
    return cvvb.run(RUNS[name]["study"], name, client=client, stage=stage or RUNS[name]["stage"])


def stored(name, group=None):
    return xr.open_zarr(f"{name}/results.zarr", group=group).load()


@pytest.fixture
def no_report(monkeypatch):
    """Drawing is most of a small run's cost, and has tests of its own."""
    monkeypatch.setattr("cvvb.api.run.report_after_run", lambda *arguments: None)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_with_the_same_numbers(name, artefacts):
    table = cvvb.results(name)
    assert_same(table, RUNS[name]["results"])
    assert list(table.status == "pending") == [
        row["status"] == "pending" for row in RUNS[name]["results"]
    ]
    status = cvvb.status(name)
    for key in ("state", "folds_done", "folds_total", "models_ranked", "evidence_done", "best"):
        assert status[key] == RUNS[name]["status"][key]
    assert not status["damaged"]


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_resumes_with_nothing_repeated(name, artefacts, client, work, no_report):
    before = stored(name)
    found = resume(name, client)
    assert [task for task in work if task in RUNS[name]["tasks"]] == []
    assert not found.failed
    assert_same(found.table, RUNS[name]["results"], ["model", "elpd", "mcse", "dse"])
    after = stored(name)
    # No fit takes exactly the same time twice.
    for variable in ("seconds", "elpd_by_subject", "elbo"):
        xr.testing.assert_equal(after[variable], before[variable])
    known = before.log_ml.notnull()
    xr.testing.assert_equal(after.log_ml[known], before.log_ml[known])


@pytest.mark.parametrize(
    ("name", "stage"),
    [
        ("stopped-in-screening", "screen"),
        ("stopped-in-evidence", "all"),
        pytest.param("stopped-in-screening", "all", marks=pytest.mark.slow),
    ],
)
def test_a_stopped_run_does_only_what_is_missing(name, stage, artefacts, client, work, no_report):
    done, whole = RUNS[name]["tasks"], RUNS["finished"]["tasks"]
    found = resume(name, client, stage)
    assert work and [task for task in work if task in done] == []
    missing = [task for task in whole if task[0] == "fold" and task not in done]
    assert sorted(task for task in work if task[0] == "fold") == sorted(missing)
    xr.testing.assert_equal(stored(name, "trials").fold, stored("finished", "trials").fold)
    table = found.table.set_index("model")
    for row in RUNS["finished"]["results"]:
        now = table.loc[row["model"]]
        assert now.elpd == pytest.approx(row["elpd"], abs=4 * np.hypot(now.mcse, row["mcse"]))
        if stage == "all":
            error = np.hypot(now.log_ml_se, row["log_ml_se"])
            assert now.log_ml == pytest.approx(row["log_ml"], abs=4 * error)


def test_a_finished_run_takes_another_model(artefacts, client, work):
    study = artefacts / "study.toml"
    text = study.read_text(encoding="utf-8")
    study.write_text(text.replace('["1", "E"]', '["1", "E", "S"]'), encoding="utf-8")
    assert cvvb.run(study, "finished", client=client, stage="screen").table.elpd.count() == 3
    assert sorted(work) == [["fold", "c~S, A=0.5, v~M, tau~1", fold] for fold in range(3)]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("finished", "own-family") else [pytest.mark.slow])
        for name in RUNS
    ],
)
def test_a_run_gives_a_report(name, artefacts):
    # The folder alone must do.
    for path in ("trials.csv", "detection.py", RUNS[name]["study"]):
        (artefacts / path).unlink()
    page = cvvb.report(name).read_text(encoding="utf-8")
    assert RUNS[name]["status"]["best"] in page and "<img" in page


def recover(name, client):
    options = {"source": "truth.toml", "design": "design.toml", "replications": 2}
    return cvvb.recover("study.toml", name, client=client, **options)


@pytest.mark.parametrize("name", RECOVERIES)
def test_a_recovery_study_opens_with_the_same_numbers(name, artefacts):
    found, expected = cvvb.Recovery(name), RECOVERIES[name]
    np.testing.assert_array_equal(found.dataset.elpd, expected["elpd"])
    for table in ("curve", "confusion", "parameters"):
        assert_same(getattr(found, table), expected[table])


def test_a_finished_recovery_study_repeats_nothing(artefacts, client, work):
    found = recover("recovery", client)
    assert work == []
    np.testing.assert_array_equal(found.dataset.elpd, RECOVERIES["recovery"]["elpd"])


def test_a_stopped_recovery_study_finishes_on_the_same_folds(artefacts, client, work):
    found = recover("stopped-recovery", client).dataset
    assert work == [["screen", "c~E, A=0.5, v~M, tau~1", 1]]
    gaps = (found.elpd - np.array(RECOVERIES["recovery"]["elpd"])).values.ravel()
    assert list(gaps[:-1]) == [0, 0, 0]
    # On other folds it could not be ranked beside the stored score.
    assert abs(gaps[-1]) < 4 * np.sqrt(2) * found.mcse.values.ravel()[-1]


def test_a_fit_file_is_read_whole(artefacts):
    summary = pd.DataFrame(EXPECTED["fit"]["summary"])
    figure = cvvb.figures.compare_fits("fit.nc", "fit.nc")
    assert figure.axes
    trials = cvvb.simulate("study.toml", source="fit.nc", subjects=400, trials=1)
    alpha = pd.DataFrame(trials.attrs["alpha"])
    assert list(alpha.columns) == list(summary.effect)
    error = alpha.std().to_numpy() / np.sqrt(len(alpha))
    assert (np.abs(alpha.mean().to_numpy() - summary.mu_mean) < 4 * error).all()
