"""Posterior draws of one model on all the trials, good enough for means and intervals."""

from cvvb_core.errors import FitError
from cvvb_core.fitting import fit_model
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Trials
from cvvb_core.posterior.draws import Draws

# Shares of the budget of `cvvb fit`. Estimates are averaged over many data sets, so a little
# Monte Carlo error does no harm, and only chains that plainly disagree get the longer run.
_EFFORTS = (1 / 32, 1 / 2)
_MAX_R_HAT = 1.1


def estimate(model: Model, trials: Trials, seed: int, *, thorough: bool = False) -> Draws:
    """Raises FitError unless the chains agree on the group's means and variances."""
    for effort in _EFFORTS[thorough:]:
        fitted = fit_model(model, trials, "fast", seed, effort)
        assert fitted.convergence is not None
        r_hat = max(fitted.convergence.mu.r_hat.max(), fitted.convergence.variances.r_hat.max())
        if r_hat <= _MAX_R_HAT:
            return fitted.draws
    raise FitError(
        f"the chains disagree, with R-hat {r_hat:.2f}: the data hardly measure some effect, so "
        "add trials, simplify the model or tighten its priors"
    )
