"""A generating model, and the data sets that it gives."""

from dataclasses import dataclass, replace

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.model import Model
from cvvb_core.seeds import stream
from cvvb_core.simulate import draw_subjects, simulate
from cvvb_core.trials import Trials

# Times are kept to the microsecond, so that a written file holds exactly what was screened.
_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Truth:
    """`mu` has the group means, then any slopes, on the link scale and in the design's order."""

    model: Model
    mu: Floats
    sigma: Floats

    def draw(self, layout: Trials, seed: int, replication: int) -> tuple[Trials, Floats]:
        """New subjects' trials, and their (subject, effect) random effects."""
        rng = stream(seed, self.model.key, "simulate", replication)
        alpha = draw_subjects(self.model, layout, self.mu, self.sigma, rng)
        with np.errstate(over="ignore"):
            trials = simulate(self.model, layout, alpha, rng)
        rt = np.maximum(trials.rt.round(_DECIMALS), 10.0**-_DECIMALS)
        return replace(trials, rt=rt), alpha
