import numpy as np
import pytest

from cvvb_core.arrays import LOG_ZERO
from cvvb_core.evidence import Pilot, is_hopeless, next_batches, rough, summarise
from cvvb_core.evidence.bridge import bridge
from cvvb_core.settings import EvidenceSettings

PILOT = Pilot("ais", 50.0, "", {"reverse_starts": np.zeros(1), "funnel": np.zeros(1)})


def weights(rng, variance, reached=1.0, shape=16):
    """Both directions for log Z = 100, when forward chains can reach only part of the mass."""
    middle = 100 + np.log(reached)
    forward, reverse = (
        rng.normal(middle + s * variance / 2, variance**0.5, shape) for s in (-1, 1)
    )
    return {"ais": forward, "ais_reverse": reverse + 60 * (rng.random(shape) > reached)}


def run(settings, variance, done=None, shift=0.0):
    done = {} if done is None else done
    while wanted := next_batches(PILOT, done, settings):
        for kind, index in wanted:
            batch = weights(np.random.default_rng(index), variance / min(1.3**index, 8))[kind]
            done.setdefault(kind, []).append(batch + shift * (index % 2))
    return summarise(PILOT, done, settings), done


@pytest.mark.parametrize(("variance", "reached"), [(0.5, 1), (6, 1), (3, 0.4)])
def test_the_estimate_is_centred_and_its_error_is_the_spread_over_seeds(variance, reached):
    rng = np.random.default_rng(0)
    found = [bridge(*weights(rng, variance, reached, (3, 16)).values()) for _ in range(80)]
    errors, stated = np.array([f.log_z - 100 for f in found]), np.mean([f.se for f in found])
    assert abs(errors.mean()) < 0.4 * stated
    assert errors.std() == pytest.approx(stated, rel=0.25)


def test_with_no_overlap_the_error_spans_the_gap():
    found = bridge(np.full((1, 16), 60.0), np.full((1, 16), 100.0))
    assert (found.log_z, found.se) == pytest.approx((80, 20))


def test_chains_that_all_failed_give_no_value():
    assert bridge(np.full((1, 16), LOG_ZERO), np.zeros((1, 16))).se == np.inf


def test_a_rough_value_is_the_first_batch_of_a_precise_one():
    first, done = run(rough(EvidenceSettings()), 8)
    assert [len(batches) for batches in done.values()] == [1, 1]
    assert not first.problem and abs(first.log_ml - 100) < 3 * first.se
    later, alone = run(EvidenceSettings(), 8, done)[0], run(EvidenceSettings(), 8)[0]
    assert later == alone
    assert later.se <= 0.5 and not later.problem


@pytest.mark.parametrize(
    ("variance", "shift", "cause"), [(400, 0, "effective sample size"), (1, 6, "disagree")]
)
def test_a_doubtful_estimate_is_flagged(variance, shift, cause):
    settings = EvidenceSettings(target_se=0.15, max_batches=6)
    assert cause in run(settings, variance, shift=shift)[0].problem


def test_only_a_model_far_behind_by_its_own_error_is_hopeless():
    assert is_hopeless(0, 1, [(0, 1), (400, 1)])
    assert not is_hopeless(0, 1, [(0, 1), (9, 0.1)])
    assert not is_hopeless(0, 20, [(50, 0.1)])
