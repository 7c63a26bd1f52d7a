"""Whether a conclusion rests on a few responses that no process of the model could have made.

Without lapses, one very fast response forces a subject's non-decision time below it, and one very
slow one stretches the whole distribution. Whatever factor best absorbs the damage then wins.
"""

from __future__ import annotations

import numpy as np

from cvvb.comparison.inclusion import Support
from cvvb.comparison.ranking import Ranking
from cvvb.study.data_warnings import FAST_GUESS
from cvvb.text.wording import counted
from cvvb_core.arrays import Mask
from cvvb_core.crossval.held_out import LOG_FLOOR
from cvvb_core.grouping import cached_on_first
from cvvb_core.model.design import Design
from cvvb_core.model.family import LAPSE
from cvvb_core.model.trials import Trials

# Chosen so that the paper's three trimmed data sets have next to none: a stray is under this share
# of its subject's 5% quantile, or over this multiple of the 95% quantile.
_FAST_SHARE, _SLOW_MULTIPLE = 0.5, 5.0


@cached_on_first(1)
def stray_trials(trials: Trials) -> Mask:
    strays = trials.rt < FAST_GUESS
    timed = np.flatnonzero(np.isfinite(trials.rt))
    timed = timed[np.argsort(trials.subject.codes[timed], kind="stable")]
    for rows in np.split(timed, np.flatnonzero(np.diff(trials.subject.codes[timed])) + 1):
        if len(rows):
            rt = trials.rt[rows]
            low, high = np.quantile(rt, [0.05, 0.95])
            strays[rows] |= (rt < _FAST_SHARE * low) | (rt > _SLOW_MULTIPLE * high)
    return strays


def rests_on_strays(ranking: Ranking, support: Support, design: Design, needs_elpd: bool) -> str:
    """A warning if strays, or the subjects who made them, give over half of a clear gain.

    A floored trial sways only the score, and so matters only to a conclusion that `needs_elpd`.
    """
    gains, sign = support.overall.by_subject, support.overall.sign
    if not sign or design.constants.get(LAPSE.name) != 0:
        return ""
    floored = np.subtract(*ranking.columns["floored"][list(support.best)])
    remedy = 'Trim them with data.rt_min and data.rt_max, or set lapse = "1", and run again'
    if needs_elpd and sign * floored * LOG_FLOOR > abs(gains.sum()) / 2:
        count = counted(int(abs(floored)), "held-out trial")
        return f"Most of the difference in ELPD comes from {count} with a stray time. {remedy}."
    strays = stray_trials(design.trials)
    affected = np.bincount(design.trials.subject.codes[strays], minlength=len(gains)) > 0
    if affected.all() or (
        affected.any() and sign * gains[~affected].mean() < abs(gains.mean()) / 2
    ):
        return (
            f"This may rest on {counted(int(strays.sum()), 'very fast or slow response')}: most of "
            f"the difference in ELPD comes from the {counted(int(affected.sum()), 'subject')} who "
            f"made them. {remedy}."
        )
    return ""
