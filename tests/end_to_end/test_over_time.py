"""Models of change over trials go through every command."""

import numpy as np
import pytest
import xarray as xr

import cvvb
from support.learning_cases import own_learner

pytestmark = pytest.mark.slow

SIDES = ["left", "right"]
DESIGN = {
    "subjects": 6,
    "trials": 16,
    "within": {"pair": ["p", "q"], "best": SIDES},
    "rewards": {
        "best": {"left": {"left": 0.9, "right": 0.1}, "right": {"left": 0.1, "right": 0.9}}
    },
}
DATA = {"correct_column": "best", "block": "block", "trial": "trial"}
TABLES = {
    "learning": {"Q": {"reward": "feedback", "state": ["pair", "best"], "start": 0.5}},
    "trends": {"t": {"shape": "power", "restart": True}},
    "factors": {"before": {"from": "accuracy", "lag": 1}},
    "cv": {"folds": 2},
    "evidence": {"top": 1, "questions": False},
}
RACE = {"m": -0.7, "m:Q": -1.5, "s": -0.7, "tau": -1.5, "tau:t": -0.3, "t.rate": -1, "Q.rate": -1}


def values(model, mean):
    return {"model": model, "mean": mean, "sd": dict.fromkeys(mean, 0.15)}


@pytest.mark.parametrize("by", ["blocks", "subjects"])
def test_a_learner_with_a_trend_in_tau_is_screened_weighed_and_reported(by, tmp_path, client):
    models = {"family": "lnr", "m": ["1", "Q"], "tau": "t"}
    study = {**TABLES, "data": DATA, "models": models, "cv": {"folds": 2, "by": by}}
    table = cvvb.simulate(study, source=values("m~Q, tau~t", RACE), design=DESIGN)
    stage = {"stage": "screen"} if by == "subjects" else {}
    cvvb.run(study, tmp_path, data=table, client=client, **stage)
    ranking = cvvb.results(tmp_path)
    assert (ranking["m"][0], ranking["Q.rate"][0], ranking["status"][0]) == ("Q", "1", "ok")
    assert np.isfinite(ranking["log_ml"][0]) == (by == "blocks")
    assert 'id="over-trials"' in cvvb.report(tmp_path).read_text(encoding="utf-8")
    with xr.open_zarr(tmp_path / "results.zarr", group="trials") as stored:
        assert stored["reward_0"].dims == ("event", "alternative")


def test_a_go_nogo_learner_with_a_lag_is_fitted_and_simulated_from_its_fit(tmp_path):
    data = DATA | {"withheld": "left", "deadline": 1.5}
    study = {**TABLES, "data": data, "models": {"family": "ddm", "v": "0+Q", "a": "before"}}
    mean = {"a": 0.3, "v:Q": 3, "z": 0.2, "tau": -1.4, "Q.rate": -1}
    table = cvvb.simulate(study, source=values("v~0+Q, a~before", mean), design=DESIGN)
    assert table.rt[table.response == "left"].isna().all()
    fit = cvvb.fit(study, "v~0+Q, a~before", tmp_path / "fit.nc", data=table, effort=0.01)
    assert fit.posterior["mu"].sel(effect="v:Q").mean() == pytest.approx(3, abs=1.3)
    again = cvvb.simulate(study, source=tmp_path / "fit.nc", data=table)
    assert (again.response == again.best).mean() > 0.65


def test_the_report_warns_of_a_trend_that_no_candidate_has(tmp_path, client):
    study = {"data": DATA, "trends": {"t": {}}, "models": {"family": "lnr", "m": "M"}}
    mean = {"m": -0.7, "m:t": -0.8, "s": -0.7, "tau": -1.5}
    design = {"subjects": 10, "trials": 50, "within": {"best": SIDES}}
    table = cvvb.simulate(study, source=values("m~M+t", mean), design=design)
    cvvb.run(study | {"cv": {"folds": 2}}, tmp_path, data=table, client=client, stage="screen")
    page = cvvb.report(tmp_path).read_text(encoding="utf-8")
    assert "leaves a trend in its residuals" in page
    assert "response time falls by" in page


def test_a_learner_is_recovered(tmp_path, client):
    study = {**TABLES, "data": DATA, "models": {"family": "softmax", "u": ["R*before", "0+Q"]}}
    truth = values("u~0+Q", {"u:Q": 4, "Q.rate": -1})
    found = cvvb.recover(
        study, tmp_path, source=truth, design=DESIGN, replications=2, client=client
    )
    assert found.curve["share"].min() == 1
    assert found.failures.empty


def test_a_users_rule_is_screened_beside_the_built_in_one(tmp_path, client):
    study = {
        **TABLES,
        "data": DATA,
        "learning": {"Q": {"reward": "feedback", "state": "pair", "start": 0.5}},
    }
    study["models"] = [{"family": "softmax", "u": "0+Q"}, {"family": own_learner()}]
    priors = {"mean": {"rate": -1}, "sd": {"rate": 1.5, "slope": 4}}
    design = DESIGN | {"within": {"pair": ["p", "q"], "best": ["left"]}, "responses": SIDES}
    table = cvvb.simulate(
        study, source=values("mine: rate~1", {"slope": 3, "rate": -1}), design=design
    )
    cvvb.run(study | {"priors": priors}, tmp_path, data=table, client=client, stage="screen")
    ranking = cvvb.results(tmp_path)
    assert ranking["elpd_diff"].max() < 1
