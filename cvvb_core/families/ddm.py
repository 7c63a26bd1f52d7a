"""The diffusion decision model (Ratcliff and McKoon, 2008, Neural Computation 20).

The upper boundary is the correct response in data coded by accuracy, and otherwise the second
response. Drift is towards the correct response where there is one, and otherwise upwards.
Variability in drift has a closed form. So has that in non-decision time (`wiener_window`), except
where it would lose its precision. The rest is integrated by Gauss rules, over only the part of each
range that has any mass:

    f(t) = mean over w in z ± sz min(z, 1 − z), and over t₀ in [tau, tau + stau], of g(t − t₀ | w)

where g is the first-passage density of `wiener`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvvb_core.arrays import Floats, Ints
from cvvb_core.families import wiener
from cvvb_core.families.first_passage import two_boundaries
from cvvb_core.families.wiener import Diffusion
from cvvb_core.families.wiener_window import chance_within
from cvvb_core.model.constructs import Construct, of_diffusion
from cvvb_core.model.family import (
    NON_DECISION,
    Cell,
    CompiledFamily,
    Conditions,
    Cost,
    Parameter,
    decision_time,
)
from cvvb_core.simd.control import enter
from cvvb_core.simd.functions import (
    absolute,
    exp,
    log,
    log_add_exp,
    maximum,
    minimum,
    polynomial,
    sqrt,
    where,
)
from cvvb_core.simd.quadrature import gauss_legendre, log_table_sum, only_where
from cvvb_core.simd.value import Scope, Value

# Gauss nodes for the start point and the non-decision time, by bits per lane, and for the rough
# versions. Tuned: the first against finer rules, and the second on the lexical and example data.
_NODES = {32: (6, 8), 64: (12, 20)}
_ROUGH_NODES = ((2, 4), (3, 5))
# These two are derived from the precision, by bits per lane.
# A range is cut where the integrand's normal factor has fallen by this much, as a squared z.
_CUT = {32: 18.0, 64: 40.0}
_EDGE = {32: 1e-6, 64: 1e-14}
# Measured: the `Cost` of a density and of a survival function, without `stau` and with it;
_NANOSECONDS = (8.0, 40.0), (32.0, 300.0)
# and the factor for `sz`, while fitting and while scoring.
_OVER_STARTS = 2.0, 6.0


@dataclass(frozen=True)
class DDM(CompiledFamily):
    """`z` is a share of `a`, and `sz` of the widest range of starts that fits around `z`.

    Non-decision time is uniform between `tau` and `tau + stau`.
    """

    name = "ddm"
    title = "the diffusion decision model (Ratcliff & McKoon, 2008)"
    reference = (
        "Ratcliff & McKoon (2008). The diffusion decision model: Theory and data for two-choice "
        "decision tasks. Neural Computation, 20."
    )
    meanings = {
        "a": "boundary separation",
        "v": "drift rate",
        "z": "start point",
        "s": "diffusion noise",
        "sv": "drift variability",
        "sz": "start-point variability",
        "stau": "non-decision time variability",
    }
    notes = {
        "a": "caution: the distance between the boundaries",
        "z": "start point, as a share of that distance",
        "v": "mean drift rate",
    }
    threshold, drift, bias = "a", "v", "z"
    sharp_edge = True
    max_responses = 2
    towards_correct = ("v",)

    parameters = (
        Parameter("a", scaled=True),
        Parameter("v", "identity", scaled=True, prior_sd=3),
        Parameter("z", "logit"),
        Parameter("sv", default=0.0, scaled=True, may_be_zero=True),
        Parameter("sz", "logit", default=0.0, may_be_zero=True, prior_mean=-1),
        Parameter("s", default=1.0, scaled=True, sets_scale=True),
        Parameter(NON_DECISION, may_be_zero=True, is_time=True),
        Parameter("stau", default=0.0, may_be_zero=True, prior_mean=-2, is_time=True),
    )

    def rough(self, constants: Mapping[str, float]) -> list["DDM"]:
        return [_RoughDDM(nodes) for nodes in _ROUGH_NODES if constants.get("sz") != 0]

    def has_shoulder(self, constants: Mapping[str, float]) -> bool:
        """The density turns abruptly at `tau + stau`."""
        return constants.get("stau") != 0

    def cost(self, constants: Mapping[str, float], responses: int, rough: bool) -> Cost:
        density, survival = _NANOSECONDS[self.has_shoulder(constants)]
        starts = 1 if constants.get("sz") == 0 else _OVER_STARTS[not rough]
        return Cost(starts * density, starts * survival, starts * survival)

    def _nodes(self, bits: int) -> tuple[int, int]:
        return _NODES[bits]

    def starts(self, rt: Floats) -> Sequence[Mapping[str, float]]:
        fast, typical = np.quantile(rt, [0.02, 0.5])
        tau = 0.7 * fast
        return [{"a": 2.5 * np.sqrt(typical - tau), "v": 1.0, "sv": 0.7, NON_DECISION: tau}]

    def constructs(self, given: Conditions) -> Mapping[str, Construct]:
        p = {name: values[:, 0] for name, values in given.values.items()}
        delay = p[NON_DECISION] + p["stau"] / 2
        return of_diffusion(p["v"] / p["s"], p["a"] / p["s"], p["z"], delay, given.correct)

    def log_density(self, cell: Cell, rt: Value) -> Value:
        process, time = _process(cell), decision_time(rt, cell.values[NON_DECISION][0])
        stau, sz = cell.values["stau"][0], cell.values["sz"][0]
        starts, times = self._nodes(rt.scope.bits)

        def from_start(process: Diffusion) -> Value:
            if stau.known == 0:
                return wiener.log_density(process, time)
            chance, trusted = chance_within(process, time, stau)

            def by_rule(scope: Scope) -> Value:
                latest, density = enter(scope, time), partial(wiener.log_density, process)
                earliest = _earliest(process, process.distance, latest)
                return _over_times(density, latest, stau, earliest, times)

            closed = log(where(trusted, chance / stau, 1))
            return closed + only_where(~trusted, by_rule)

        return _over_starts(from_start, process, sz, time, starts, one_sided=True)

    def log_survival(self, cell: Cell, rt: Value) -> Value:
        process, time = _process(cell), decision_time(rt, cell.values[NON_DECISION][0])
        stau, sz = cell.values["stau"][0], cell.values["sz"][0]
        starts, times = self._nodes(rt.scope.bits)

        def from_start(process: Diffusion) -> Value:
            if stau.known == 0:
                return wiener.log_survival(process, time)
            nearest = minimum(process.start, 1 - process.start) * process.separation
            earliest = _earliest(process, nearest, time)
            later = _over_times(partial(wiener.log_survival, process), time, stau, earliest, times)
            # The share of trials whose decisions are too young to have ended.
            young = 1 - time * (1 - earliest) / stau
            some = young > 0
            return where(some, log_add_exp(later, log(where(some, young, 1))), later)

        return _over_starts(from_start, process, sz, time, starts, one_sided=False)

    def simulate(self, rng: np.random.Generator, given: Conditions) -> tuple[Ints, Floats]:
        p = {name: values[:, 0] for name, values in given.values.items()}
        size, correct = len(p["a"]), given.correct
        upper = correct if given.accuracy_coded and correct is not None else np.ones(size, int)
        favoured = upper if correct is None else np.where(correct < 0, upper, correct)
        drift = rng.normal(np.where(favoured == upper, p["v"], -p["v"]), p["sv"]) / p["s"]
        start = p["z"] + p["sz"] * np.minimum(p["z"], 1 - p["z"]) * rng.uniform(-1, 1, size)
        separation = p["a"] / p["s"]
        rose, time = two_boundaries(rng, start * separation, (1 - start) * separation, drift)
        delay = p[NON_DECISION] + p["stau"] * rng.random(size)
        return np.where(rose, upper, 1 - upper), time + delay


@dataclass(frozen=True)
class _RoughDDM(DDM):
    nodes: tuple[int, int]

    def _nodes(self, bits: int) -> tuple[int, int]:
        return self.nodes


def _process(cell: Cell) -> Diffusion:
    """The diffusion as seen from the boundary of the cell's response."""
    a, v, z, sv, s = (cell.values[name][0] for name in ("a", "v", "z", "sv", "s"))
    # An omission has no boundary, and either serves.
    response = maximum(cell.response, 0)
    is_correct = response.equals(cell.correct)
    is_upper = is_correct if cell.accuracy_coded else response.equals(1)
    unknown = cell.correct < 0
    favoured = (is_upper & unknown) | (is_correct & ~unknown)
    edge = _EDGE[z.scope.bits]
    start = minimum(maximum(where(is_upper, 1 - z, z), edge), 1 - edge)
    return Diffusion(a / s, start, where(favoured, v, -v) / s, (sv / s) * (sv / s))


