"""A running cluster, as the pipeline sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Connection:
    """A running cluster.

    `want(n)` says how many tasks remain, so that the number of jobs can follow.
    `check()` is cheap, and raises ClusterError once waiting has become pointless.
    """

    client: Client
    dashboard: str | None
    want: Callable[[int], None]
    check: Callable[[], None]
