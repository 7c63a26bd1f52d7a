"""What `submit` leaves for the driver's jobs: the run as it was asked for at that moment."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cvvb.errors import InputError
from cvvb_cluster.slurm.folder import RunFolder, await_file, read_private, write_private

if TYPE_CHECKING:
    from cvvb.study import Study
    from cvvb_cluster.slurm.profile import Profile


@dataclass(frozen=True)
class Submission:
    """Private to the user, outside the store, and removed when the run ends."""

    study: Study
    profile: Profile
    stage: str
    dashboard: str | None
    script: str
    """The driver's job script, with which each job queues the next."""
    records: int = -1
    """The results there were when the latest job began."""
    fruitless_jobs: int = 0

    def save(self, folder: RunFolder) -> None:
        # By value, since a user's own family may exist only in their script or notebook.
        import cloudpickle

        write_private(_path(folder), cloudpickle.dumps(self))


def load(folder: RunFolder, *, wait: bool = False) -> Submission | None:
    """None once the run has been cancelled, or has ended. `wait` allows for a shared disk."""
    if wait:
        await_file(_path(folder))
    try:
        return pickle.loads(read_private(_path(folder)))
    except FileNotFoundError:
        return None
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"this job's Python is not as it was when the run was submitted ({error}). Submit it "
            "again; finished work is kept."
        ) from None


def exists(folder: RunFolder) -> bool:
    return _path(folder).exists()


def withdraw(folder: RunFolder) -> None:
    _path(folder).unlink(missing_ok=True)


def _path(folder: RunFolder) -> Path:
    return folder.private / "submission.pickle"
