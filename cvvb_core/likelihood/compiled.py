"""Each subject's log-likelihood for many draws at once.

The terms that it sums are in `terms`. A compiled family gets a kernel and a table for each.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO, Floats, Ints
from cvvb_core.grouping import cached_on_first
from cvvb_core.likelihood.base import Calls, Likelihood
from cvvb_core.likelihood.cells import Cells
from cvvb_core.likelihood.kernel_builder import Kernel, Signature, Slot, compile_kernel
from cvvb_core.likelihood.kernel_call import run_kernels
from cvvb_core.likelihood.numpy_backend import ArrayLikelihood
from cvvb_core.likelihood.ordered import OrderedLikelihood
from cvvb_core.likelihood.pooling import pool
from cvvb_core.likelihood.taped import TapedLikelihood
from cvvb_core.likelihood.terms import Kind, kept_probability, observed, split_terms
from cvvb_core.likelihood.unrolled import Unrolled, unroll
from cvvb_core.model.design import Design
from cvvb_core.model.family import NON_DECISION, ArrayFamily, CompiledFamily, is_compiled
from cvvb_core.model.formula import ACCUMULATOR_FACTORS
from cvvb_core.model.predictor import every_accumulator
from cvvb_core.model.trials import Trials


def make_likelihood(
    design: Design, cells: Cells, *, precise: bool, floor: float = LOG_ZERO
) -> Likelihood:
    """`precise` is float64, otherwise float32 may be used; `floor` bounds a trial's log density."""
    family = design.model.family
    if design.dynamic and not isinstance(design, Unrolled):
        unrolled = unroll(design, cells.example)
        inner = make_likelihood(unrolled, cells, precise=precise, floor=floor)
        return TapedLikelihood(unrolled, inner)
    if family.is_ordered:
        return OrderedLikelihood(design, cast(ArrayFamily, family), cells, floor)
    if not is_compiled(family):
        return ArrayLikelihood(design, cast(ArrayFamily, family), cells, floor)
    return CompiledLikelihood(design, family, cells, 64 if precise else 32, floor)


def winner_first(trials: Trials, responses: Ints) -> Ints:
    """(row, accumulator) response codes, with each row's own response swapped to the front."""
    accumulators = every_accumulator(trials, responses)
    winner = np.maximum(responses, 0)
    accumulators[np.arange(len(responses)), winner] = 0
    accumulators[:, 0] = winner
    return accumulators


class CompiledLikelihood(Likelihood):
    def __init__(
        self, design: Design, family: CompiledFamily, cells: Cells, bits: int, floor: float
    ) -> None:
        self._subjects, self._rows = len(design.sums.levels), design.n_rows
        terms = split_terms(design, cells, floor)
        self._tables = [_Table(design, family, bits, *term) for term in terms]
        self._calls: dict[bool, Calls] = {}

    def calls(self, gradient: bool) -> Calls:
        if gradient not in self._calls:
            self._calls[gradient] = (
                np.array([[t.kernel(gradient).address, *t.integers, 0, 0] for t in self._tables]),
                np.array([t.reals for t in self._tables]),
            )
        return self._calls[gradient]

    def __call__(self, alpha: Floats, gradient: Floats | None = None) -> Floats:
        draws = alpha.shape[1]
        for array in (alpha,) if gradient is None else (alpha, gradient):
            # Machine code checks nothing itself.
            fits = array.shape == (self._rows, draws) and not draws % LANES
            if not (fits and array.dtype == np.float64 and array.flags.c_contiguous):
                raise ValueError(f"expected {self._rows} C-ordered rows of whole lanes of float64")
        value = np.zeros((self._subjects, draws))
        # A kernel without derivatives never touches its last argument.
        last = value if gradient is None else gradient
        run_kernels(self.calls(gradient is not None), alpha, value, last)
        return value


