"""A small learning experiment, and its likelihoods as plain loops written from the equations."""

import math

import numpy as np
import pandas as pd

import cvvb
from cvvb.study import load_study
from cvvb_core.arrays import LANES
from cvvb_core.likelihood.cells import group_cells
from cvvb_core.likelihood.compiled import make_likelihood
from cvvb_core.model.design import build_design

SIDES = ("left", "right")


def experiment(subjects=3, trials=24, seed=0):
    """Four pictures in changing pairs and sides, in two blocks. Choices are at random."""
    rng, size = np.random.default_rng(seed), subjects * trials
    shown = np.array([rng.choice(list("ABCD"), 2, replace=False) for _ in range(size)])
    paid, chosen = (rng.random((size, 2)) < 0.5).astype(float), rng.integers(2, size=size)
    return pd.DataFrame(
        {
            "subject": np.repeat(np.arange(subjects), trials),
            "trial": np.tile(np.arange(trials), subjects) + 1,
            "block": np.tile(np.arange(trials) * 2 // trials, subjects) + 1,
            "E": rng.choice(["easy", "hard"], size),
            "pair": rng.choice(["p", "q"], size),
            "best": rng.choice(SIDES, size),
            "left_picture": shown[:, 0],
            "right_picture": shown[:, 1],
            "left_pays": paid[:, 0],
            "right_pays": paid[:, 1],
            "response": np.array(SIDES)[chosen],
            "feedback": paid[np.arange(size), chosen],
            "rt": (0.45 + rng.gamma(2, 0.2, size)).round(3),
        }
    )


def load(frame, models, data=None, **tables):
    return load_study({"data": data or {}, "models": models, **tables}, frame)


def expit(x):
    return 1 / (1 + math.exp(-x))


def values_before(rows, rate, start, forget=0.0, pictures=False, complete=False):
    """One subject's (left, right) values before each row. `rate` takes the row and the error."""
    values, found = {}, []
    for row in rows.itertuples():
        keys = [row.left_picture, row.right_picture] if pictures else [(row.pair, s) for s in SIDES]
        found.append([values.setdefault(key, start) for key in keys])
        paid = dict(zip(keys, (row.left_pays, row.right_pays), strict=True))
        if not complete:
            chosen = row.response in SIDES and not math.isnan(row.feedback)
            paid = {keys[SIDES.index(row.response)]: row.feedback} if chosen else {}
        for key, value in values.items():
            if key in paid:
                values[key] = value + rate(row, paid[key] - value) * (paid[key] - value)
            else:
                values[key] = value + forget * (start - value)
    return found


def wiener(time, upper, a, v, z):
    """The density at one boundary, by the large-time series of Navarro and Fuss (2009)."""
    v, z = (-v, 1 - z) if upper else (v, z)
    k = np.arange(1, 400)
    series = (k * np.exp(-((k * math.pi / a) ** 2) * time / 2) * np.sin(k * math.pi * z)).sum()
    return math.pi / a**2 * math.exp(-v * a * z - v * v * time / 2) * series


def normal_cdf(z):
    return 0.5 * math.erfc(-z / math.sqrt(2))


def wald(time, c, v):
    """The density and the survival function of the time to drift a distance c."""
    root = math.sqrt(time)
    density = c / math.sqrt(2 * math.pi) / root**3 * math.exp(-((c - v * time) ** 2) / (2 * time))
    back = math.exp(2 * c * v) * normal_cdf(-(c + v * time) / root)
    return density, normal_cdf((c - v * time) / root) - back


def own_learner():
    def start(p, trials):
        return {"Q": np.full((len(trials), 2, 2), 0.5)}

    def place(trials):
        return np.arange(len(trials)), (trials["pair"] == "q").astype(int)

    def learn(p, trials):
        values, chosen = p["Q"].copy(), (*place(trials), trials.response)
        values[chosen] += p["rate"] * (trials.reward - values[chosen])
        return {"Q": values}

    def advantage(p, trials):
        return p["slope"] * np.diff(p["Q"][place(trials)])[:, 0]

    return cvvb.Family(
        "mine",
        {"slope": "identity", "rate": "logit"},
        lambda p, t: -np.logaddexp(0, np.where(t.response == 1, -1, 1) * advantage(p, t)),
        simulate=lambda p, t, rng: rng.logistic(size=len(t)) < advantage(p, t),
        timed=False,
        columns=["pair"],
        start=start,
        learn=learn,
        reward="feedback",
    )


class Case:
    """A study's last model, with effects scattered about `centres`, which are by parameter."""

    def __init__(self, study, centres, spread=0.2, rows=None):
        self.design = build_design(study.models[-1], study.trials)
        self.rows = np.arange(len(study.trials)) if rows is None else rows
        self.cells = group_cells(study.trials, self.design.columns, self.rows)
        means = [
            centres.get(effect, centres.get(p.name, 0.0) if baseline else 0.0)
            for effect, p, baseline in zip(
                self.design.effects,
                self.design.effect_parameters,
                self.design.is_baseline,
                strict=True,
            )
        ]
        noise = np.random.default_rng(1).uniform(-spread, spread, (self.design.n_rows, 2 * LANES))
        self.alpha = np.tile(means, study.trials.n_subjects)[:, None] + noise

    def likelihood(self, precise=True):
        return make_likelihood(self.design, self.cells, precise=precise)

    def effects(self, subject, draw):
        size = len(self.design.effects)
        own = self.alpha[subject * size : (subject + 1) * size, draw]
        return dict(zip(self.design.effects, own, strict=True))

    def assert_equals(self, loop, frame, tolerance=1e-8):
        """`loop(rows, effects)` gives one subject's log-likelihood."""
        found = self.likelihood()(self.alpha)
        for j, (_, rows) in enumerate(frame.groupby("subject")):
            for draw in (0, LANES + 5):
                expected = loop(rows, self.effects(j, draw))
                np.testing.assert_allclose(found[j, draw], expected, rtol=tolerance)
        np.testing.assert_allclose(self.likelihood(False)(self.alpha), found, rtol=2e-3)
        self.assert_gradient()

    def assert_gradient(self):
        likelihood, size = self.likelihood(), len(self.design.effects)
        for _ in range(2):  # The second call would show anything that the first left behind.
            gradient = np.zeros_like(self.alpha)
            likelihood(self.alpha, gradient)
        for d in range(size):
            step = np.zeros_like(self.alpha)
            step[d::size] = 1e-6
            slope = (likelihood(self.alpha + step) - likelihood(self.alpha - step)) / 2e-6
            np.testing.assert_allclose(gradient[d::size], slope, rtol=1e-4, atol=1e-5)
