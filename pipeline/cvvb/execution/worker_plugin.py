"""What runs on a Dask worker."""

from __future__ import annotations

import logging
import threading
from typing import Any

from distributed import Worker, WorkerPlugin, get_worker

from cvvb.execution.tasks import Job, Task
from cvvb.store.records import Record
from cvvb_core.errors import FitError, ModelError

logger = logging.getLogger(__name__)


class JobHolder(WorkerPlugin):
    """Gives the job to every worker once, also to those that join later.

    Scattered data would be lost with the last worker that held it.
    """

    def __init__(self, job: Job) -> None:
        self.job = job

    def setup(self, worker: Worker) -> None:
        self._local = threading.local()

    def split(self, dataset: int) -> Any:
        """A Split caches prepared tables, so each thread keeps its latest."""
        if getattr(self._local, "dataset", None) != dataset:
            self._local.split = self.job.split(dataset)
            self._local.dataset = dataset
        return self._local.split


def perform(holder_name: str, task: Task, keep: bool, before: Record | None) -> Record | None:
    """Leave the step's record in the journal, and return it if later steps need it."""
    holder = get_worker().plugins[holder_name]
    assert isinstance(holder, JobHolder)
    # Dask repeats a finished task when the worker that held its result is lost.
    record = holder.job.journal.read(task.key)
    if record is None or not record.settled:
        record = _attempt(holder, task, before)
        holder.job.journal.write(record)
    return record if keep else None


def _attempt(holder: JobHolder, task: Task, before: Record | None) -> Record:
    label = holder.job.models[task.model].name
    if before is not None and not before.settled:
        # Starting cold instead would make the result depend on an accident.
        return Record.failed(task.key, label, before.failure, retry=True)
    try:
        return holder.job.compute(task, before, lambda: holder.split(task.dataset))
    except FitError as error:
        return Record.failed(task.key, label, str(error), retry=False)
    except ModelError as error:
        # A user's family may fail for a reason outside its code, such as a missing package.
        return Record.failed(task.key, label, str(error), retry=True)
    except Exception as error:
        logger.exception("%s failed unexpectedly", label)
        reason = f"{type(error).__name__}: {error} (the workers' log has the traceback)"
        return Record.failed(task.key, label, reason, retry=True)