class _Table:
    """One kind of row, laid out for its kernel."""

    def __init__(
        self,
        design: Design,
        family: CompiledFamily,
        bits: int,
        kind: Kind,
        cells: Cells,
        floor: float,
    ) -> None:
        trials = design.trials
        withheld = kind != "response" and trials.withheld is not None
        slots, *layout = _layout(design, cells.example.astype(np.int64).tobytes(), withheld)
        offsets, rows, count = cells.offsets, cells.rt, cells.count
        if pooled := family.pooled(design.constants):
            layout, offsets, rows, count = pool(cells, layout, pooled)
        real = np.float32 if bits == 32 else np.float64
        runs = _run_offsets(slots, layout)
        self._arrays = [
            np.concatenate([runs, offsets], dtype=np.int64),
            *layout,
            *(np.ascontiguousarray(x, real) for x in (rows, count)),
        ]
        self.integers = (len(runs) - 1, *(x.ctypes.data for x in self._arrays))
        self.reals = (float(floor), float(design.lapse_max))
        self._kernels: dict[bool, Kernel] = {}
        self._signature = (
            family,
            kind,
            len(trials.response.levels),
            trials.accuracy_coded,
            withheld,
            bool(pooled),
            slots,
            tuple(design.constants.items()),
            kept_probability(observed(design)) if kind == "kept" else (),
            bits,
        )

    def kernel(self, gradient: bool) -> Kernel:
        if gradient not in self._kernels:
            self._kernels[gradient] = compile_kernel(Signature(*self._signature, gradient))
        return self._kernels[gradient]


def _run_offsets(slots: tuple[Slot, ...], layout: Sequence[np.ndarray]) -> Ints:
    """Where each run of cells begins, and the last one ends."""
    labels, index, weight = layout
    varying = np.flatnonzero([slot.varies for slot in slots for _ in range(slot.width)])
    starts = np.ones(len(labels) + 1, bool)
    if len(varying):
        # By their bits, so that empty values are equal.
        keys = [labels, *(np.delete(x, varying, axis=1) for x in (index, weight.view(np.int64)))]
        starts[1:-1] = np.any([(key[1:] != key[:-1]).any(axis=1) for key in keys], axis=0)
    return np.flatnonzero(starts)


@cached_on_first(4)
def _layout(
    design: Design, examples: bytes, withheld: bool
) -> tuple[tuple[Slot, ...], Ints, Ints, Floats]:
    """The slots, labels, indices and weights of cells. Condensing them changes none of these."""
    trials, rows = design.trials, np.frombuffer(examples, np.int64)
    responses = np.full(len(rows), trials.withheld) if withheld else trials.response.codes[rows]
    accumulators = winner_first(trials, responses)
    slots, indices, weights = [], [], []
    for name, predictor in design.predictors.items():
        if predictor.parameter in design.model.offered:  # Only the tape reads these.
            continue
        # Sharing tau saves work on every trial. Sharing others would save only per cell,
        # and multiply the kernels to compile.
        shared = not predictor.parameter.per_accumulator or (
            name == NON_DECISION and predictor.names.isdisjoint(ACCUMULATOR_FACTORS)
        )
        index, weight = design.table(name, rows, accumulators[:, :1] if shared else accumulators)
        _, copies, terms = index.shape
        varies = any(term.covariates or term.dynamic for term in predictor.terms)
        slots.append(Slot(name, predictor.parameter.link, copies, terms, varies))
        indices.append(index.reshape(len(rows), copies * terms))
        weights.append(weight.reshape(len(rows), copies * terms))
    family = cast(CompiledFamily, design.model.family)
    for name in family.columns:
        indices.append(np.zeros((len(rows), 1), np.int64))
        weights.append(family.data(trials, name)[rows, None])
    correct = np.full(len(rows), -1) if trials.correct is None else trials.correct[rows]
    labels = np.column_stack([design.sums.codes[rows], responses, correct])
    return (
        tuple(slots),
        np.ascontiguousarray(labels, np.int64),
        np.ascontiguousarray(np.hstack(indices), np.int64),
        np.ascontiguousarray(np.hstack(weights)),
    )