def _over_starts(
    log_term: Callable[[Diffusion], Value],
    process: Diffusion,
    sz: Value,
    time: Value,
    n_nodes: int,
    *,
    one_sided: bool,
) -> Value:
    """The log of a term's mean over start points.

    A term that is `one_sided` is the density at one boundary, which far starts cannot reach.
    """
    if sz.known == 0:
        return log_term(process)
    bits = time.scope.bits
    width = 2 * maximum(sz, _EDGE[bits]) * minimum(process.start, 1 - process.start)
    nearest, used = process.start - 0.5 * width, width
    if one_sided:
        gap = nearest * process.separation - maximum(process.drift, 0) * time
        short, room = maximum(gap, 0), _CUT[bits] * time * process.inflation(time)
        reach = short - gap + room / (sqrt(short * short + room) + short)
        used = minimum(width, reach / process.separation)

    def at(node: Value, log_weight: Value) -> Value:
        start = minimum(maximum(nearest + node * used, _EDGE[bits]), 1 - _EDGE[bits])
        return log_term(process._replace(start=start)) + log_weight

    nodes, weights = gauss_legendre(n_nodes)
    return log_table_sum(time.scope, at, nodes, np.log(weights).tolist()) + log(used / width)


def _earliest(process: Diffusion, distance: Value, time: Value) -> Value:
    """The share of `time` before which next to none of the paths that go this far have done so."""
    speed, spread = absolute(process.drift), distance * distance * process.drift_variance
    short = maximum(distance - speed * time, 0)
    squared = _CUT[time.scope.bits] + short * short / time / process.inflation(time)
    # Solves (distance − speed t)² = squared × t × inflation(t).
    product = distance * speed
    root = squared * sqrt(1 + 4 * (product + spread) / squared)
    share = 2 * distance * distance / time / (2 * product + squared + root)
    return minimum(maximum(share, _EDGE[time.scope.bits]), 1 - _EDGE[time.scope.bits])


def _over_times(
    log_term: Callable[[Value], Value], time: Value, stau: Value, earliest: Value, n_nodes: int
) -> Value:
    """The log of a term's integral over decision times from `time − stau` to `time`, over `stau`.

    The rule is in log time, in which the sudden rise of the density is smooth.
    """
    covered = minimum(stau / time, 1 - earliest)
    series = covered * polynomial(covered, [1 / k for k in range(1, 10)])
    span = where(covered < 0.02, series, -log(maximum(1 - stau / time, earliest)))

    def at(node: Value, log_weight: Value) -> Value:
        return log_term(time * exp(-node * span)) - node * span + log_weight

    nodes, weights = gauss_legendre(n_nodes)
    scope = earliest.scope
    return log_table_sum(scope, at, nodes, np.log(weights).tolist()) + log(span * time / stau)
