"""Whether to run more batches, and by which method.

Batches come in rounds of fixed sizes, until se ≤ target_se and the estimate raises no doubt. So a
tighter target continues the same sequence of batches, and a rough value is a first part of it.
"""

from collections.abc import Iterable
from dataclasses import replace

from cvvb_core.evidence.estimates import Batches, Evidence, estimate, pilot_doubt
from cvvb_core.evidence.pilot import AIS, AIS_REVERSE, IS2, Pilot
from cvvb_core.settings import ROUGH_SE, EvidenceSettings

# Chosen: how far behind the best, beyond so many standard errors of the difference, a model needs
# only a rough value. Its posterior probability is then below 0.00005.
_HOPELESS, _ERRORS = 10.0, 4.0
# Tuned on log-normal weights, so that the standard error can itself be trusted:
# the least effective sample size at a target of _USUAL_SE or less (it falls as 1 / target² above);
_MIN_ESS, _MIN_TWO_WAY_ESS, _USUAL_SE = {IS2: 40, AIS: 10}, 8, 0.5
# the least round of one-way batches;
_FIRST_BATCHES = 4
# the batches that a method gets to pass its checks, before annealing takes over or warns;
_PATIENCE = 12
# and those that IS² gets if it will have enough effective draws by then: Pareto k settles late.
_LONG_PATIENCE = 27
# Derived: no target can be below a funnel's error of 0.12, with room for the batches' own.
_FUNNEL_TARGET = 0.15


def rough(settings: EvidenceSettings) -> EvidenceSettings:
    """The settings for a first value, which usually takes one batch."""
    return replace(settings, target_se=max(settings.target_se, ROUGH_SE))


def is_hopeless(log_ml: float, se: float, rivals: Iterable[tuple[float, float]]) -> bool:
    """Whether some rival's (log_ml, se) is so far ahead that precision would change nothing."""
    return any(
        value - log_ml > _HOPELESS + _ERRORS * (se**2 + error**2) ** 0.5 for value, error in rivals
    )


def next_batches(pilot: Pilot, done: Batches, settings: EvidenceSettings) -> list[tuple[str, int]]:
    """The next round of (kind, index) pairs; empty when finished."""
    method = _method(pilot, done, settings)
    count = len(done.get(method, ()))
    if count:
        found, doubts = _judge(pilot, method, done, settings)
        # More draws cannot cure a pilot's doubt, and seldom cure a heavy tail.
        spent = method == AIS and count >= max(_PATIENCE, settings.max_batches // 6)
        settled = not doubts or spent or pilot_doubt(pilot, method)
        if found.se <= _target(pilot, settings) and settled:
            return []
    if method == AIS and pilot.is_two_way:
        # Each batch is longer than the last, so the first rounds have one each way.
        kinds, wanted = [AIS, AIS_REVERSE], count + max(1, count // 4)
    elif count < _FIRST_BATCHES:
        kinds, wanted = [method], _FIRST_BATCHES if count or settings.target_se < ROUGH_SE else 1
    else:
        kinds, wanted = [method], count + max(_FIRST_BATCHES, count // 2)
    return [(kind, i) for kind in kinds for i in range(count, min(wanted, settings.max_batches))]


def summarise(pilot: Pilot, done: Batches, settings: EvidenceSettings) -> Evidence:
    """Call when `next_batches` has nothing left."""
    method = _method(pilot, done, settings)
    found, doubts = _judge(pilot, method, done, settings)
    if found.se > _target(pilot, settings):
        doubts.append(f"its standard error is above the target of {settings.target_se:g}")
    if not doubts:
        return found
    remedy = "raise evidence.max_batches"
    if settings.method == IS2:
        remedy = 'set evidence.method = "auto"'
    elif pilot_doubt(pilot, method):
        remedy = "compare this model by elpd, or give its weakly measured effects tighter priors"
    lean = "" if method == AIS and pilot.is_two_way else ", and probably too low"
    problem = f"log_ml is unreliable{lean}: {'; '.join(doubts)}. Remedy: {remedy}"
    return replace(found, problem=problem)


def _judge(
    pilot: Pilot, method: str, done: Batches, settings: EvidenceSettings
) -> tuple[Evidence, list[str]]:
    found, doubts = estimate(pilot, method, done)
    if found.ess < (least := _least_ess(pilot, method, settings)):
        doubts.append(f"its effective sample size is {found.ess:.0f}, below {least:.0f}")
    return found, doubts


def _method(pilot: Pilot, done: Batches, settings: EvidenceSettings) -> str:
    count = len(done.get(IS2, ()))
    if pilot.method == AIS or done.get(AIS):
        return AIS
    if settings.method == IS2 or count < min(_PATIENCE, settings.max_batches):
        return IS2
    found, doubts = _judge(pilot, IS2, done, settings)
    most = min(_LONG_PATIENCE, settings.max_batches)
    if count < most and found.ess * most / count >= _least_ess(pilot, IS2, settings):
        return IS2
    spent = count >= settings.max_batches and found.se > _target(pilot, settings)
    return AIS if doubts or spent else IS2


def _least_ess(pilot: Pilot, method: str, settings: EvidenceSettings) -> float:
    usual = _MIN_TWO_WAY_ESS if method == AIS and pilot.is_two_way else _MIN_ESS[method]
    return usual * min(_USUAL_SE / settings.target_se, 1) ** 2


def _target(pilot: Pilot, settings: EvidenceSettings) -> float:
    return max(settings.target_se, _FUNNEL_TARGET * pilot.has_funnel)
