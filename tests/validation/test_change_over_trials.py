"""Models of change over trials find their own parameters, rules and trends, and no others."""

import numpy as np
import pandas as pd
import pytest

import cvvb
from cvvb.study import load_study
from cvvb_core.crossval.fit_fold import Split, fit_fold
from support.learning_cases import own_learner
from support.shared_files import shared

pytestmark = pytest.mark.slow

SIDES = ["left", "right"]
BANDIT = {
    "subjects": 24,
    "trials": 50,
    "responses": SIDES,
    "within": {"pair": ["p", "q", "r", "s"]},
    "rewards": {
        "pair": {
            pair: {"left": chance, "right": 1 - chance}
            for pair, chance in zip("pqrs", (0.8, 0.25, 0.7, 0.35), strict=True)
        }
    },
}
CHOICES = {"subjects": 20, "trials": 150, "within": {"S": SIDES}}
SCORED, LEARNER = {"correct_column": "S"}, {"reward": "feedback", "state": "pair", "start": 0.5}
RACE = {"m[match]": -1.0, "m[mismatch]": 0.0, "s": -0.7, "tau": -1.4}


def simulated(study, design, mean, model=None, spread=0.2):
    """`spread` is less for the parameters that times are most sensitive to."""
    model = model or ", ".join(
        f"{name}{'~' if isinstance(formula, str) else '='}{formula}"
        for name, formula in study["models"].items()
        if name not in ("family", "linear_drift")
    )
    sd = {effect: spread / 2 if effect.startswith("tau") else spread for effect in mean}
    return cvvb.simulate(study, source={"model": model, "mean": mean, "sd": sd}, design=design)


def learning(models, **keys):
    return {"models": models, "learning": {"Q": LEARNER | keys}}


def trending(shape, **models):
    models = {"family": "lnr", "m": "M", **models}
    return {"data": SCORED, "models": models, "trends": {"t": {"shape": shape}}}


def go_nogo(**models):
    return {"data": SCORED | {"withheld": "left", "deadline": 1.2}, "models": models}


RECOVERED = {
    "softmax": (
        learning({"family": "softmax", "u": "0+Q"}, rate="sign", forget="1"),
        {"u:Q": 6, "Q.rate[positive]": -0.5, "Q.rate[negative]": -1.8, "Q.forget": -3.5},
    ),
    "learning diffusion": (
        learning({"family": "ddm", "v": "0+Q", "z": 0.5}, start="1"),
        {"a": 0.5, "v:Q": 3, "tau": -1.2, "Q.rate": -1.5, "Q.start": 0.3},
    ),
    "advantage race": (
        learning({"family": "rdm", "linear_drift": True, "v": "Q.difference+Q.sum"}),
        {"c": 0.4, "v": 1.8, "v:Q.difference": 1.5, "v:Q.sum": 0.6, "tau": -1.4, "Q.rate": -1.5},
    ),
    "a user's rule": (
        {"models": {"family": own_learner(), "rate": "1"}},
        {"slope": 5, "rate": -1.5},
    ),
    "exponential": (trending("exponential", m="M+t"), RACE | {"m:t": -0.8, "t.rate": 1.8}),
    "power in tau": (trending("power", tau="t"), RACE | {"tau:t": -0.7, "t.rate": -1.2}),
    "linear in tau": (trending("linear", tau="t"), RACE | {"tau:t": -0.4}),
    "spline": (trending("spline", m="M+t"), RACE | {"m:t.1": -0.4, "m:t.2": 0.0, "m:t.3": 0.3}),
    "lag": (
        {"data": SCORED, "models": {"family": "lnr", "m": "M+b"}}
        | {"factors": {"b": {"from": "accuracy", "lag": 1}}},
        RACE | {"m[+b=error]": 0.3, "m[+b=none]": 0.0},
    ),
    "go/no-go diffusion": (
        go_nogo(family="ddm", v="1"),
        {"a": 0.4, "v": 1.5, "z": 0.4, "tau": -1.4},
    ),
    "go/no-go race": (
        go_nogo(family="rdm", v="M"),
        {"c": 0.2, "v[match]": 1.1, "v[mismatch]": 0.0, "tau": -1.4},
    ),
}


