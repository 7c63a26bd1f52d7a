"""Trials grouped into cells that share their parameters."""

from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats, Ints, Mask
from cvvb_core.grouping import changes
from cvvb_core.model.trials import TRIAL, Trials

# A trend with a rate changes most in this share of its span. Tuned on the lexical data.
_EARLY = 0.05


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell i is like trial `example[i]`, and has rows `offsets[i]:offsets[i + 1]`, fastest first.

    Cells of one `stratum` differ only in their `covariates`, which are (cell, column).
    """

    example: Ints
    offsets: Ints
    rt: Floats
    count: Floats
    stratum: Ints
    covariates: Floats

    def select(self, cells: Mask) -> "Cells":
        sizes = np.diff(self.offsets)
        rows = np.repeat(cells, sizes)
        return Cells(
            self.example[cells],
            np.append(0, np.cumsum(sizes[cells])),
            self.rt[rows],
            self.count[rows],
            self.stratum[cells],
            self.covariates[cells],
        )

    @property
    def owners(self) -> Ints:
        """The cell of each row."""
        return np.repeat(np.arange(len(self.example)), np.diff(self.offsets))

    def with_rows(self, owners: Ints, rt: Floats, count: Floats) -> "Cells":
        """These rows, in any order, in place of its own. Cells that get none are left out."""
        order, sizes = np.lexsort([rt, owners]), np.bincount(owners, minlength=len(self.example))
        used = sizes > 0
        return Cells(
            self.example[used],
            np.append(0, np.cumsum(sizes[used])),
            rt[order],
            count[order],
            self.stratum[used],
            self.covariates[used],
        )


def _as_felt(trials: Trials, name: str) -> Ints | Floats:
    """A column, on a scale on which parameters change about evenly."""
    trend = trials.trends.get(name)
    if trend is None or not trend.has_rate:
        return trials.column(name)
    return np.log(trials.column(name) + _EARLY * trend.span)


def group_cells(trials: Trials, columns: tuple[str, ...], rows: Ints) -> Cells:
    """Some rows by subject, columns and response. Equal times in a cell share a row."""
    values = [_as_felt(trials, name) for name in columns if name != TRIAL]
    numeric = [x for x in values if x.dtype.kind == "f"]
    keys = [trials.subject.codes, *(x for x in values if x.dtype.kind != "f")]
    # A family's own column may be empty, as the stop delay is on go trials.
    keys += [empty for x in numeric if (empty := np.isnan(x)).any()]
    numeric = [np.where(np.isnan(x), 0.0, x) for x in numeric]
    keys += [trials.response.codes, *([] if trials.correct is None else [trials.correct])]
    # Last, so that cells which differ in nothing else lie together, and share a kernel's work.
    keys += [trials.column(TRIAL)] if TRIAL in columns else []
    rt = np.nan_to_num(trials.rt)
    order = rows[np.lexsort([key[rows] for key in [*keys, *numeric, rt][::-1]])]
    new_stratum = changes(keys, order)
    new_cell = new_stratum | changes(numeric, order)
    distinct = np.flatnonzero(new_cell | changes([rt], order))
    example = order[new_cell]
    return Cells(
        example,
        np.append(np.flatnonzero(new_cell[distinct]), len(distinct)),
        rt[order[distinct]],
        np.diff(distinct, append=len(order)).astype(float),
        np.cumsum(new_stratum[new_cell]) - 1,
        np.array([x[example] for x in numeric], dtype=float).reshape(len(numeric), len(example)).T,
    )
