import numpy as np
import pytest

from support.lab_data import experiment, hits


def unfair(study):
    return [warning for warning in study.warnings if "unfairly" in warning]


def test_cells_that_give_an_outcome_away(load):
    data = experiment()
    data["a"] = data.index % 2
    data["b"] = hits(data) == data.a
    data["fast"] = data.rt < data.groupby(["subject"]).rt.transform("median")
    data["pupil"] = np.sqrt(data.rt)
    data["hand"] = data.response.str[0]
    assert not unfair(load(data, {"v": ["a*M", "b*M"]}))
    for formula, what in {
        "a*b*M": 'formula of "a", "b" gives away the accuracy',
        "M+a+b": 'formula of "a", "b" gives away the accuracy',
        "fast": '"fast" gives away the response time',
        "pupil": '"pupil" gives away the response time',
        "hand": '"hand" gives away the response,',
    }.items():
        (warning,) = unfair(load(data, {"v": formula}, covariates="pupil"))
        assert what in warning
    space = {"v": {"always": "M", "any": ["a", "b", "cond"]}}
    (warning,) = unfair(load(data, space, {"search": {"max_models": 20}}))
    assert '"a", "b" gives away' in warning


@pytest.mark.parametrize("seed", range(5))
def test_designed_factors_are_not_suspected(seed, load):
    """However strong, unbalanced or finely divided they are, and however accurate the subjects."""
    rng, data = np.random.default_rng(seed), experiment(seed=seed)
    data["response"] = data.S.where(rng.random(len(data)) < 0.9, data.response)
    data["cue"] = rng.choice(["speed", "accuracy"], len(data))
    data["valid"] = rng.random(len(data)) < 0.8
    data["item"] = rng.integers(40, size=len(data))
    data["rt"] *= np.where(data.cue == "speed", 1, 1.7) * np.where(data.valid, 1, 1.2)
    assert not unfair(load(data, {"c": "cue*valid", "v": ["S*cond*M", "item*S"]}))
    assert not unfair(load(data, {"v": "S*R"}, correct_column=None))


def test_an_unbalanced_factor_in_data_without_times(load):
    data = experiment().drop(columns="rt")
    data["valid"] = np.random.default_rng(0).random(len(data)) < 0.8
    assert not unfair(load(data, {"family": "softmax", "u": "valid*M"}))


def test_earlier_outcomes_are_fair_predictors(load):
    data = experiment()
    tables = {"factors": {"error": {"from": "accuracy", "lag": 1}}}
    assert not unfair(load(data, {"c": "error"}, tables))
    assert not unfair(load(data.assign(prev_error=np.roll(hits(data), 1)), {"c": "prev_error"}))
