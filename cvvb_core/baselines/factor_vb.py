"""The paper's two variational methods.

`hybrid` leaves Σ its exact conditional, which the collapsed posterior does without drawing it.
`gaussian` puts Σ's Cholesky factor under the Gaussian too.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.baselines.adadelta import FactorFit, ascend
from cvvb_core.baselines.factor_gaussian import FactorGaussian
from cvvb_core.baselines.uncollapsed_prior import FullPrior
from cvvb_core.errors import FitError
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.problem import Problem
from cvvb_core.vi.warm_start import State, limits_at, move_limits, storable

ATTEMPTS = 3
_START_SD, _START_SPREAD = 0.01, 0.3


class WarmStart(NamedTuple):
    """Another fold's fit, and the steps that it took.

    It has seen the held-out trials. ADADELTA forgets them along the posterior's ridges no faster
    than it first travelled those, and the patience rule alone stops far sooner, with a score that
    is several units too high. So a warm fit takes at least as many steps again.
    """

    q: FactorGaussian
    steps: int


class _FullProblem(Problem):
    @cached_property
    def prior(self) -> Prior:
        return FullPrior.of(self.design)

    def starts(self) -> list[Floats]:
        assert isinstance(self.prior, FullPrior)
        return [self.prior.extended(point, _START_SPREAD) for point in super().starts()]


def problem_for(method: str, problem: Problem) -> Problem:
    """The same problem, over the variables that the method's Gaussian covers."""
    return _FullProblem(problem.design, problem.cells) if method == "gaussian" else problem


def fit(
    problem: Problem,
    rng: np.random.Generator,
    factors: int,
    warm: WarmStart | None = None,
    effort: float = 1.0,
) -> FactorFit:
    """Raises FitError if no attempt converges. Later attempts start cold, and scattered."""
    posterior, starts, size = problem.posterior(), problem.starts(), problem.prior.dim
    reasons = []
    for attempt in range(ATTEMPTS):
        if warm is not None and not attempt:
            start, least_steps = warm
        else:
            mean = starts[attempt % len(starts)] + 0.1 * attempt * rng.standard_normal(size)
            loadings = 0.1 * _START_SD * rng.standard_normal((size, min(factors, size)))
            start, least_steps = FactorGaussian.of(mean, np.full(size, _START_SD), loadings), 0
        try:
            return replace(ascend(posterior, start, rng, effort, least_steps), attempts=attempt + 1)
        except FitError as error:
            reasons.append(str(error))
        except np.linalg.LinAlgError:
            reasons.append("a covariance became singular")
    raise FitError(
        f"no convergence from {ATTEMPTS} starts ({'; '.join(dict.fromkeys(reasons))}). Look for "
        "extreme response times with `cvvb check`, or use the fast method"
    )


def to_state(problem: Problem, fit: FactorFit) -> dict[str, Floats]:
    q, steps = fit.q, np.array([float(fit.steps)])
    arrays = {"mean": q.mean, "loadings": q.loadings, "diagonal": q.diagonal}
    return storable(arrays | {"alpha_limit": limits_at(problem, q.mean), "fitted_steps": steps})


def warm_start(problem: Problem, state: State | None, factors: int) -> WarmStart | None:
    """None unless the state is of the same method, with as many factors."""
    size = problem.prior.dim
    if state is None or np.shape(state.get("loadings", ())) != (size, min(factors, size)):
        return None
    q = FactorGaussian.of(state["mean"], state["diagonal"], state["loadings"])
    old, new = state["alpha_limit"].ravel(), limits_at(problem, q.mean).ravel()
    effects = q.packed[: len(old)]
    effects[:, 0], factor = move_limits(effects[:, 0], old, new)
    effects[:, 1:] *= factor[:, None]
    return WarmStart(q, int(state["fitted_steps"][0]))
