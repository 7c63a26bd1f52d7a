"""Format 1's folds, kept only so that a recovery study begun with them ends with them."""

import numpy as np

from cvvb_core.arrays import Ints
from cvvb_core.model.trials import Trials


def folds_by_response(trials: Trials, folds: int, seed: int) -> Ints:
    """Stratified by response too, which flatters larger models: see `cvvb_core.crossval.folds`."""
    rng = np.random.default_rng([seed, folds])
    strata = [trials.subject.codes, *(trials.factors[n].codes for n in sorted(trials.factors))]
    if trials.correct is not None:
        strata.append(trials.correct)
    strata.append(trials.response.codes)
    contents = [trials.rt, *(trials.covariates[name] for name in sorted(trials.covariates))]
    shuffle = np.empty(len(trials), dtype=np.int64)
    shuffle[np.lexsort([*strata, *contents][::-1])] = rng.permutation(len(trials))
    fold = np.empty(len(trials), dtype=np.int64)
    fold[np.lexsort([*strata, shuffle][::-1])] = np.arange(len(trials)) % folds
    return fold
