from dataclasses import replace

import numpy as np
import pytest

from cvvb_core.errors import ModelError
from cvvb_core.families.lba import LBA
from cvvb_core.model.design import build_design
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Factor
from support.toy import blank

TRIALS = blank(4, 40)


def design(trials=TRIALS, **formulas):
    return build_design(Model(LBA(), formulas), trials)


def test_names_follow_the_interface():
    built = design(c="E", v="E*M", s="M")
    assert built.model.name == "c~E, A~1, v~E*M, s~M, tau~1"
    assert built.effects == (
        "c[careful]", "c[fast]", "A", "v[careful,match]", "v[careful,mismatch]",
        "v[fast,match]", "v[fast,mismatch]", "s[mismatch]", "tau",
    )  # fmt: skip


def test_each_trial_and_accumulator_reads_its_own_cell():
    trials = blank(2, 30, responses=3)
    built = design(trials, c="R", v="E*M", s="M", A=0.4)
    alpha = np.random.default_rng(0).normal(size=(2, len(built.effects)))
    values = built.values(alpha, np.arange(len(trials)))
    for i, k in np.ndindex(len(trials), 3):
        own = dict(zip(built.effects, np.exp(alpha[trials.subject.codes[i]]), strict=True))
        match = "match" if k == trials.correct[i] else "mismatch"
        assert values["c"][i, k] == pytest.approx(own[f"c[{'abc'[k]}]"])
        assert values["v"][i, k] == pytest.approx(own[f"v[{('careful', 'fast')[i % 2]},{match}]"])
        assert values["s"][i, k] == pytest.approx(own.get(f"s[{match}]", 1))
        assert values["A"][i, k] == 0.4


def test_spelling_changes_neither_the_key_nor_the_meaning_of_the_effects():
    one, other = design(v="E*M+R"), design(v=" M * E + R")
    alpha, rows = np.random.default_rng(0).normal(size=(4, len(one.effects))), np.arange(160)
    assert one.model.key == other.model.key != design(v="R+E*M").model.key
    np.testing.assert_array_equal(one.values(alpha, rows)["v"], other.values(alpha, rows)["v"])


def test_a_cell_that_nobody_has_gets_no_effect():
    kind = np.where(TRIALS.factors["E"].codes == 0, np.arange(160) // 2 % 2, 0)
    trials = replace(TRIALS, factors={**TRIALS.factors, "W": Factor(("high", "low"), kind)})
    assert design(trials, c="E*W").effects[:4] == (
        "c[careful,high]", "c[careful,low]", "c[fast,high]", "A",
    )  # fmt: skip


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"c": "Ee"}, "Did you mean E"),
        ({"c": "E*"}, "empty name"),
        ({"c": -1}, "must be positive"),
        ({"tau": 5}, "not below the fastest response"),
        ({"c": "E", "A": "E", "v": "E*M", "s": "E"}, "no fixed scale"),
        ({"c": "M", "A": "M", "v": "M", "s": "M"}, "no fixed scale"),
        ({"b": "1"}, "no parameter b"),
    ],
)
def test_senseless_models_are_refused(formulas, message):
    with pytest.raises(ModelError, match=message):
        design(**formulas)
