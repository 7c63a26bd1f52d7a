from dataclasses import replace

import numpy as np
import pytest

from cvvb_core.families import DDM, LNR, RDM
from cvvb_core.model.simulate import draw_subjects, simulate
from cvvb_core.model.specification import Model
from cvvb_core.posterior.problem import Problem
from cvvb_core.vi import fit as vb
from cvvb_core.vi.optimiser import BURN_IN, WINDOW, Ascent
from support.toy import blank, simulated


def test_tau_gets_past_fast_guesses_that_lapses_explain_better():
    """From below, tau can stop under a guess, whose density falls before it becomes a lapse."""
    model, rng, tau = Model(DDM(), {"z": 0.5, "lapse": 0.02}), np.random.default_rng(0), 0.4
    trials = blank(3, 300)
    alpha = draw_subjects(model, trials, np.log([0.9, np.e**2, tau]), 1e-4 * np.eye(3), rng)
    trials = simulate(Model(DDM(), {"z": 0.5}), trials, alpha, rng)
    rt = trials.rt.copy()
    rt[::30] = 0.36
    problem = Problem.on_all_trials(model, replace(trials, rt=rt))

    def share_stuck(starts):
        fits = (vb.fit(problem, rng, starts) for _ in range(40))
        taus = [np.exp(problem.prior.split(fit.q.mean)[0][:, -1]) for fit in fits]
        return np.mean(np.abs(np.array(taus) - tau).max(axis=1) > 0.02)

    assert share_stuck(None) < share_stuck(problem.starts()[:1]) / 2


@pytest.mark.parametrize("family", [DDM(), RDM(), LNR()])
def test_moving_the_group_is_stable_where_tau_is_near_its_limit(family):
    problem = Problem.on_all_trials(Model(family, {}), simulated(12, 200)[0])
    rng = np.random.default_rng(0)
    fit = vb.fit(problem, rng)
    assert problem.tau_bounds.slopes(fit.q.mean).min() < 0.3
    ascent = Ascent(problem.posterior(), fit.q, rng)
    elbos = [ascent.window(BURN_IN).median_elbo for _ in range(6)]
    assert ascent.steps == 6 * WINDOW, "some steps were taken back"
    assert min(elbos) > fit.elbo - 4
