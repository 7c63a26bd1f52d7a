"""`0+` and `:`, and the effects that cancel out of a softmax."""

import pytest

from cvvb_core.model.design import build_design
from cvvb_core.model.formula import parse_formula
from support.learning_cases import experiment, load


def coefficients(family, name, formula):
    frame = experiment(subjects=4)
    frame = frame.assign(x=frame.trial, group=frame.subject % 2)
    data = {"covariates": "x", "correct_column": "best"}
    study = load(frame, {"family": family, name: formula}, data)
    design = build_design(study.models[0], study.trials)
    return [*design.predictors[name].effects, *design.slopes]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("0+x", ["v:x"]),
        ("x:E", ["v", "v[easy]:x", "v[hard]:x"]),
        ("0+x:E", ["v[easy]:x", "v[hard]:x"]),
        ("0+E", ["v[easy]", "v[hard]"]),
        ("0+x+E", ["v[easy]", "v[hard]", "v:x"]),
        ("E+x:E", ["v[easy]", "v[hard]", "v[easy]:x", "v[hard]:x"]),
        ("x+x:E", ["v", "v:x", "v[+E=hard]:x"]),
        ("E:pair", ["v[easy,p]", "v[easy,q]", "v[hard,p]", "v[hard,q]"]),
        ("x:group", ["v", "v:x", "v:x:group[1]"]),
        ("0+x*group", ["v:x", "v:x:group[1]"]),
    ],
)
def test_effects(formula, expected):
    assert coefficients("ddm", "v", formula) == expected


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("R", ["u[right]"]),
        ("M", ["u[match]"]),
        ("E*M", ["u[easy,match]", "u[hard,match]"]),
        ("M+R+E", ["u[match]", "u[+R=right]"]),
        ("M*x", ["u[match]", "u[match]:x"]),
    ],
)
def test_a_softmax_has_no_effect_that_moves_all_responses_alike(formula, expected):
    assert coefficients("softmax", "u", formula) == expected


def test_spellings_share_a_key_and_other_models_do_not():
    keys = [parse_formula(text).key for text in ("0+x:E", " E : x + 0", "x:E", "x*E", "0+x*E")]
    assert keys[0] == keys[1]
    assert len(set(keys)) == 4
