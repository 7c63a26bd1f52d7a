import numpy as np
import pytest

from cvvb_core.arrays import LANES
from cvvb_core.mcmc.subject_jumps import SubjectJumps, slow_subjects
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.tau_bounds import TauBounds

PRIOR = Prior(np.zeros(1), np.ones(1), np.ones(1), np.zeros((2, 0)), np.zeros((0, 1)))


def two_peaks(alpha, gradient=None):
    """A fifth of the mass is at −3 and the rest at 3, where a prior about 0 is the same."""
    return np.logaddexp(np.log(0.2) - 50 * (alpha + 3) ** 2, np.log(0.8) - 50 * (alpha - 3) ** 2)


def test_jumps_share_the_chains_between_two_peaks_by_their_mass_and_not_by_the_earlier_draws():
    rng, draws = np.random.default_rng(0), np.zeros((400, PRIOR.dim))
    draws[:, :2] = rng.choice([-3, -3, 3], (400, 2)) + 0.1 * rng.normal(size=(400, 2))
    jumps = SubjectJumps(Posterior(two_peaks, PRIOR, TauBounds.none()), draws, np.array([1]), rng)
    points, seen = draws[:LANES], []
    for _ in range(400):
        points = jumps(points)
        seen.append(points[:, 1])
    assert np.mean(np.array(seen[40:]) < 0) == pytest.approx(0.2, abs=0.04)
    assert np.abs(seen[40:]).std() == pytest.approx(0.1, rel=0.1)
    np.testing.assert_array_equal(points[:, 0], draws[:LANES, 0])


def test_only_subjects_in_whom_the_chains_disagree_are_slow():
    effects = np.random.default_rng(0).normal(size=(LANES, 125, 30, 3))
    assert not len(slow_subjects(effects))
    effects[:3, :, 7, 1] += 3
    assert slow_subjects(effects).tolist() == [7]
