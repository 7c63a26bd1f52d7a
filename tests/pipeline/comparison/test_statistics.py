import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, stats

from cvvb.comparison.statistics import paired_error, stacking_weights


def test_dse_matches_the_spread_when_subjects_differ():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(4000, 1, 30)) + 0.3 * rng.normal(size=(4000, 5, 30))
    errors = paired_error(terms, np.zeros((5, 30)))
    assert errors.mean() == pytest.approx(terms.sum(axis=(1, 2)).std(), rel=0.05)


def test_the_units_are_subjects():
    terms = np.array([[[1.0, 0.0, 4.0], [0.0, 2.0, 2.0]]])
    assert paired_error(terms, np.zeros((2, 3))) == pytest.approx(3 * stats.sem([1, 2, 6]))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(arrays(float, (3, 2, 6), elements=st.floats(-8, 0)), st.floats(-1e4, 1e4))
def test_stacking_does_as_well_as_a_general_optimiser(terms, shift):
    def loss(weights):
        return -np.log(np.maximum(weights, 0) @ np.exp(terms.reshape(3, -1)) + 1e-300).sum()

    simplex = optimize.LinearConstraint(np.ones(3), 1, 1)
    other = optimize.minimize(loss, np.ones(3) / 3, bounds=[(0, 1)] * 3, constraints=simplex).x
    weights = stacking_weights(terms + shift)
    assert weights.sum() == pytest.approx(1)
    assert loss(weights) <= loss(other / other.sum()) + 1e-4
