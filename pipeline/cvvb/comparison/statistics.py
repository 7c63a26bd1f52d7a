"""Statistics that set models against each other."""

import numpy as np

from cvvb_core.arrays import Floats

_STACKING_GAP = 1e-7
_STACKING_STEPS = 20_000


def paired_error(terms: Floats, best: Floats) -> Floats:
    """The standard error of each model's ELPD difference from `best`.

    `terms` is (model, fold, subject). The unit is the subject: a subject's folds share their
    parameters and any misfit, so counting them as independent would understate the error.
    With one subject, folds are the only units there are.
    """
    differences = best - terms
    units = differences.sum(axis=1 if differences.shape[2] > 1 else 2)
    return np.sqrt(units.shape[1] * units.var(axis=1, ddof=1))


def probabilities(log_ml: Floats) -> Floats:
    """Posterior probabilities among these models, from equal prior ones."""
    odds = np.exp(log_ml - log_ml.max())
    return odds / odds.sum()


def stacking_weights(terms: Floats) -> Floats:
    """The mixture of models that best predicts each subject's held-out trials in each fold.

    Yao, Vehtari, Simpson and Gelman (2018). The problem is concave, so the EM iteration for
    mixture weights reaches its maximum, and the largest gradient bounds the distance from it.
    """
    points = terms.reshape(len(terms), -1)
    density = np.exp(points - points.max(axis=0))
    weights = np.full(len(points), 1 / len(points))
    for _ in range(_STACKING_STEPS):
        gradient = (density / (weights @ density)).mean(axis=1)
        weights = weights * gradient
        if gradient.max() - 1 < _STACKING_GAP:
            break
    return weights / weights.sum()