@pytest.mark.parametrize("name", RECOVERED)
def test_parameters_are_recovered(name):
    study, mean = RECOVERED[name]
    table = simulated(study, CHOICES if "data" in study else BANDIT, mean)
    loaded = load_study(study, table)
    split = Split(loaded.trials, loaded.fold_plan.assign(loaded.trials, 10, 0))
    state = fit_fold(loaded.models[0], split, 0, 0).state
    true = [np.mean(list(values.values())) for values in table.attrs["alpha"].values()]
    sd = np.linalg.norm(state["mu_chol"], axis=1)
    # Variational sds are too small where subjects' effects are poorly measured.
    assert (np.abs(state["mu_mean"] - true) < 3 * sd + 0.15 * np.abs(true)).all()


def concluded(study, table, folder, client):
    cvvb.run(study, folder, data=table, client=client, stage="screen")
    found = cvvb.inclusion(folder)
    return found.set_index(found.parameter + "~" + found.factor), cvvb.results(folder)


@pytest.mark.parametrize(
    ("model", "mean", "needed"),
    [
        ("u~R", {"u[right]": 0.0}, set()),
        ("u~R+Q", {"Q.rate": -1.2}, {"u~Q"}),
        (
            "u~R+Q, Q.rate~sign",
            {"Q.rate[positive]": -0.3, "Q.rate[negative]": -2.3},
            {"u~Q", "Q.rate~sign"},
        ),
        ("u~R+Q, Q.forget~1", {"Q.rate": -0.5, "Q.forget": -2.5}, {"u~Q", "Q.forget~1"}),
    ],
    ids=["no learning", "one rate", "two rates", "forgetting"],
)
def test_the_right_rule_is_picked(model, mean, needed, tmp_path, client):
    study = learning({"family": "softmax", "u": ["R", "R+Q"]}, rate=["1", "sign"], forget=[0, "1"])
    mean = mean | ({"u[right]": 0.0, "u:Q": 6} if needed else {})
    table = simulated(study, BANDIT, mean, model)
    found, ranking = concluded(study, table, tmp_path, client)
    assert ranking["model"][0] == table.attrs["model"]
    assert set(found.index[found.verdict == "include"]) == needed
    assert set(found.index[found.conclusion == "yes"]) <= needed


@pytest.mark.parametrize(
    ("formula", "mean"),
    [("M", {}), ("M+line", {"m:line": -0.5}), ("M+curve", {"m:curve": -0.9, "curve.rate": 2.3})],
)
def test_the_right_trend_is_picked(formula, mean, tmp_path, client):
    study = {"data": SCORED, "models": {"family": "lnr", "m": ["M", "M+line", "M+curve"]}}
    study["trends"] = {"line": {}, "curve": {"shape": "exponential"}}
    table = simulated(study, CHOICES, RACE | mean, f"m~{formula}")
    found, ranking = concluded(study, table, tmp_path, client)
    assert (found.conclusion == "yes").any() == bool(mean)
    # A curve with a slow rate is a line, so the simplest of the models that tie should be right.
    tied = ranking[ranking.elpd_diff < 4].sort_values("n_effects")
    assert tied["m"].iloc[0] == formula


def test_the_learning_diffusion_model_is_near_hddms():
    study = learning({"family": "ddm", "v": "0+Q", "z": 0.5, "lapse": 0.05}, state="split_by")
    study["data"] = {"subject": "subj_idx", "lapse_max": 5}
    loaded = load_study(study, pd.read_csv(shared("data/hddm_rlddm.csv")))
    split = Split(loaded.trials, loaded.fold_plan.assign(loaded.trials, 20, 0))
    a, v, tau, rate = fit_fold(loaded.models[0], split, 0, 0).state["alpha_mean"].T
    ours = np.array([np.exp(a).mean(), np.exp(tau).mean(), v.mean(), rate.mean()])
    assert (
        np.abs(ours - [1.751, 0.435, 4.16, -2.48]) < 2 * np.array([0.084, 0.045, 0.8, 0.39])
    ).all()
