"""Choices without times, by the rule of Luce (1959, Individual Choice Behavior).

    P(response i) = (1 − lapse) exp(uᵢ) / Σⱼ exp(uⱼ) + lapse / K

for K responses. Only differences between the u matter, so `u` is `relative`: a formula's effects
that would move them all alike are left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from cvvb_core.arrays import Floats, Ints
from cvvb_core.errors import ModelError
from cvvb_core.model.family import LAPSE, Cell, Conditions, Parameter
from cvvb_core.simd.functions import log_add_exp, softplus
from cvvb_core.simd.value import Value


@dataclass(frozen=True)
class Softmax:
    name = "softmax"
    timed = False
    max_responses = None
    relative = ("u",)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # With rewards of 0 and 1, people's slopes on learned values run from about 1 to 10.
        return (Parameter("u", "identity", default="R", per_accumulator=True, prior_sd=4), LAPSE)

    def starts(self, rt: Floats) -> Sequence[Mapping[str, float]]:
        return [{}]

    def log_density(self, cell: Cell, rt: Value) -> Value:
        chosen, *others = cell.values["u"]
        return -softplus(reduce(log_add_exp, others) - chosen)

    def log_survival(self, cell: Cell, rt: Value) -> Value:
        raise ModelError("softmax has no response times, and so no deadline")

    def simulate(self, rng: np.random.Generator, given: Conditions) -> tuple[Ints, Floats]:
        u = given.values["u"]
        return (u + rng.gumbel(size=u.shape)).argmax(axis=1), np.full(len(u), np.nan)
