"""The scheduler's view of its workers, for the threads that look after them."""

from typing import Any

from distributed import Scheduler, SchedulerPlugin
from distributed.scheduler import WorkerState

from cvvb_cluster.errors import ClusterError

# Enough for Dask to give up on two tasks that each crash their worker.
FRUITLESS_DEATHS_ALLOWED = 24


class WorkerTracker(SchedulerPlugin):
    """Who has joined, and whether workers are dying without getting anything done."""

    def __init__(self) -> None:
        self.joined: set[str] = set()
        self.present: dict[str, WorkerState] = {}
        self._most_present = 0
        self._fruitless_deaths = 0

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.present[worker] = state = scheduler.workers[worker]
        self.joined.add(str(state.name))
        self._most_present = max(self._most_present, len(self.present))

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self.present.pop(worker, None)
        self._fruitless_deaths += 1

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if start == "processing" and finish == "memory":
            self._fruitless_deaths = 0

    def busy(self) -> list[str]:
        """The names of the workers that have a task."""
        return [str(state.name) for state in self.present.copy().values() if state.processing]

    def heartbeats(self) -> dict[str, float]:
        """When each worker, by name, was last heard."""
        return {str(state.name): state.last_seen for state in self.present.copy().values()}

    def check(self) -> None:
        if self._fruitless_deaths > FRUITLESS_DEATHS_ALLOWED + self._most_present:
            raise ClusterError(
                f"{self._fruitless_deaths} workers in a row died without finishing a task."
            )
