"""Each trial's block, and its place in time."""

import numpy as np

from cvvb.reading.labels import Labels
from cvvb.reading.schema import DataKeys
from cvvb.reading.selection import Selection
from cvvb.reading.text import as_number
from cvvb_core.arrays import Floats, Ints
from cvvb_core.grouping import changes


def read_order(selection: Selection, data: DataKeys, subjects: Labels) -> tuple[Ints | None, Ints]:
    """The block, if the study names it, and the position within its subject, of every row."""
    rows = np.arange(len(selection.table))
    blocks = [_sort_key(selection, name, "data.block") for name in data.block]
    keys = [subjects.codes, *(_sort_key(selection, name, "data.trial") for name in data.trial)]
    block = None
    if blocks:
        order, block = np.lexsort(blocks[::-1]), np.empty_like(rows)
        block[order] = np.cumsum(changes(blocks, order)) - 1
        kept = rows[selection.kept]
        ordered = kept[np.lexsort([key[kept] for key in keys[::-1]])]
        if data.trial and not changes(keys, ordered).all():
            keys.insert(1, block)  # The count starts again in each block.
    order, position = np.lexsort(keys[::-1]), np.empty_like(rows)
    first = np.maximum.accumulate(np.where(changes([subjects.codes], order), rows, 0))
    position[order] = rows - first
    return block, position


def _sort_key(selection: Selection, name: str, key: str) -> Floats:
    labels = selection.labels(name, key)
    if (empty := labels.find("")) is not None:
        selection.require(labels.name, labels.among([empty]))
    numbers = np.array([as_number(level) for level in labels.levels], dtype=float)[labels.codes]
    return labels.codes.astype(float) if np.isnan(numbers[selection.kept]).any() else numbers
