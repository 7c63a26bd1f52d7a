"""From the evidence on one question to its answer.

"Yes" means that the parameter changes on average. What can show that depends on the factor:

    kind of factor        ELPD              marginal likelihood    average change
    interleaved           for, against      for, against           yes
    blocked               by blocks         against only           yes
    one block per level   against only      against only           yes
    gradual (a trend)     against only      against only           yes
    fixed order           -                 -                      -
    between subjects      by subjects       averaged over terms    gives the size

Evidence that takes trials as independent is fooled by drift only in one direction: it finds a
factor needed when it is not. So it may always count against.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from cvvb.conclusions.average import Average
from cvvb.conclusions.bayes_factors import BayesFactor
from cvvb_core.crossval.schedule import IN_BLOCKS, Kind

YES, NO, UNCLEAR = "yes", "no", "unclear"
ELPD, MARGINAL, AVERAGE, BETWEEN = (
    "ELPD",
    "marginal likelihood",
    "average change",
    "between-subject Bayes factor",
)
CONFLICT, PEOPLE_DIFFER, CONFOUNDED, WRONG_FOLDS, MIMICKED, TOO_LITTLE = (
    "conflict",
    "people differ",
    "confounded with order",
    "trial folds",
    "mimicked",
    "too little evidence",
)
# An average change must pass the first level alone, or the second with other evidence beside it.
ALONE, SUPPORTED = 0.01, 0.05
# Chosen: an average change counts against only if its interval keeps this near zero, on the link
# scale (about 20% for a positive parameter). A wide prior alone would rule out sizeable changes.
SMALL_CHANGE = 0.2


@dataclass(frozen=True)
class Evidence:
    """`elpd` is the verdict's sign, and `is_matched` whether its two models differ in nothing else.

    `average_bf` is for a change on average, or, between subjects, for the term itself.
    `rival_p` is for the change once the factor is added to a rival that does as well without it.
    `is_selected` says that a search chose the models by these same scores.
    """

    kind: Kind
    by: str
    elpd: int
    is_matched: bool = True
    model_bf: BayesFactor | None = None
    average: Average | None = None
    average_bf: BayesFactor | None = None
    is_selected: bool = False
    rival_p: float = 0.0


class Answer(NamedTuple):
    """`basis` is what decided; for "unclear", why nothing did. A conflict names both sides."""

    conclusion: str
    basis: tuple[str, ...]
    in_favour: tuple[str, ...] = ()
    against: tuple[str, ...] = ()


def decide(evidence: Evidence, width: float = 1.0) -> Answer:
    """With the Bayes factors of priors `width` times as wide."""
    if evidence.kind == Kind.FIXED_ORDER:
        return Answer(UNCLEAR, (CONFOUNDED,))
    signs = _valid_signs(evidence, width)
    in_favour = tuple(name for name, sign in signs.items() if sign > 0)
    against = tuple(name for name, sign in signs.items() if sign < 0)
    average, is_within = evidence.average, evidence.kind != Kind.BETWEEN
    # Where a factor's model lacks something else, its average may only be standing in for that.
    if average and is_within and (evidence.elpd >= 0 or evidence.is_matched):
        level = SUPPORTED if in_favour and not evidence.is_selected else ALONE
        if max(average.p, evidence.rival_p) < level:
            in_favour = (AVERAGE, *in_favour)
        elif in_favour and not against:
            return Answer(UNCLEAR, (PEOPLE_DIFFER,), in_favour)
        elif _is_absent(average, evidence.average_bf, width):
            against = (AVERAGE, *against)
    if in_favour and against:
        return Answer(UNCLEAR, (CONFLICT,), in_favour, against)
    if evidence.kind in IN_BLOCKS and evidence.by == "trials" and not against:
        return Answer(UNCLEAR, (WRONG_FOLDS,), in_favour)
    if in_favour:
        return Answer(YES, in_favour, in_favour)
    if against and (is_within or not average or average.p > SUPPORTED):
        return Answer(NO, against, (), against)
    is_mimicked = average is not None and average.p < ALONE <= evidence.rival_p
    return Answer(UNCLEAR, (MIMICKED if is_mimicked else TOO_LITTLE,))


def _is_absent(average: Average, odds: BayesFactor | None, width: float) -> bool:
    is_small = average.p > SUPPORTED and average.reach < SMALL_CHANGE
    return is_small and odds is not None and odds.sign(width) < 0


def _valid_signs(evidence: Evidence, width: float) -> dict[str, int]:
    kind, elpd = evidence.kind, evidence.elpd
    marginal = evidence.model_bf.sign(width) if evidence.model_bf else 0
    if kind == Kind.BETWEEN:
        signs = {ELPD: elpd} if evidence.by == "subjects" else {}
        averaged = evidence.average_bf
        return signs | ({BETWEEN: averaged.sign(width)} if averaged else {MARGINAL: marginal})
    if kind == Kind.INTERLEAVED:
        return {ELPD: elpd, MARGINAL: marginal}
    trusts_elpd = kind == Kind.BLOCKED and evidence.by == "blocks"
    return {ELPD: elpd if trusts_elpd else min(elpd, 0), MARGINAL: min(marginal, 0)}
