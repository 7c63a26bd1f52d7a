"""The LBA and its options from the textbook formulas, sharing no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr


def normal(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def accumulator(rt, c, A, v, s, tau, truncated=False):
    """The density and survival of one finishing time (Brown and Heathcote, 2008, eqs. 1 and 2)."""
    started = rt > tau
    t = np.where(started, rt - tau, 1.0)
    near, far = (c - t * v) / (t * s), (c + A - t * v) / (t * s)
    pdf = (v * (ndtr(far) - ndtr(near)) + s * (normal(near) - normal(far))) / A
    cdf = 1 + t * s / A * (near * ndtr(near) - far * ndtr(far) + normal(near) - normal(far))
    positive = ndtr(v / s) if truncated else 1.0
    return started * pdf / positive, 1 - started * cdf / positive


@dataclass
class Race:
    """`accumulators` has the parameters of each response; `keys` is the study's [data] table."""

    accumulators: dict
    lapse: object
    keys: dict
    truncated: bool

    def _each(self, rt):
        return {
            r: accumulator(rt, **p, truncated=self.truncated) for r, p in self.accumulators.items()
        }

    @property
    def _longest(self):
        return self.keys.get("lapse_max") or self.keys.get("deadline") or self.keys.get("rt_max", 1)

    def survival(self, rt):
        waiting = np.prod(np.broadcast_arrays(*(s for _, s in self._each(rt).values())), axis=0)
        return (1 - self.lapse) * waiting + self.lapse * np.maximum(1 - rt / self._longest, 0)

    def kept(self):
        """The probability of the trials that the likelihood is conditioned on."""
        if not self.keys.get("renormalise"):
            return 1.0
        late = 0 if "deadline" in self.keys else self.survival(self.keys.get("rt_max", 1e6))
        return self.survival(self.keys.get("rt_min", 0.0)) - late

    def density(self, response, rt):
        each, race = self._each(rt), 1.0
        for name, (pdf, survival) in each.items():
            race = race * np.where(response == name, pdf, survival)
        guess = (rt <= self._longest) / (self._longest * len(each))
        return ((1 - self.lapse) * race + self.lapse * guess) / self.kept()

    def omission(self):
        return self.survival(self.keys["deadline"]) / self.kept() if "deadline" in self.keys else 0

    def log_likelihood(self, response, rt):
        omitted = np.isnan(rt)
        chance = np.where(omitted, self.omission(), self.density(response, np.nan_to_num(rt)))
        return np.log(np.maximum(chance, 1e-300))
