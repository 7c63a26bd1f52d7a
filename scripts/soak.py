"""Kill a run's driver or workers at seeded random moments, and compare with an undisturbed run.

    .venv/bin/python scripts/soak.py
    scripts/with-slurm .venv/bin/python scripts/soak.py --cluster PROFILE.toml

Half of the kills fall in screening and half in the evidence stage. A moment is a number of
finished tasks plus a short delay, so that kills also hit start-up and the final compaction.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import xarray as xr

from cvvb.store.folder import Folder
from cvvb.store.records import FOLD, Key
from cvvb_cluster.slurm.folder import WORKER, RunFolder

EXAMPLE = Path(__file__).resolve().parents[1] / "data" / "example.toml"
SECONDS_WITHOUT_PROGRESS = 300


class Kill(NamedTuple):
    after_tasks: int
    delay: float
    victim: str


class Subject:
    """A run that is restarted whenever its driver has been killed."""

    def __init__(self, options: argparse.Namespace, out: Path, *, cluster: Path | None) -> None:
        self.folder, self.cluster, self.log = Folder(out), cluster, out.with_suffix(".log")
        self.command = [sys.executable, "-m", "cvvb", "run", options.study, "--out", out]
        self.command += ["--cluster", cluster] if cluster else ["--workers", str(options.workers)]
        self.start()

    def start(self) -> None:
        with self.log.open("a") as log:
            self.driver = subprocess.Popen(self.command, stdout=log, stderr=log)

    def finished_tasks(self) -> set[Key]:
        return set(self.folder.journal.keys())

    def wait_for(self, tasks: int) -> None:
        deadline = time.monotonic() + SECONDS_WITHOUT_PROGRESS
        while len(self.finished_tasks()) < tasks and self.driver.poll() is None:
            if time.monotonic() > deadline:
                self.fail("The run hangs.")
            time.sleep(0.01)

    def kill_driver(self) -> None:
        if self.driver.poll() is not None:
            self.fail(f"The run ended, with status {self.driver.returncode}, before its last kill.")
        self.driver.kill()
        self.driver.wait()
        self.start()

    def kill_worker(self, chooser: random.Random, last_task: int) -> bool:
        """Waits for a worker that has joined: one that dies sooner means a broken set-up.

        Gives up once `last_task` tasks are done, since there may be no worker after that.
        """
        deadline = time.monotonic() + SECONDS_WITHOUT_PROGRESS
        while len(self.finished_tasks()) < last_task:
            if workers := self._joined_workers():
                with suppress(psutil.NoSuchProcess):
                    chooser.choice(workers).kill()
                return True
            if self.driver.poll() is not None or time.monotonic() > deadline:
                self.fail("No worker was left to kill.")
            time.sleep(0.05)
        return False

    def _joined_workers(self) -> list[psutil.Process]:
        parents = [self.driver.pid]
        if self.cluster:
            jobs = RunFolder(self.folder.directory).jobs(WORKER)
            parents = processes_of({job.id for job in jobs})
        workers = set()
        for pid in parents:
            with suppress(psutil.Error):
                workers |= {
                    child
                    for child in psutil.Process(pid).children()
                    if "cvvb_cluster.worker" in child.cmdline()
                    and sum(c.status == "ESTABLISHED" for c in child.net_connections()) > 1
                }
        return sorted(workers, key=lambda worker: worker.pid)

    def finish(self) -> xr.Dataset:
        if self.driver.wait() != 0:
            self.fail(f"The run ended with status {self.driver.returncode}.")
        store = xr.open_zarr(self.folder.directory / "results.zarr")
        return store.drop_vars("seconds").drop_attrs().load()

    def fail(self, reason: str) -> None:
        self.driver.kill()
        sys.exit(f"{self.log.read_text()[-3000:]}\n{reason}")


def processes_of(jobs: set[str]) -> list[int]:
    """The nodes must be this machine. `scontrol listpids` is silent on some running jobs."""
    return [
        process.pid
        for process in psutil.process_iter(["environ"])
        if (found := process.info["environ"] or {}).get("SLURM_JOB_ID") in jobs
        and found.get("SLURM_CONF") == os.environ.get("SLURM_CONF", found.get("SLURM_CONF"))
    ]


def plan_kills(tasks: set[Key], count: int, chooser: random.Random) -> list[Kill]:
    folds = sum(key.kind == FOLD for key in tasks)
    if folds == len(tasks):
        sys.exit("The study has no evidence stage.")
    stages = [(0, folds - 1), (folds, len(tasks) - 1)]
    moments = sorted(chooser.randint(*stages[number % 2]) for number in range(count - 1))
    kills = [
        Kill(n, chooser.expovariate(10), chooser.choice(["driver", "worker"])) for n in moments
    ]
    # With every task done, there is only the store left to write.
    return [*kills, Kill(len(tasks), chooser.uniform(0, 0.3), "driver")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", type=Path, default=EXAMPLE)
    parser.add_argument("--kills", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cluster", type=Path, help="a profile for a SLURM on this machine")
    options = parser.parse_args()
    chooser = random.Random(options.seed)

    with tempfile.TemporaryDirectory(prefix="cvvb-soak-") as scratch:
        calm = Subject(options, Path(scratch, "undisturbed"), cluster=None)
        tasks: set[Key] = set()
        while calm.driver.poll() is None:
            tasks |= calm.finished_tasks()
            time.sleep(0.01)
        expected = calm.finish()

        subject = Subject(options, Path(scratch, "disturbed"), cluster=options.cluster)
        tally: Counter[str] = Counter()
        for number, kill in enumerate(plan_kills(tasks, options.kills, chooser), start=1):
            subject.wait_for(kill.after_tasks)
            time.sleep(kill.delay)
            before = subject.finished_tasks()
            victim = kill.victim
            if victim == "driver" or not subject.kill_worker(chooser, len(tasks) - options.workers):
                victim = "driver"
                subject.kill_driver()
            stage = "evidence" if any(key.kind != FOLD for key in before) else "screening"
            tally[f"{victim} in {stage}"] += 1
            print(f"{number:3}  {victim}, in {stage}, at task {len(before)} of {len(tasks)}")
        xr.testing.assert_identical(subject.finish(), expected)
        if "Traceback" in subject.log.read_text():
            subject.fail("The results agree, but the run showed a traceback.")
    print("Identical results after kills of: " + ", ".join(f"{k} ({n})" for k, n in tally.items()))


if __name__ == "__main__":
    main()
