"""A driver's worker jobs, kept true to a queue whose every answer may be lost or wrong."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from cvvb_cluster.errors import ClusterError, UnavailableError
from cvvb_cluster.slurm import commands
from cvvb_cluster.slurm.commands import Job
from cvvb_cluster.slurm.folder import DRIVER, WORKER, RunFolder

UNKNOWN = "no longer known to SLURM"


class WorkerJobs:
    """`in_doubt` says that the queue may hold jobs that `live` lacks, so look before submitting."""

    def __init__(self, folder: RunFolder, name: str, script: str) -> None:
        self.folder, self.name, self._script = folder, name, script
        self.submitted: list[str] = []
        self.live: dict[str, Job] = {}
        self.in_doubt = False
        self._missing: set[str] = set()
        self._dismissed: set[str] = set()
        self._drivers: list[Job] = []

    def submit(self) -> None:
        self.in_doubt = True
        job = self.folder.submit(self._script)
        self.submitted.append(job.id)
        self.live[job.id] = replace(job, name=self.name)
        self.in_doubt = False

    def dismiss(self, jobs: Iterable[Job]) -> None:
        """Cancel jobs. If that fails, each later look tries again."""
        jobs = list(jobs)
        for job in jobs:
            self._dismissed.add(job.id)
            self.live.pop(job.id, None)
        with suppress(UnavailableError):
            commands.cancel(jobs)

    def look(self) -> list[Job]:
        """Catch up with the queue, and return the jobs that have ended since the last look."""
        queue = self.folder.queue()
        self._drivers = [job for job in queue if self.folder.role(job) == DRIVER and not job.ended]
        workers = [job for job in queue if self.folder.role(job) == WORKER]
        own = {j.id: j for j in workers if j.name == self.name and j.id not in self._dismissed}
        # Those of an earlier driver, and those that a failed scancel left.
        strays = [job for job in workers if job.id not in own and not job.ended]
        self.dismiss(job for job in strays if job.state != "COMPLETING")

        new = [number for number in own if number not in self.submitted]
        self.submitted += new
        self.live |= {
            n: job for n, job in own.items() if n in self.live or n in new or not job.ended
        }
        # One answer may leave a job out by mistake.
        missing = self.live.keys() - own.keys()
        self.live |= {n: replace(self.live[n], state=UNKNOWN) for n in missing & self._missing}
        self._missing, self.in_doubt = missing, False
        ended = [job for job in self.live.values() if job.ended or job.state == UNKNOWN]
        for job in ended:
            del self.live[job.id]
        return ended

    def make_room(self) -> bool:
        """Cancel the jobs that wait to succeed this driver, if it is a job itself and has any."""
        waiting = [job for job in self._drivers if job.state == "PENDING"]
        if not waiting or os.environ.get("SLURM_JOB_ID") not in {job.id for job in self._drivers}:
            return False
        try:
            commands.cancel(waiting)
        except ClusterError:
            return False
        return True
