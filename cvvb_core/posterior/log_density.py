"""The unnormalised log posterior that every method works on, for `LANES` points at once."""

import numpy as np

from cvvb_core.arrays import Floats, lane_rows
from cvvb_core.likelihood.compiled import Likelihood
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.tau_bounds import Limits


class Posterior:
    """Points are laid out as in `Prior`, with u in place of limited effects. Not thread-safe."""

    def __init__(self, likelihood: Likelihood, prior: Prior, limits: Limits) -> None:
        self.likelihood, self.prior, self.limits = likelihood, prior, limits
        # See `Uncentred`.
        self.shrinkage = np.zeros(prior.n_effects)
        self._effects = prior.n_subjects * prior.n_effects
        self.point, self._spare = lane_rows(prior.size), lane_rows(prior.size)
        self.workspace = prior.workspace()

    def __call__(self, free: Floats, gradient: Floats | None = None) -> Floats:
        """The log density of (size, LANES) points. Overwrites `gradient`."""
        point, end = self.point, self._effects
        np.copyto(point, free)
        value = np.zeros(free.shape[1])
        self.limits.forward(free, point, value)
        if gradient is None:
            value += self.prior.log_density(point, self._spare, self.workspace)
            return value + self.likelihood(point[:end]).sum(axis=0)
        value += self.prior.log_density(point, gradient, self.workspace)
        value += self.likelihood(point[:end], gradient[:end]).sum(axis=0)
        self.limits.backward(free, gradient)
        return value

    def centred(self, free: Floats) -> Floats:
        """(size, LANES) points in the coordinates that all else uses."""
        return free
