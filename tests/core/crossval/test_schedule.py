from dataclasses import replace

import numpy as np
import pytest

from cvvb_core.crossval.schedule import Kind, read_schedule
from cvvb_core.model.trials import Factor
from support.toy import blank

SUBJECTS, EACH = 10, 120
PLAIN = blank(SUBJECTS, EACH)
SUBJECT, TIME = PLAIN.subject.codes, np.arange(SUBJECTS * EACH) % EACH
RNG = np.random.default_rng(0)


def with_factor(codes, **changes):
    factors = {**PLAIN.factors, "F": Factor(("a", "b"), np.asarray(codes) % 2)}
    return replace(PLAIN, factors=factors, **changes)


def sorted_by(trials, *keys):
    return trials.take(np.lexsort([*keys[::-1], SUBJECT]))


@pytest.mark.parametrize(
    ("codes", "kind", "blocks"),
    [
        (RNG.integers(2, size=len(TIME)), Kind.INTERLEAVED, None),
        (TIME // 2, Kind.INTERLEAVED, None),
        (TIME // 20, Kind.BLOCKED, 6),
        (TIME // 60 + SUBJECT, Kind.ONE_BLOCK, 2),
        (TIME // 60, Kind.FIXED_ORDER, 2),
        (SUBJECT // 5, Kind.BETWEEN, None),
    ],
)
def test_a_factor_s_kind_is_read_from_its_runs(codes, kind, blocks):
    found = read_schedule(with_factor(codes))
    assert (found.kinds["F"], found.kinds["E"], found.sorted_by) == (kind, Kind.INTERLEAVED, "")
    assert blocks == ((found.blocks is not None and (found.blocks.max() + 1) / SUBJECTS) or None)


def test_a_covariate_may_be_blocked_or_gradual():
    covariates = {"x": PLAIN.covariates["x"], "pay": TIME // 20 % 3.0, "time": TIME * 1.0}
    kinds = read_schedule(replace(PLAIN, covariates=covariates)).kinds
    assert [kinds[name] for name in covariates] == [Kind.INTERLEAVED, Kind.BLOCKED, Kind.GRADUAL]


def test_named_blocks_and_times_outweigh_the_order_of_rows():
    order = RNG.permutation(len(TIME))
    for named in ({"block": TIME // 20, "position": None}, {"position": TIME}):
        found = read_schedule(with_factor(TIME // 20, **named).take(order))
        assert found.kinds["F"] == Kind.BLOCKED
        assert found.blocks.max() + 1 == 6 * SUBJECTS


@pytest.mark.parametrize(
    ("keys", "word"),
    [
        (("response", "E"), "response"),
        (("E", "response"), "response"),
        (("E", "F", "response", "rt"), "response"),
        (("E", "rt"), "response time"),
        (("rt",), "response time"),
        (("correct", "E"), "stimulus"),
        (("E", "correct", "F"), "stimulus"),
    ],
)
def test_a_sorted_file_is_not_taken_for_one_in_trial_order(keys, word):
    trials = with_factor(RNG.integers(2, size=len(TIME)))
    columns = {"response": trials.response.codes, "rt": trials.rt, "correct": trials.correct}
    found = read_schedule(
        sorted_by(trials, *(columns[k] if k in columns else trials.column(k) for k in keys))
    )
    assert (found.sorted_by, found.blocks, found.blocked) == (word, None, [])


def test_blocks_survive_sorting_within_them():
    trials = with_factor(TIME // 30)
    found = read_schedule(
        sorted_by(trials, TIME // 30, trials.correct, trials.column("E"), trials.rt)
    )
    assert found.blocked == ["F"]
    assert found.blocks.max() + 1 == 4 * SUBJECTS


def test_the_user_may_vouch_for_a_factor():
    assert read_schedule(with_factor(TIME // 60), ("F",)).kinds["F"] == Kind.INTERLEAVED
