"""Awkward designs and data, from a study's keys to its ranking."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvvb
from cvvb.comparison.stored_run import Run
from cvvb.study import load_study
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.crossval.folds import assign_folds
from cvvb_core.fitting import fit_model
from cvvb_core.model.design import build_design

MEDIANS = {"A": 0.6, "c": 0.6, "v[match]": 2.8, "v[mismatch]": 1.2, "tau": 0.2}
SPREAD = {"A": 0.15, "c": 0.15, "v": 0.12, "tau": 0.12}
PACE = {"E": ["accuracy", "speed"]}
GENERATING = "c~E, A~1, v~M, tau~1"


def keys(data=None, top=1, **models):
    return {
        "data": {"correct_response": "correct", **(data or {})},
        "models": {"v": "M", **(models or {"c": ["1", "E"]})},
        "evidence": {"top": top},
    }


def simulate(subjects, trials, within=PACE):
    values = {"model": GENERATING, "median": MEDIANS | {"c[speed]": 0.35}, "sd": SPREAD}
    design = {"subjects": subjects, "trials": trials, "within": within}
    return cvvb.simulate(keys(), source=values, design=design)


def ranking(study, table, client, folder, stage="screen"):
    results = cvvb.run(study, folder, data=table, client=client, stage=stage)
    assert not results.failed
    assert np.isfinite(results.table["elpd"]).all()
    return results


@pytest.mark.parametrize("stage", ["screen", pytest.param("all", marks=pytest.mark.slow)])
def test_lapses_rescue_tau_and_the_generating_model_from_contaminants(client, tmp_path, stage):
    table, rng = simulate(8, 200), np.random.default_rng(0)
    true_tau = np.array(list(table.attrs["alpha"]["tau"].values()))
    spoilt = np.flatnonzero(rng.random(len(table)) < 0.03)
    table.loc[spoilt, "rt"] = np.where(
        rng.random(len(spoilt)) < 0.2, 0.02, rng.uniform(0, 2, len(spoilt))
    )
    table.loc[spoilt, "response"] = rng.choice(["correct", "error"], len(spoilt))
    study = keys({"lapse_max": 2.0}, top=2, c=["1", "E"], tau=["1", "E"], lapse=[0, "1"])

    found = ranking(study, table, client, tmp_path, stage).table
    generating = f"{GENERATING}, lapse~1"
    assert found["lapse"].tolist()[:4] == ["1"] * 4
    # Its elpd equals that of the model with a needless tau~E; the marginal likelihood parts them.
    assert set(found["model"][:2]) == {generating, generating.replace("tau~1", "tau~E")}
    if stage == "all":
        assert found.set_index("model")["log_ml"].idxmax() == generating
        assert found["log_bf"].min() < -3

    loaded = load_study(study, table)
    draws = fit_model(loaded.find_model(generating), loaded.trials, "fast", 0, 1 / 32).draws
    tau, lapse = draws.alpha[..., -2].mean(axis=(0, 1)), draws.mu[..., -1].mean()
    assert np.exp(tau).mean() == pytest.approx(np.exp(true_tau).mean(), abs=0.025)
    assert 1 / (1 + np.exp(-lapse)) == pytest.approx(0.03, abs=0.012)
    pinned = Run(tmp_path).state(GENERATING, 0)["alpha_limit"][:, -1]
    assert np.median(np.exp(pinned)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("column", ["group", "age"])
def test_a_difference_between_subjects_is_found_in_the_right_parameter(client, tmp_path, column):
    levels, slope = {"group": (["old", "young"], "c:group[young]"), "age": ([20, 45, 70], "c:age")}[
        column
    ]
    data = {"covariates": ["age"]} if column == "age" else {}
    study = keys(data, top=3, list=["c~1", f"c~{column}", f"tau~{column}"], A=0.6)
    values = {
        "model": f"c~{column}, A=0.6, v~M",
        "median": {name: x for name, x in MEDIANS.items() if name != "A"},
        "mean": {slope: -0.6 if column == "group" else 0.3},
        "sd": {"c": 0.1, "v": 0.1, "tau": 0.1},
    }
    design = {"subjects": 18, "trials": 60, "between": {column: levels}}
    table = cvvb.simulate(study, source=values, design=design)
    found = ranking(study, table, client, tmp_path, "all").table.sort_values("log_ml")
    assert found["c"].iloc[-1] == column
    assert found["log_bf"].iloc[-2] < -3
    assert set(found["n_effects"]) == {4}


def ragged():
    """A subject without errors, one without a condition, two with few trials, and an empty cell."""
    table = simulate(8, 40, PACE | {"W": ["high", "low"]})
    # So that the few trials which some subjects keep are not in the empty cell.
    table = table.sort_values(["subject", "E", "W"], ignore_index=True)
    subject, speed = table["subject"], table["E"] == "speed"
    position = table.groupby("subject").cumcount()
    dropped = (subject == "sim1") & (table["response"] == "error") | (subject == "sim2") & speed
    dropped |= (subject == "sim3") & (position % 60 > 0) | (subject == "sim4") & (position > 0)
    return table[~(dropped | speed & (table["W"] == "low"))].sample(frac=1, random_state=0)


@pytest.mark.parametrize("stage", ["screen", pytest.param("all", marks=pytest.mark.slow)])
def test_ragged_data_are_ranked(client, tmp_path, stage):
    table = ragged()
    assert table["subject"].value_counts()[["sim3", "sim4"]].tolist() == [2, 1]
    study = keys(list=["c~1", "c~E", "c~E*W", "c~E, tau~E*W", "c~E, tau~E+W"])
    study["evidence"] |= {"include": "c~1, v~M", "max_batches": 4}
    results = ranking(study, table, client, tmp_path, stage)
    found = results.table.set_index("model")
    assert found.index[-1] == "c~1, A~1, v~M, tau~1"
    assert found["n_effects"]["c~E*W, A~1, v~M, tau~1"] == 3 + 4
    terms = results.dataset["elpd_by_subject"].sel(subject="sim4").values
    assert ((terms != 0).sum(axis=1) == 1).all()
    if stage == "all":
        assert found["log_ml"].idxmin() == found.index[-1]


@pytest.mark.parametrize(
    ("subjects", "trials", "stage"),
    [
        (2, 150, "screen"),
        pytest.param(500, 15, "screen", marks=pytest.mark.slow),
        pytest.param(2, 150, "all", marks=pytest.mark.slow),
    ],
)
def test_the_fewest_and_very_many_subjects(client, tmp_path, subjects, trials, stage):
    found = ranking(keys(top=2), simulate(subjects, trials), client, tmp_path, stage).table
    assert found["model"][0] == GENERATING
    assert found["elpd_diff"][1] > 20
    if stage == "all":
        assert found["log_bf"][1] < -5


@pytest.mark.parametrize(
    ("models", "fixed"),
    [
        ({"c": "E", "A": "E", "v": "E*M", "s": "E"}, False),
        ({"c": "E+R", "A": "E", "v": "M+E", "s": "E*M"}, False),
        ({"c": "E", "A": 0, "v": "E*M", "s": "E"}, False),
        ({"c": "E", "A": "1", "v": "E*M", "s": "E"}, True),
        ({"c": "E", "A": 0.5, "v": "E*M", "s": "E"}, True),
        ({"c": "M", "A": "M", "v": "E*M", "s": "M"}, False),
        ({"c": "E", "A": "E", "v": "E*M"}, True),
    ],
)
def test_a_model_is_refused_exactly_when_it_has_no_fixed_scale(models, fixed):
    table = simulate(2, 5)
    if fixed:
        assert cvvb.check(keys(**models), data=table)["models"] == 1
    else:
        with pytest.raises(cvvb.InputError, match="no fixed scale"):
            cvvb.check(keys(**models), data=table)


@settings(derandomize=True, max_examples=12, deadline=None)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["1", "E", "E*W", "E+W", "W+E", "x", "E*x", "E+x", "R", "E+group", "E*group"]),
)
def test_any_thinned_design_gives_a_finite_score_for_any_formula_on_tau(seed, formula):
    rng, table = np.random.default_rng(seed), simulate(4, 10, PACE | {"W": ["high", "low"]})
    table["x"], table["group"] = rng.normal(size=len(table)), table["subject"] > "sim2"
    cell = table.groupby(["subject", "E", "W"]).ngroup()
    table = table[rng.random(len(table)) < rng.uniform(-0.3, 1, 16).clip(0, 1)[cell] + 0.03]
    study = load_study(keys({"covariates": "x"}, tau=formula), table)
    split = Split(study.trials, assign_folds(study.trials, 3, 0))
    fit = fit_fold(study.models[0], split, 0, 0)
    assert np.isfinite(fit.elpd_by_subject).all()
    assert fit.elbo > -5 * len(table) - 10 * len(
        build_design(study.models[0], study.trials).effects
    )
