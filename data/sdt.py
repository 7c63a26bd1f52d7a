"""Equal-variance signal detection, as a family of your own. Run it with `cvvb run sdt.toml`."""

import numpy as np
from scipy.special import log_ndtr

import cvvb


def margin(p, trials):
    """How far the mean evidence lies above the criterion, which is midway when c = 0."""
    is_signal = trials.correct == trials.responses.index("yes")
    return np.where(is_signal, 0.5, -0.5) * p["d"] - p["c"]


def log_density(p, trials):
    said_yes = trials.response == trials.responses.index("yes")
    return log_ndtr(np.where(said_yes, 1, -1) * margin(p, trials))


def simulate(p, trials, rng):
    says_yes = rng.normal(margin(p, trials)) > 0
    return np.where(says_yes, trials.responses.index("yes"), trials.responses.index("no"))


family = cvvb.Family(
    "sdt",
    parameters={"d": {"link": "identity", "prior_mean": 1}, "c": "identity"},
    log_density=log_density,
    simulate=simulate,
    timed=False,
    max_responses=2,
)
