"""A run's folder: what was asked, what is done, and the Zarr store that holds both.

Each finished task is one checksummed record in a journal, and the journal is compacted into
`results.zarr` when a run ends. Workers import only `records`, `journal` and `disk`.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cvvb.store.view import Run


def open_run(directory: str | os.PathLike[str]) -> Run:
    """A read-only view of a finished or unfinished run."""
    from cvvb.store.view import Run

    return Run(directory)
