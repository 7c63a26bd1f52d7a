"""The data beside data simulated from a fitted model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvvb.fitted.parameters import Estimates
from cvvb_core.arrays import Floats, Ints, Mask
from cvvb_core.model.design import Design
from cvvb_core.model.simulate import simulate_each
from cvvb_core.model.trials import NO_RESPONSE, Factor, Trials
from cvvb_core.seeds import stream

QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
# Fewer responses than this give quantiles too noisy to judge by.
MIN_RESPONSES = 20
_MAX_CONDITIONS = 16
_TICK = 0.001
# Chosen: the range of simulated data sets, and their trials in all. With 100 sets, a gap of three
# sds is itself uncertain by 0.2 sds, and the verdict can turn on the seed.
_REPLICATES, _SIMULATED_TRIALS = (20, 400), 1_200_000


@dataclass(frozen=True)
class Compared:
    """A statistic of the data, with its mean and standard deviation over simulated data sets."""

    observed: Floats
    predicted: Floats
    sd: Floats


@dataclass(frozen=True)
class Check:
    """`shares` is (group, outcome), `quantiles` (group, outcome, quantile); NaN where too few.

    `speeds` are the quantiles' reciprocals, which are nearer to normal, and so better to test.
    """

    counts: Ints
    shares: Compared
    quantiles: Compared
    speeds: Compared


@dataclass(frozen=True)
class Predictive:
    """`outcome` and `rt` are (data set, trial). The first data set is the real one."""

    trials: Trials
    timed: bool
    factors: tuple[str, ...]
    condition: Factor
    outcomes: tuple[str, ...]
    outcome: Ints
    rt: Floats

    @property
    def replicates(self) -> int:
        return len(self.rt) - 1

    @cached_property
    def followed(self) -> tuple[str, Mask]:
        """The one outcome whose share is followed, and the (data set, trial) that had it."""
        trials = self.trials
        if trials.correct is not None:
            return "correct", self.outcome == (0 if trials.withheld is None else trials.correct)
        # The second of two responses is a diffusion's upper one, and so often the better.
        code = int(len(trials.response.levels) == 2)
        return self.outcomes[code], self.outcome == code

    @cached_property
    def by_condition(self) -> Check:
        return self.check(self.condition.codes, len(self.condition.levels))

    @cached_property
    def by_subject(self) -> Check:
        """Groups are subjects by conditions, with conditions varying fastest."""
        size = len(self.condition.levels)
        groups = self.trials.subject.codes.astype(np.int64) * size + self.condition.codes
        return self.check(groups, self.trials.n_subjects * size)

    def of_subject(self, subject: int) -> Predictive:
        rows = self.trials.subject.codes == subject
        present, codes = np.unique(self.condition.codes[rows], return_inverse=True)
        condition = Factor(tuple(self.condition.levels[code] for code in present), codes)
        parts = (self.outcomes, self.outcome[:, rows], self.rt[:, rows])
        return Predictive(self.trials.take(rows), self.timed, self.factors, condition, *parts)

    def check(self, groups: Ints, size: int) -> Check:
        shape = (len(self.rt), size, len(self.outcomes))
        cells = groups * shape[2] + self.outcome
        counts = np.array([np.bincount(row, minlength=size * shape[2]) for row in cells])
        quantiles = np.full((*counts.shape, len(QUANTILES)), np.nan)
        for i in range(len(cells)) if self.timed else ():
            quantiles[i] = cell_quantiles(self.rt[i], cells[i], counts[i])
        quantiles[:, counts[0] < MIN_RESPONSES] = np.nan
        counts, quantiles = counts.reshape(shape), quantiles.reshape(*shape, -1)
        totals = counts[0].sum(axis=1, keepdims=True)
        totals = np.where(totals > 0, totals, np.nan)
        # A spread finer than the data's own grain would make any difference look significant.
        return Check(
            counts[0],
            compare(counts / totals, 1 / totals),
            compare(quantiles, np.array(_TICK)),
            compare(1 / quantiles, _TICK / quantiles[0] ** 2),
        )

    def densities(self, groups: Ints, size: int, bins: int) -> tuple[Floats, Compared]:
        """Bin edges, and (group, outcome, bin) histograms whose areas are the outcomes' shares."""
        edges = _edges(self.rt[0], bins)
        bins = len(edges) - 1
        shape = (size, len(self.outcomes), bins)
        totals = np.maximum(np.bincount(groups, minlength=size), 1)[:, None, None]
        heights = []
        for outcome, rt in zip(self.outcome, self.rt, strict=True):
            place = np.floor((rt - edges[0]) / (edges[1] - edges[0]))
            shown = (place >= 0) & (place < bins)
            cells = (groups * shape[1] + outcome)[shown] * bins + place[shown].astype(int)
            heights.append(np.bincount(cells, minlength=np.prod(shape)).reshape(shape) / totals)
        return edges, compare(np.array(heights) / (edges[1] - edges[0]), np.array(0.0))


