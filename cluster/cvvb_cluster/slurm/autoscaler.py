"""Keeps as many worker jobs in the queue as the remaining work can use.

Dask's adaptive scaling knows a job only by its workers, so it misses one that dies before
joining or can never start. This watches the queue itself.
"""

import math
import time
from collections.abc import Callable
from pathlib import Path

from cvvb_cluster.errors import ClusterError, SettingsError
from cvvb_cluster.logs import last_words
from cvvb_cluster.slurm import commands
from cvvb_cluster.slurm.commands import Job
from cvvb_cluster.slurm.scripts import worker_log
from cvvb_cluster.worker_tracker import WorkerTracker

# Seconds. Polling slows down while nothing changes, to spare the controller.
FASTEST_POLL, SLOWEST_POLL = 1.0, 20.0
SURPLUS_GRACE = 60  # The next stage may want the jobs again, and queueing is slow.
PAUSE_AFTER_TROUBLE = 15
OUTAGE_ALLOWED = 1800
SLOW_START = 60
SUBMISSIONS_PER_ROUND = 20
# Jobs in a row that may die at start-up, before and after a worker has shown the profile sound.
FAILED_STARTS_AT_FIRST, FAILED_STARTS_LATER = 2, 8

_NOT_OUR_FAULT = {"CANCELLED", "PREEMPTED", "NODE_FAIL"}


class Autoscaler:
    """`tend` runs in one thread; `want` may be called from another."""

    def __init__(
        self,
        script: str,
        logs: Path,
        max_jobs: int,
        workers_per_job: int,
        roster: WorkerTracker,
        notify: Callable[[str], None],
    ) -> None:
        self._script, self._logs = script, logs
        self._max_jobs, self._workers_per_job = max_jobs, workers_per_job
        self._roster, self._notify = roster, notify
        self.submitted: list[str] = []
        self._live: dict[str, Job] = {}
        self._starting_since: dict[str, float] = {}
        self._wanted = 1
        self._failed_starts = self._joined_before = 0
        self._last_failure = self._last_notice = ""
        self._interval = FASTEST_POLL
        self._seen: object = None
        self._last_poll = self._paused_until = 0.0
        self._last_answer = self._last_needed = time.monotonic()

    def want(self, tasks_remaining: int) -> None:
        self._wanted = min(self._max_jobs, math.ceil(tasks_remaining / self._workers_per_job))

    def submit(self) -> None:
        job = commands.submit(self._script)
        self.submitted.append(job)
        self._live[job] = Job(job, "PENDING")

    def tend(self) -> None:
        now = time.monotonic()
        if (seen := (self._wanted, len(self._roster.present), len(self.submitted))) != self._seen:
            self._seen, self._interval = seen, FASTEST_POLL
        if now < self._last_poll + self._interval:
            return
        self._last_poll, self._interval = now, min(1.4 * self._interval, SLOWEST_POLL)
        try:
            self._observe({job.id: job for job in commands.queue()})
            self._resize(now)
            self._last_answer = now
        except ClusterError as error:
            # A busy controller or a full quota passes, and the workers we have are unaffected.
            lasting = isinstance(error, SettingsError) or now > self._last_answer + OUTAGE_ALLOWED
            if lasting and not self._live:
                raise
            self._paused_until = now + PAUSE_AFTER_TROUBLE
            self._say(f"{error}\nTrying again shortly.")
            return
        self._give_up_if_hopeless(now)
        self._explain_waiting()

    def _observe(self, queue: dict[str, Job]) -> None:
        joined = {name.partition("-")[0] for name in self._roster.joined.copy()}
        if len(joined) > self._joined_before:
            self._joined_before, self._failed_starts, self._paused_until = len(joined), 0, 0.0
        for number in list(self._live):
            job = queue.get(number)
            if job and not job.ended:
                self._live[number] = job
                if job.state == "RUNNING" and number not in joined:
                    self._mention_if_slow(job)
                continue
            del self._live[number]
            state = job.state if job else "no longer known to SLURM"
            if number not in joined and state not in _NOT_OUR_FAULT:
                self._note_failed_start(number, f"{state} on {job.node}" if job else state)
            elif state != "COMPLETED":
                self._notify(f"Worker job {number} ended ({state}); its work goes to others.")

    def _mention_if_slow(self, job: Job) -> None:
        now = time.monotonic()
        if now > self._starting_since.setdefault(job.id, now) + SLOW_START:
            self._starting_since[job.id] = math.inf
            log = worker_log(self._logs, job.id)
            self._notify(f"Job {job.id} runs on {job.node}, but no worker has joined. See {log}.")

    def _note_failed_start(self, number: str, state: str) -> None:
        words = self.last_words(number) or "    (nothing; do the nodes share this file system?)"
        log = worker_log(self._logs, number)
        self._last_failure = f"Job {number} ended ({state}). {log} says:\n{words}"
        self._failed_starts += 1
        if self._failed_starts >= FAILED_STARTS_AT_FIRST:
            self._paused_until = time.monotonic() + PAUSE_AFTER_TROUBLE
        if self._roster.joined:
            self._notify(f"A worker died at start-up. {self._last_failure}")

    def last_words(self, job: str) -> str:
        return last_words(worker_log(self._logs, job))

    def _resize(self, now: float) -> None:
        surplus = len(self._live) - self._wanted
        if surplus <= 0:
            self._last_needed = now
            if now >= self._paused_until and not self._failing():
                for _ in range(min(-surplus, SUBMISSIONS_PER_ROUND)):
                    self.submit()
        elif now > self._last_needed + SURPLUS_GRACE:
            busy = {name.partition("-")[0] for name in self._roster.busy()}
            idle = [job for job in self._live.values() if job.id not in busy]
            idle.sort(key=lambda job: job.state != "PENDING")
            numbers = [job.id for job in idle[:surplus]]
            commands.cancel(numbers)
            for number in numbers:
                del self._live[number]

    def _failing(self) -> bool:
        allowed = FAILED_STARTS_LATER if self._roster.joined else FAILED_STARTS_AT_FIRST
        return self._failed_starts >= allowed and not self._roster.present

    def _give_up_if_hopeless(self, now: float) -> None:
        if self._roster.present:
            return
        for job in self._live.values():
            job.require_startable()
        # One broken node fails faster than sound ones start, so give those their chance.
        starting = any(job.state == "RUNNING" for job in self._live.values())
        if self._failing() and (not starting or now >= self._paused_until):
            raise ClusterError(f"Workers keep dying at start-up. {self._last_failure}")

    def _explain_waiting(self) -> None:
        reasons = {job.reason for job in self._live.values() if job.state == "PENDING"} - {"None"}
        if reasons:
            self._say(f"Worker jobs are pending. SLURM's reason: {'; '.join(sorted(reasons))}.")

    def _say(self, notice: str) -> None:
        if notice != self._last_notice:
            self._last_notice = notice
            self._notify(notice)
