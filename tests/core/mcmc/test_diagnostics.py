import numpy as np
import pytest

from cvvb.fitted.diagnostics import judge
from cvvb_core.fitting import Fitted
from cvvb_core.mcmc.diagnostics import MIN_ESS, Diagnostics, sample
from cvvb_core.posterior.problem import Problem
from support.normal_model import MODEL, TRIALS

PROBLEM = Problem.on_all_trials(MODEL, TRIALS)
SLOPE = 18


class Independent:
    """Perfect chains, but for one variable, in which the first chain is `apart` from the others."""

    def __init__(self, variable=0, apart=0.0):
        self.rng, self.offset = np.random.default_rng(0), np.zeros((4, 1, PROBLEM.prior.dim))
        self.offset[0, 0, variable], self.drawn = apart, 0

    def draw(self, draws):
        self.drawn += draws
        return self.rng.standard_normal((4, draws, PROBLEM.prior.dim)) + self.offset


def judged(chains, effort, ambiguous=()):
    draws, convergence = sample(PROBLEM, chains, chains.rng, effort)
    fitted = Fitted(draws, None, convergence, np.isin(np.arange(8), ambiguous))
    return draws, judge(PROBLEM.design, fitted, effort)


def test_good_chains_stop_after_one_round():
    chains = Independent()
    assert judged(chains, 1)[1] == ((), ["", "", ""])
    assert chains.drawn == 500


def test_a_stuck_chain_spends_the_budget_and_is_flagged():
    chains = Independent(SLOPE, 0.7)
    draws, trust = judged(chains, 0.25)
    assert chains.drawn == 4000
    assert 1000 < draws.mu.shape[1] <= 2000
    assert [bool(message) for message in trust.messages] == [False, False, True]
    assert 'the group means of "m:age"' in trust.warnings[0]
    assert "--effort 1" in trust.warnings[0]


class Settling(Independent):
    """Every chain spends its first 250 iterations far from where it belongs."""

    def draw(self, draws):
        points = super().draw(draws)
        points[..., SLOPE] += 3 * (self.drawn <= 250)
        return points


def test_draws_that_remember_the_start_are_dropped():
    chains = Settling()
    draws, trust = judged(chains, 1)
    assert chains.drawn == 1000 and draws.mu.shape == (4, 500, 3) and not trust.warnings
    assert abs(draws.mu[..., 2].mean()) < 0.07


class Sticky(Independent):
    """Each draw is repeated `repeats` times, until the chains have learned."""

    def __init__(self, repeats):
        super().__init__()
        self.repeats, self.learned = repeats, []

    def draw(self, draws):
        parts = []
        for _ in range(draws):
            if self.learned or not self.drawn % self.repeats:
                self.last = self.rng.standard_normal((4, 1, PROBLEM.prior.dim))
            parts.append(self.last)
            self.drawn += 1
        return np.concatenate(parts, axis=1)


@pytest.mark.parametrize(("repeats", "learned", "dropped"), [(3, [], 0), (50, [(4, 500)], 333)])
def test_only_slow_chains_learn_and_their_early_draws_are_thinned(repeats, learned, dropped):
    chains = Sticky(repeats)
    draws, found = sample(
        PROBLEM, chains, chains.rng, learn=lambda points: chains.learned.append(points.shape[:2])
    )
    assert chains.learned[:1] == learned and found.mu.good.all()
    assert found.iterations - draws.mu.shape[1] >= dropped
    assert dropped or found.iterations == draws.mu.shape[1]


def test_one_subject_is_enough_for_a_warning():
    warnings = judged(Independent(3, 1.2), 0.05)[1].warnings
    assert any('subjects\' effects of "b: m[two]":' in warning for warning in warnings)


def test_a_second_optimum_is_flagged():
    trust = judged(Independent(), 1, ambiguous=[2])[1]
    assert 'different solutions for the subjects "c"' in trust.warnings[0]
    assert all(trust.messages)


def test_a_tail_that_is_visited_in_one_stretch_is_not_good():
    draws = np.random.default_rng(0).normal(size=(6, 400))
    for chain in draws:
        # The highest twentieth comes in one run, and the rest stays in random order.
        high = chain > 1.645
        chain[:] = np.insert(chain[~high], 200 - high.sum() // 2, chain[high])
    found = Diagnostics.of(draws[..., None], 1.01)
    assert found.ess_tail < MIN_ESS < found.ess_bulk and found.r_hat < 1.01 and not found.good
