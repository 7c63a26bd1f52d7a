"""From stored records back to the core's objects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvvb.store.records import SCORES, Record

if TYPE_CHECKING:
    from cvvb_core.evidence import Pilot


def state_of(fold: Record) -> dict[str, np.ndarray]:
    return {name: _widened(array) for name, array in fold.arrays.items() if name != SCORES}


def pilot_of(record: Record) -> Pilot:
    from cvvb_core.evidence import Pilot

    arrays = {name: _widened(array) for name, array in record.arrays.items()}
    return Pilot(record.values["method"], record.values["elbo"], record.values["note"], arrays)


def _widened(array: np.ndarray) -> np.ndarray:
    """Always a fresh copy, so that a stored array behaves as one that came over the network."""
    return np.array(array, dtype=np.float64, order="C")
