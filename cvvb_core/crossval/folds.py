"""Stratified folds within each subject."""

import numpy as np

from cvvb_core.arrays import Ints
from cvvb_core.model.trials import Trials


def assign_folds(trials: Trials, folds: int, seed: int) -> Ints:
    """The fold of each trial.

    Trials are sorted by subject, cell and response, shuffled within those, and dealt out in
    turn, so fold sizes differ by at most one overall, in each subject and in each stratum.
    The split depends on what the trials are, not on the order of the rows.
    """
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
