"""Designs that laboratories have, from the data frame to a score."""

import numpy as np
import pandas as pd
import pytest

import cvvb
from cvvb.api.demo import example_study
from cvvb.study import load_study
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.crossval.folds import assign_folds

DATA = {"correct_column": "S", "covariates": ["age"]}


@pytest.fixture(scope="module")
def example():
    return pd.read_csv(example_study().with_suffix(".csv")).assign(
        age=lambda d: 20 + 5 * d.subject.str[1:].astype(int),
        group=lambda d: np.where(d.subject > "s05", "patient", "control"),
    )


def scores(data, models):
    study = load_study({"data": DATA, "models": models}, data)
    split = Split(study.trials, assign_folds(study.trials, study.folds, study.seed))
    return [fit_fold(model, split, 0, study.seed).elpd_by_subject.sum() for model in study.models]


def awkward(d):
    gone = (d.subject == "s01") & (d.response != d.S)
    gone |= (d.subject == "s02") & (d.E == "speed")
    gone |= (d.subject == "s03") & (d.groupby("subject").cumcount() >= 1)
    gone |= (d.E == "speed") & (d.D == "hard")
    return d[~gone]


@pytest.mark.parametrize("cut", [awkward, lambda d: d[d.subject <= "s02"]], ids=["gaps", "two"])
def test_the_true_effect_wins_in_incomplete_designs(cut, example):
    without, true = scores(cut(example), {"c": ["1", "E"], "v": "E*D*M" if cut is awkward else "M"})
    assert np.isfinite(without) and true > without


def test_between_subject_columns_become_slopes(example):
    study = {"data": DATA, "models": {"c": "E+age", "v": "M*group"}}
    summary = cvvb.check(study, data=example, effects=True)
    (model,) = summary["effects"].values()
    assert summary["between_subjects"] == ["group", "age"]
    assert model["effects"] == ["c[accuracy]", "c[speed]", "A", "v[match]", "v[mismatch]", "tau"]
    assert [slope[0] for slope in model["slopes"]] == ["c", "v", "v"]
