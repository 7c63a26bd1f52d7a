"""When a difference in ELPD counts as one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from cvvb.comparison.ranking import Ranking
from cvvb.comparison.statistics import paired_error
from cvvb_core.arrays import Floats, Mask

# Below this, models predict so alike that the standard error is itself unreliable (Sivula,
# Magnusson, Matamoros and Vehtari, arXiv:2008.10296).
SMALLEST_DIFFERENCE = 4.0


@dataclass(frozen=True)
class Difference:
    """One model's ELPD minus another's. `margin` is half the width of its 95% interval."""

    by_subject: Floats
    dse: float
    margin: float

    @property
    def gain(self) -> float:
        return float(self.by_subject.sum())

    @property
    def sign(self) -> int:
        """1 or −1 if the first model is clearly the better or the worse, and otherwise 0."""
        return int(np.sign(self.gain)) if _is_clear(self.gain, self.margin) else 0


def _is_clear(gain: Floats | float, margin: Floats | float) -> Mask:
    return np.abs(gain) > np.maximum(margin, SMALLEST_DIFFERENCE)


def multiplier(ranking: Ranking) -> float:
    """Standard errors per margin. It is Student's, because studies often have few subjects."""
    return float(stdtrit(ranking.inputs.trials.n_subjects - 1, 0.975))


def difference(ranking: Ranking, model: int, other: int) -> Difference:
    terms = ranking.scores.terms
    dse = float(paired_error(terms[other][None], terms[model])[0])
    return Difference((terms[model] - terms[other]).sum(axis=0), dse, dse * multiplier(ranking))


def tied_with_best(ranking: Ranking) -> list[int]:
    """The other models that cross-validation cannot tell from the best, in order of rank."""
    order = ranking.scores.order
    is_clear = _is_clear(ranking.columns["elpd_diff"], ranking.columns["dse"] * multiplier(ranking))
    return [model for model in order[1:] if not is_clear[model]]


def tied_without_evidence(ranking: Ranking) -> list[int]:
    covered = {*ranking.wanted, *ranking.estimates}
    return [model for model in tied_with_best(ranking) if model not in covered]


def trusted_evidence(ranking: Ranking) -> list[int]:
    """The models with a marginal likelihood that passed its checks."""
    columns = ranking.columns
    return np.flatnonzero(np.isfinite(columns["log_ml"]) & (columns["status"] == "ok")).tolist()
