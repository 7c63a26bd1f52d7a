"""Posterior draws of one model on all the trials."""

import numpy as np

from cvvb_core import vb
from cvvb_core.draws import Draws
from cvvb_core.model import Model
from cvvb_core.problem import Problem
from cvvb_core.refine import Sampler
from cvvb_core.seeds import stream
from cvvb_core.trials import Trials


def estimate(model: Model, trials: Trials, seed: int) -> Draws:
    problem, rng = Problem.on_all_trials(model, trials), stream(seed, model.key, "estimate")
    with np.errstate(all="ignore"):
        q = vb.fit(problem, rng).q
        return Draws.from_points(problem, Sampler(problem, q, rng).draw(64), rng)
