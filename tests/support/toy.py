"""Small simulated data sets, and a plain LBA to check the kernels against."""

import mpmath as mp
import numpy as np

from cvvb_core.arrays import LANES
from cvvb_core.families.lba import LBA
from cvvb_core.model.design import build_design
from cvvb_core.model.simulate import draw_subjects, simulate
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Factor, Trials
from cvvb_core.posterior.problem import Problem

MODEL = Model(LBA(), {"c": "E", "v": "M"})
MEDIANS = [0.7, 0.4, 0.6, 2.8, 1.2, 0.2]


def blank(subjects, each, responses=2, seed=0):
    """A design with a within-subject factor E, a group G, and a trial covariate x."""
    rng, n = np.random.default_rng(seed), subjects * each
    subject = np.repeat(np.arange(subjects), each)
    return Trials(
        Factor(tuple(f"s{j}" for j in range(subjects)), subject),
        Factor(tuple("abcdef"[:responses]), rng.integers(responses, size=n)),
        0.3 + rng.lognormal(-1.3, 0.5, n),
        correct=rng.integers(responses, size=n),
        factors={
            "E": Factor(("careful", "fast"), np.arange(n) % 2),
            "G": Factor(("old", "young"), subject % 2),
        },
        covariates={"x": rng.normal(size=n)},
    )


def simulated(subjects=8, each=300, seed=0):
    rng, trials = np.random.default_rng(seed), blank(subjects, each, seed=seed)
    alpha = draw_subjects(MODEL, trials, np.log(MEDIANS), 0.03 * np.eye(len(MEDIANS)), rng)
    return simulate(MODEL, trials, alpha, rng), alpha


def one_trial_each(rt, responses=2):
    """Each time as its own subject, who gives the first response."""
    n = len(rt)
    return Trials(
        Factor(tuple(map(str, range(n))), np.arange(n)),
        Factor(tuple("abcdef"[:responses]), np.zeros(n, dtype=int)),
        np.asarray(rt, dtype=float),
    )


def kernel(family, rt, linked, precise=True):
    """Log densities and gradients for rows of: each c, A, each v, the losers' s, tau."""
    model = Model(family, dict.fromkeys(("c", "v", "s"), "R"))
    trials = one_trial_each(rt, len(linked[0]) // 3)
    assert len(build_design(model, trials).effects) == len(linked[0])
    likelihood = Problem.on_all_trials(model, trials).posterior(precise=precise).likelihood
    alpha = np.repeat(np.reshape(linked, (-1, 1)).astype(float), LANES, axis=1)
    gradient = np.zeros_like(alpha)
    value = likelihood(alpha, gradient)
    return value[:, 0], gradient[:, 0].reshape(len(rt), -1)


def exact_log_density(rt, linked, truncated=False):
    """The textbook formulas, with enough digits that their cancellation does no harm."""
    with mp.workdps(90):
        values, n = [mp.exp(mp.mpf(x)) for x in linked], len(linked) // 3
        c, A, v = values[:n], values[n], values[n + 1 : 2 * n + 1]
        s, time = [1, *values[2 * n + 1 : -1]], mp.mpf(rt) - values[-1]
        total = 0
        for i in range(n):
            z1, z2 = ((b / time - v[i]) / s[i] for b in (c[i], c[i] + A))
            mass = mp.ncdf(-z1) - mp.ncdf(-z2) if z1 > 0 else mp.ncdf(z2) - mp.ncdf(z1)
            never = mp.ncdf(-v[i] / s[i]) if truncated else 0
            if i == 0:
                term = (v[i] * mass + s[i] * (mp.npdf(z1) - mp.npdf(z2))) / A
            else:
                area = z2 * mp.ncdf(z2) + mp.npdf(z2) - z1 * mp.ncdf(z1) - mp.npdf(z1)
                term = time * s[i] * area / A - never
            total += mp.log(term / (1 - never))
        return total
