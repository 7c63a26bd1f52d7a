import shutil

import numpy as np
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import cvvb
from cvvb.comparison.stored_run import Run
from cvvb.execution import driver
from cvvb.store.inputs import Inputs
from cvvb.study import load_study
from support.instant_job import (
    FOLDS,
    SUBJECTS,
    known_terms,
    study_keys,
    sweep,
    take_fits,
    trial_table,
)


@pytest.fixture
def uncompacted(client, tmp_path, monkeypatch):
    """A run that was interrupted when all its records were still in the journal."""

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("cvvb.store.compaction.compact", interrupt)
        sweep(tmp_path, client)
    take_fits(tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_the_store(reference):
    store = xr.open_zarr(reference.directory / "results.zarr", chunks=None)
    assert store.elpd.dims == ("model", "fold")
    assert store.subject.values.tolist() == SUBJECTS
    assert store.fold.values.tolist() == [1, 2, 3]
    small = store.sel(model="c~1, A~1, v~1, tau~1", fold=2)
    terms = known_terms(small.key.item(), 1)
    assert small.elpd.item() == terms.sum()
    assert small.effect_name.values.tolist() == ["c", "A", "v", "tau", "", ""]
    np.testing.assert_allclose(small.alpha_mean[:, 3], 3 * terms, rtol=1e-6)
    assert small.alpha_mean[:, 4:].isnull().all()
    assert store.attrs["format_version"] == 1
    np.testing.assert_array_equal(store.elpd_by_subject, reference.dataset.elpd_by_subject)


def test_warm_folds_start_from_their_own_first_fold(reference):
    run = Run(reference.directory)
    for name in run.dataset.model.values:
        expected = run.state(name, 0)["alpha_mean"].sum()
        assert run.dataset.elbo.sel(model=name).values.tolist() == [0, expected, expected]


def test_the_store_alone_is_enough(reference, tmp_path):
    shutil.copytree(reference.directory / "results.zarr", tmp_path / "results.zarr")
    assert_frame_equal(cvvb.results(tmp_path), reference.table)
    study = Run(tmp_path / "results.zarr").study
    np.testing.assert_array_equal(study.trials.rt, trial_table().rt)
    assert {model.name for model in study.models} == set(reference.table.model)
    assert cvvb.status(tmp_path)["state"] == "finished"


def test_a_finished_run_needs_no_cluster_and_no_rewrite(finished, reference, monkeypatch):
    monkeypatch.setattr("cvvb.execution.workers.connect", None)
    before = (finished / "results.zarr").stat().st_ino
    assert_frame_equal(sweep(finished, None).table, reference.table)
    assert (finished / "results.zarr").stat().st_ino == before


def test_only_missing_and_damaged_records_are_redone(uncompacted, client, reference):
    first, second = Run(uncompacted).inputs.candidates[:2]
    (uncompacted / "journal" / f"fold-{first.fingerprint}-2.record").unlink()
    torn = uncompacted / "journal" / f"fold-{second.fingerprint}-0.record"
    torn.write_bytes(torn.read_bytes()[:-1])

    status, table = cvvb.status(uncompacted), cvvb.results(uncompacted).set_index("model")
    assert (status["state"], status["folds_done"], status["folds_total"]) == ("stopped", 10, 12)
    unfinished = table.loc[[first.name, second.name]]
    assert (unfinished.status == "pending").all()
    assert unfinished[["rank", "elpd", "dse"]].isna().all(axis=None)

    resumed = sweep(uncompacted, client)
    assert take_fits(uncompacted) == sorted([(first.name, 2), (second.name, 0)])
    xr.testing.assert_equal(resumed.dataset, reference.dataset)
    assert not (uncompacted / "journal").exists()


def test_new_formulas_fit_only_new_models_on_the_stored_folds(finished, client, reference):
    grown = sweep(finished, client, models={"c": ["W", "E", "1"]})
    fits = take_fits(finished)
    assert len(fits) == 2 * FOLDS
    assert all(name.startswith("c~W") for name, _ in fits)
    old = reference.dataset.elpd
    xr.testing.assert_equal(grown.dataset.elpd.sel(model=old.model), old)
    folds = [Run(run.directory).inputs.fold_of_trial for run in (grown, reference)]
    np.testing.assert_array_equal(*folds)


def test_models_that_leave_the_study_keep_their_results(finished, client, reference):
    assert len(sweep(finished, client, models={"c": ["1"]}).table) == 2
    assert xr.open_zarr(finished / "results.zarr").sizes["model"] == 2
    assert_frame_equal(sweep(finished, client).table, reference.table)
    assert take_fits(finished) == []


def test_another_spelling_is_the_same_model(tmp_path, client):
    sweep(tmp_path, client, models={"c": ["1"], "v": ["E*M"]})
    take_fits(tmp_path)
    assert sweep(tmp_path, client, models={"c": ["1"], "v": ["M*E"]}).table.v.tolist() == ["M*E"]
    assert take_fits(tmp_path) == []


def edited(column, value):
    table = trial_table()
    table.loc[table.index[table[column] != value][0], column] = value
    return table


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 7}, "cv.seed was 0 and is now 7"),
        ({"cv": {"folds": 4}}, "cv.folds was 3 and is now 4"),
        ({"screen": {"effort": 10}}, "screen.effort was 1 and is now 10"),
        ({"priors": {"mean": {"tau": -1.5}}}, "mean for tau was not set and is now -1.5"),
        ({"models": {"truncated_drift": True}}, "truncated_drift was false and is now true"),
        ({"data": trial_table()[1:]}, "had 240 trials and now has 239"),
        ({"data": edited("rt", 0.777)}, "data changed, in the response times"),
        ({"data": edited("response", "error")}, "data changed, in the responses"),
        ({"data": edited("E", "speed")}, 'data changed, in the column "E"'),
    ],
)
def test_a_change_is_refused_by_name(finished, client, reference, change, named):
    with pytest.raises(cvvb.InputError, match=named):
        sweep(finished, client, **change)
    assert_frame_equal(cvvb.results(finished), reference.table)


def test_a_column_that_no_formula_uses_may_change(finished, client):
    sweep(finished, client, data=edited("W", "low"))
    assert take_fits(finished) == []


def test_inputs_survive_their_record(reference):
    inputs = Run(reference.directory).inputs
    again = Inputs.from_record(inputs.to_record())
    assert again.trials.factors["E"].levels == inputs.trials.factors["E"].levels
    assert sorted(set(again.fold_of_trial)) == [0, 1, 2]


def test_a_prepared_folder_has_everything_pending(tmp_path):
    driver.prepare(load_study(study_keys(), trial_table()), tmp_path)
    assert cvvb.results(tmp_path).status.tolist() == ["pending"] * 4
    assert cvvb.status(tmp_path)["folds_done"] == 0