def predict(estimates: Estimates, seed: int, most: int = _REPLICATES[1]) -> Predictive:
    """The same subjects do the same trials again, once for each of some posterior draws."""
    design, trials = estimates.design, estimates.design.trials
    rng = stream(seed, design.model.key, "predictive")
    replicates = int(np.clip(_SIMULATED_TRIALS // len(trials), _REPLICATES[0], most))
    draws = np.arange(replicates) * len(estimates.alpha) // replicates
    sets = [trials, *simulate_each(design.model, trials, estimates.alpha[draws], rng)]
    response = np.array([one.outcome for one in sets])
    outcomes, outcome = trials.response.levels, response
    if trials.correct is not None and trials.withheld is None:
        outcomes, outcome = ("correct", "error"), (response != trials.correct).astype(np.int64)
    if (response == NO_RESPONSE).any():
        outcome = np.where(response == NO_RESPONSE, len(outcomes), outcome)
        outcomes = (*outcomes, "no response")
    rt = np.array([one.rt for one in sets])
    return Predictive(
        trials, design.model.family.timed, *_conditions(design), outcomes, outcome, rt
    )


def _conditions(design: Design) -> tuple[tuple[str, ...], Factor]:
    """The cells of as many factors as can be shown, beginning with the model's own.

    Factors that the model ignores are wanted too, since that is where it is likeliest to miss.
    """
    trials = design.trials
    used = {name for formula in design.model.formulas.values() for name in formula.names}

    def cells(names: list[str]) -> Ints:
        codes = np.zeros(len(trials), dtype=np.int64)
        for factor in (trials.factors[name] for name in names):
            codes = np.unique(codes * len(factor.levels) + factor.codes, return_inverse=True)[1]
        return codes

    chosen: list[str] = []
    # A simulated subject has its own history, so a lagged response makes other cells in each set.
    fixed = [name for name in trials.factors if name not in trials.from_outcomes]
    for name in sorted(fixed, key=lambda name: name not in used):
        if cells([*chosen, name]).max() < _MAX_CONDITIONS:
            chosen.append(name)
    for name in list(chosen):
        others = [other for other in chosen if other != name]
        if cells(others).max() == cells(chosen).max():
            chosen = others
    codes, factors = cells(chosen), [trials.factors[name] for name in chosen]
    labels = [
        ", ".join(factor.levels[factor.codes[row]] for factor in factors) or "all trials"
        for row in np.unique(codes, return_index=True)[1]
    ]
    return tuple(chosen), Factor(tuple(labels), codes)


def cell_quantiles(rt: Floats, cells: Ints, counts: Ints) -> Floats:
    """Every cell's quantiles from one sort, interpolated as NumPy does."""
    order = np.argsort(rt)
    narrow = cells[order].astype(np.min_scalar_type(len(counts)))
    times = rt[order[np.argsort(narrow, kind="stable")]]
    first, filled = (np.cumsum(counts) - counts)[:, None], counts > 0
    place = (first + (counts[:, None] - 1) * np.array(QUANTILES))[filled]
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
    found = np.full((len(counts), len(QUANTILES)), np.nan)
    found[filled] = times[below] + (place - below) * (times[above] - times[below])
    return found


def compare(values: Floats, least_sd: Floats) -> Compared:
    """A statistic that most simulated data sets lack gets no prediction."""
    known = np.isfinite(values[1:])
    count = np.where(known.mean(axis=0) > 0.5, known.sum(axis=0), np.nan)
    mean = np.nansum(values[1:], axis=0) / count
    sd = np.sqrt(np.nansum((values[1:] - mean) ** 2, axis=0) / (count - 1))
    return Compared(values[0], mean, np.maximum(sd, least_sd))


def _edges(rt: Floats, bins: int) -> Floats:
    """Bins that each hold equally many of the clock's ticks, so that rounding makes no comb."""
    fastest, slowest = np.nanquantile(rt, [0.0, 0.99])
    steps = np.diff(np.unique(rt[rt <= slowest]))
    tick = float(np.median(steps)) if len(steps) else 0.01
    width = tick * max(round((slowest - 0.8 * fastest) / bins / tick), 1)
    start = fastest - tick / 2 - width * np.floor(0.2 * fastest / width)
    return np.arange(start, slowest + 2 * width, width)
