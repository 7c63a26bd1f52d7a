import dataclasses

import numpy as np
import pytest
from scipy import special, stats

from cvvb.comparison.notes import notes
from cvvb.comparison.ranking import Ranking
from cvvb.comparison.stored_run import Run
from cvvb.store.records import FOLD, SCORES, Key, Record
from support.instant_job import FOLDS, SUBJECTS, known_terms


def test_the_columns_follow_from_the_terms(reference):
    table, store = reference.table, reference.dataset
    keys = store.key.sel(model=table.model.tolist()).values
    terms = np.array([[known_terms(key, fold) for fold in range(FOLDS)] for key in keys])
    totals = terms.sum(axis=(1, 2))
    assert (np.diff(totals) < 0).all()
    assert table["rank"].tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(table.elpd, totals)
    np.testing.assert_allclose(table.elpd_per_fold, totals / FOLDS)
    np.testing.assert_allclose(table.elpd_diff, totals[0] - totals)
    np.testing.assert_allclose(table.mcse, 0.1 * np.sqrt(FOLDS))
    by_subject = (terms[0] - terms).sum(axis=1)
    np.testing.assert_allclose(table.dse, len(SUBJECTS) * stats.sem(by_subject, axis=1))
    assert table.floored.tolist() == [1] * 4
    assert "at most 1 of 240" in table.attrs["notes"][0]
    assert table.log_ml.isna().all()


@pytest.fixture
def ranked(reference):
    """Ranks the reference run as if its best models had the given marginal likelihoods."""
    run = Run(reference.directory)
    best_first = [run.inputs.candidates[model] for model in run.ranking.scores.order]

    def rank(log_ml, problems=("", "", "", ""), behind=None, **manifest):
        manifest = {**run.inputs.manifest, "stage": "all", **manifest}
        inputs, records = dataclasses.replace(run.inputs, manifest=manifest), {**run.folder.records}
        for model, value, problem in zip(best_first, log_ml, problems, strict=False):
            values = {"log_ml": value, "se": 0.3, "method": "is2", "problem": problem}
            values |= {"ess": 90.0, "pareto_k": 0.4, "batch_spread": 0.5}
            key = inputs.estimate_key(model)
            records[key] = Record(key, model.name, values)
        for model, shift in zip(best_first, behind or (), strict=False):
            for key in (Key(FOLD, model.fingerprint, fold) for fold in range(FOLDS)):
                terms = records[key].arrays[SCORES] - shift
                values = {**records[key].values, "elpd": terms.sum()}
                records[key] = Record(key, model.name, values, arrays={SCORES: terms})
        ranking = Ranking(inputs, records)
        return ranking.frame(), " ".join(notes(ranking))

    rank.keys = [model.key for model in best_first]
    return rank


def test_bayes_factors_and_probabilities(ranked):
    table, said = ranked([7000.0, 7002.0, 6990.0], top=3)
    np.testing.assert_allclose(table.log_bf, [-2, 0, -12, np.nan])
    np.testing.assert_allclose(table.bayes_factor[:3], np.exp([-2, 0, -12]))
    np.testing.assert_allclose(table.log_bf_se[:3], [0.3 * 2**0.5, 0, 0.3 * 2**0.5])
    np.testing.assert_allclose(table.prob_screened_in[:3], special.softmax([-2, 0, -12]))
    assert table.stacking_weight[:3].sum() == pytest.approx(1)
    assert table.iloc[3][["prob_screened_in", "stacking_weight"]].isna().all()
    assert table.status.tolist() == ["ok"] * 4
    assert "among the 3 screened-in models only" in said


def test_no_probability_is_shown_until_all_are_in(ranked):
    table, _ = ranked([7000.0], top=1, include=[ranked.keys[3]])
    assert table.status.tolist() == ["ok", "ok", "ok", "pending"]
    assert table.log_ml[0] == 7000
    assert table[["log_bf", "prob_screened_in"]].isna().all(axis=None)


def test_an_unreliable_estimate_is_flagged_wherever_it_counts(ranked):
    table, said = ranked([7000.0, 7001.0], problems=["", "one weight rules"], top=2)
    assert table.status.tolist() == ["ok", "warning", "ok", "ok"]
    assert "status warning" in table.message[0]
    assert table.message[1:].tolist() == ["one weight rules", "", ""]
    assert "cannot be trusted" in said


def test_a_close_model_that_was_left_out_is_named(ranked):
    table, said = ranked([1.0], top=1, behind=[0, 0, 50, 50])
    assert table.elpd_diff[1] < 2 * table.dse[1]
    assert f"1 model tied with the best got no marginal likelihood ({table.model[1]})" in said
    assert "evidence.top to 2" in said
    assert "tied" not in ranked([1.0], top=1, behind=[0, 50, 50, 50])[1]
