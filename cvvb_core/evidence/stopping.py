"""What the batches so far say, whether to believe it, and whether to run more."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats, log_mean_exp
from cvvb_core.evidence.pilot import AIS, IS2, Pilot
from cvvb_core.settings import EvidenceSettings

Batches = Mapping[str, Sequence[Floats]]

# The most that a pilot's log weights may spread, as a standard deviation.
MAX_MISMATCH = 2.0
_SELF_EVIDENT = 1.1
_FIRST_BATCHES = 4
# A method gets this many batches to pass its checks. Then annealing takes over, or warns.
_PATIENCE = 12
# IS² gets this many if it will have enough effective draws by then: Pareto k needs long to settle.
_LONG_PATIENCE = 27
_MIN_ESS = {IS2: 40, AIS: 10}
_MAX_PARETO_K = 0.7
# Pareto k is fitted to the largest fifth of the weights, so with fewer than this it is noise.
_PARETO_DRAWS = 200
# A funnel's mass is partly in weights too rare to be drawn. Against known values, that left
# log_ml 0.1 to 0.3 low. It counts as this much error, and so no target can be below the second.
_FUNNEL_ERROR, _FUNNEL_TARGET = 0.12, 0.15


@dataclass(frozen=True)
class Evidence:
    """`batch_spread` is the standard deviation of the batches' own estimates.

    `problem` is empty if the estimate can be trusted, and otherwise gives cause and remedy.
    """

    log_ml: float
    se: float
    method: str
    ess: float
    pareto_k: float
    batch_spread: float
    draws: int
    problem: str


def next_batches(pilot: Pilot, done: Batches, settings: EvidenceSettings) -> list[tuple[str, int]]:
    """The next round of (method, index) pairs; empty when finished.

    Rounds have fixed sizes, so a tighter target continues the same sequence of batches.
    """
    method = _method(pilot, done, settings)
    batches = done.get(method, ())
    if batches:
        estimate, doubts = _judge(pilot, method, batches)
        # More draws cannot cure a pilot's doubt, and seldom cure a heavy tail.
        spent = method == AIS and len(batches) >= max(_PATIENCE, settings.max_batches // 6)
        settled = not doubts or spent or _pilot_doubt(pilot, method)
        if estimate.se <= _target(pilot, method, settings) and settled:
            return []
    wanted = max(_FIRST_BATCHES, len(batches) + max(_FIRST_BATCHES, len(batches) // 2))
    return [(method, i) for i in range(len(batches), min(wanted, settings.max_batches))]


def summarise(pilot: Pilot, done: Batches, settings: EvidenceSettings) -> Evidence:
    """Call when `next_batches` has nothing left."""
    method = _method(pilot, done, settings)
    estimate, doubts = _judge(pilot, method, done[method])
    if estimate.se > _target(pilot, method, settings):
        doubts.append(f"its standard error is above the target of {settings.target_se:g}")
    if not doubts:
        return estimate
    remedy = "raise evidence.max_batches"
    if settings.method == IS2:
        remedy = 'set evidence.method = "auto"'
    elif _pilot_doubt(pilot, method):
        remedy = "compare this model by elpd, or give its weakly measured effects tighter priors"
    problem = f"log_ml is unreliable, and probably too low: {'; '.join(doubts)}. Remedy: {remedy}"
    return Evidence(**{**vars(estimate), "problem": problem})


def _method(pilot: Pilot, done: Batches, settings: EvidenceSettings) -> str:
    batches = done.get(IS2, ())
    if pilot.method == AIS or done.get(AIS):
        return AIS
    if settings.method == IS2 or len(batches) < min(_PATIENCE, settings.max_batches):
        return IS2
    estimate, doubts = _judge(pilot, IS2, batches)
    most = min(_LONG_PATIENCE, settings.max_batches)
    if len(batches) < most and estimate.ess * most / len(batches) >= _MIN_ESS[IS2]:
        return IS2
    spent = len(batches) >= settings.max_batches and estimate.se > _target(pilot, IS2, settings)
    return AIS if doubts or spent else IS2


def _has_funnel(pilot: Pilot, method: str) -> bool:
    return bool(pilot.arrays[f"{method}_shrinkage"].any())


def _target(pilot: Pilot, method: str, settings: EvidenceSettings) -> float:
    return max(settings.target_se, _FUNNEL_TARGET * _has_funnel(pilot, method))


def _pilot_spread(pilot: Pilot, method: str) -> float:
    mismatch = pilot.arrays["mismatch"][0] if method == IS2 else 0
    return float(max(pilot.arrays[f"{method}_spread"][0], mismatch))


def _pilot_doubt(pilot: Pilot, method: str) -> str:
    spread = _pilot_spread(pilot, method)
    return "" if spread <= MAX_MISMATCH else f"its pilot log weights have sd {spread:.1f}"


def _judge(pilot: Pilot, method: str, batches: Sequence[Floats]) -> tuple[Evidence, list[str]]:
    log_weights = np.concatenate(batches)
    log_ml, draws = float(log_mean_exp(log_weights)), len(log_weights)
    weights = np.exp(log_weights - log_ml)
    se, ess = float(weights.std(ddof=1)) / math.sqrt(draws), draws / float((weights**2).mean())
    # Past this, the weights that matter are too rare for a sample to show their variance.
    if (pilot_sd := _pilot_spread(pilot, method)) > _SELF_EVIDENT and method == AIS:
        se = max(se, math.sqrt(math.expm1(min(pilot_sd, MAX_MISMATCH) ** 2) / draws))
    se = math.hypot(se, _FUNNEL_ERROR * _has_funnel(pilot, method))
    each = [log_mean_exp(batch) for batch in batches]
    spread = float(np.std(each, ddof=1)) if len(each) > 1 else math.nan
    pareto_k = _pareto_k(weights)

    doubts = [doubt] if (doubt := _pilot_doubt(pilot, method)) else []
    if ess < _MIN_ESS[method]:
        doubts.append(f"its effective sample size is {ess:.0f}, below {_MIN_ESS[method]}")
    # Weights so even that most draws count have no tail to speak of, whatever its shape.
    if pareto_k > _MAX_PARETO_K and ess < draws / (2 if draws >= _PARETO_DRAWS else 8):
        doubts.append(f"its Pareto k is {pareto_k:.2f}, above {_MAX_PARETO_K}")
    if spread > 1 + 3 * se * math.sqrt(len(batches)):
        doubts.append(f"its batches disagree, with sd {spread:.1f}")
    if log_ml < pilot.elbo - 1 - 3 * se:
        doubts.append(f"it is below the variational lower bound, {pilot.elbo:.1f}")
    return Evidence(log_ml, se, method, ess, pareto_k, spread, draws, ""), doubts


def _pareto_k(weights: Floats) -> float:
    from arviz_stats.base import array_stats

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return float(array_stats.pareto_khat(weights[None], r_eff=1, tail="right"))
        except ValueError:  # Too few draws, or all but one of them nil.
            return math.nan
