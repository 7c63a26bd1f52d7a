"""Trials grouped into cells that share their parameters, and condensed to few weighted rows."""

from dataclasses import dataclass, replace

import numpy as np

from cvvb_core.arrays import Floats, Ints, Mask
from cvvb_core.grouping import cached_on_first, changes
from cvvb_core.model.trials import Trials

# The fastest responses of a cell decide tau, so they are never merged with others.
_KEPT_EXACT = 2


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell i is like trial `example[i]`, and has rows `offsets[i]:starts[i + 1]`, fastest first."""

    example: Ints
    offsets: Ints
    rt: Floats
    count: Floats

    def select(self, cells: Mask) -> "Cells":
        sizes = np.diff(self.offsets)
        rows = np.repeat(cells, sizes)
        offsets = np.append(0, np.cumsum(sizes[cells]))
        return Cells(self.example[cells], offsets, self.rt[rows], self.count[rows])


def group_cells(trials: Trials, columns: tuple[str, ...], rows: Ints) -> Cells:
    """Some rows by subject, columns and response. Equal times in a cell share a row."""
    keys = [trials.subject.codes, *(trials.column(name) for name in columns), trials.response.codes]
    if trials.correct is not None:
        keys.append(trials.correct)
    rt = np.nan_to_num(trials.rt)
    order = rows[np.lexsort([key[rows] for key in [rt, *keys[::-1]]])]
    new_cell = changes(keys, order)
    distinct = np.flatnonzero(new_cell | changes([rt], order))
    offsets = np.append(np.flatnonzero(new_cell[distinct]), len(distinct))
    count = np.diff(distinct, append=len(order)).astype(float)
    return Cells(order[new_cell], offsets, rt[order[distinct]], count)


@cached_on_first(8)
def compress_by_quadrature(cells: Cells, nodes: int) -> Cells:
    """Replace each large cell's times by the Gauss rule of their own distribution.

    The rule sums any polynomial of degree below 2 × `nodes` exactly as the trials would. Log
    densities are very nearly such polynomials in the log of the time since just before the
    cell's fastest response, whatever the parameters. The rule comes from the Lanczos recurrence
    (Golub and Welsch, 1969, Mathematics of Computation 23), run for all cells at once.
    """
    sizes = np.diff(cells.offsets)
    large = sizes > nodes + _KEPT_EXACT
    if not large.any():
        return replace(cells)  # A cached result must not keep its own key alive.
    cell = np.repeat(np.arange(len(sizes)), sizes)
    merged = large[cell] & (np.arange(len(cell)) >= cells.offsets[cell] + _KEPT_EXACT)
    lengths = sizes[large] - _KEPT_EXACT
    firsts = np.cumsum(lengths) - lengths
    origin = 0.9 * cells.rt[cells.offsets[:-1][large]]
    x = np.log(cells.rt[merged] - np.repeat(origin, lengths))
    totals = np.add.reduceat(cells.count[merged], firsts)

    jacobi = np.zeros((len(lengths), nodes, nodes))
    current = np.sqrt(cells.count[merged] / np.repeat(totals, lengths))
    behind = np.zeros_like(current)
    for k in range(nodes):
        ahead = x * current - behind
        jacobi[:, k, k] = np.add.reduceat(ahead * current, firsts)
        if k + 1 < nodes:
            ahead -= np.repeat(jacobi[:, k, k], lengths) * current
            jacobi[:, k + 1, k] = np.sqrt(np.add.reduceat(ahead * ahead, firsts))
            norm = np.repeat(np.maximum(jacobi[:, k + 1, k], 1e-300), lengths)
            behind, current = norm * current, ahead / norm
    points, vectors = np.linalg.eigh(jacobi)
    points = points.clip(x[firsts, None], x[firsts + lengths - 1, None])

    owner = np.append(cell[~merged], np.repeat(np.flatnonzero(large), nodes))
    order = np.argsort(owner, kind="stable")
    return replace(
        cells,
        offsets=np.append(0, np.cumsum(np.bincount(owner))),
        rt=np.append(cells.rt[~merged], origin[:, None] + np.exp(points))[order],
        count=np.append(cells.count[~merged], totals[:, None] * vectors[:, 0] ** 2)[order],
    )
