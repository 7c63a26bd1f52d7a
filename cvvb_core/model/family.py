"""The protocols between a model family and the rest of the core."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeGuard

import numpy as np

from cvvb_core.arrays import Floats, Ints
from cvvb_core.model.trials import TRIAL, Trials
from cvvb_core.simd.functions import maximum
from cvvb_core.simd.value import Value

Link = Literal["log", "identity", "logit"]

NON_DECISION = "tau"


def to_natural(link: Link, linked: Floats) -> Floats:
    if link == "logit":
        return np.exp(-np.logaddexp(0, -linked))
    return np.exp(linked) if link == "log" else linked


def to_linked(link: Link, natural: Floats | float) -> Floats:
    values = np.asarray(natural, dtype=float)
    if link == "logit":
        return np.log(values) - np.log1p(-values)
    return np.log(values) if link == "log" else values


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family.

    `default` is the formula, or the constant, of a study that does not list it. Only a parameter
    `per_accumulator` may depend on `R` and `M`. The first cell of a parameter that `sets_scale`
    stays 1. One that is `scaled` can set the scale instead, by being a constant. `may_be_zero`
    allows the constant 0 under a log or logit link. The prior is μ's, on the link scale.
    """

    name: str
    link: Link = "log"
    default: str | float = "1"
    per_accumulator: bool = False
    sets_scale: bool = False
    scaled: bool = False
    may_be_zero: bool = False
    prior_mean: float = 0.0
    prior_sd: float = 1.0


# The probability that a trial is a guess at a uniformly random time. Every timed family has it.
LAPSE = Parameter("lapse", "logit", default=0.0, may_be_zero=True, prior_mean=-3.5)


@dataclass(frozen=True)
class Cell:
    """What a kernel knows of a group of like trials, while it is being compiled.

    `values` has each parameter on its natural scale, once per accumulator with the responding
    accumulator first; a constant's value is `known`. `response` is the response's code, and
    `correct` the correct response's (−1 if there is none).
    """

    values: Mapping[str, tuple[Value, ...]]
    response: Value
    correct: Value
    accuracy_coded: bool


@dataclass(frozen=True)
class Conditions:
    """The same for a simulator: `values` are (trial, accumulator) arrays in response order."""

    values: Mapping[str, Floats]
    n_responses: int
    correct: Ints | None
    accuracy_coded: bool
    trials: Trials | None = None


class Family(Protocol):
    """What every family has. Families are immutable, hashable and picklable."""

    @property
    def name(self) -> str: ...

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def timed(self) -> bool:
        """Whether it models response times."""

    @property
    def max_responses(self) -> int | None: ...

    def starts(self, rt: Floats) -> Sequence[Mapping[str, float]]:
        """Natural-scale starting values for a subject with these response times.

        A cold fit tries each and keeps the best, so give one for each kind of local optimum.
        A parameter that is left out starts at its prior mean.
        """

    def simulate(self, rng: np.random.Generator, given: Conditions) -> tuple[Ints, Floats]:
        """Response codes and times; the time is infinite where no response ever comes."""


class CompiledFamily(Family, Protocol):
    """A family whose densities are written on `simd` values, and so get compiled kernels."""

    def log_density(self, cell: Cell, rt: Value) -> Value:
        """The log density of the cell's response at `rt`.

        Below the winner's tau it is ignored, but must be finite, as must its derivatives.
        """

    def log_survival(self, cell: Cell, rt: Value) -> Value:
        """The log probability that no response has come by `rt`, which may be below tau."""


def is_compiled(family: Family) -> TypeGuard[CompiledFamily]:
    return hasattr(family, "log_density") and hasattr(family, "log_survival")


def has_sharp_edge(family: Family) -> bool:
    """Whether the density rises so soon after τ that τ lies just below the fastest responses."""
    return getattr(family, "sharp_edge", False)


def is_ordered(family: Family) -> bool:
    """Whether it carries a state from trial to trial. See `states.OrderedFamily`."""
    return TRIAL in getattr(family, "columns", ())


def decision_time(rt: Value, tau: Value) -> Value:
    """rt − τ, kept positive so that densities stay finite where they are not used."""
    return maximum(rt - tau, 1e-7 if rt.scope.bits == 32 else 1e-14)
