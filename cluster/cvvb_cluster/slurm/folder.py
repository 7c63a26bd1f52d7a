"""What a run's folder holds for SLURM, and how its jobs are known in the queue."""

import hashlib
import json
import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from cvvb_cluster import logs
from cvvb_cluster.errors import ClusterError
from cvvb_cluster.slurm import commands
from cvvb_cluster.slurm.commands import Job

DRIVER, WORKER = "driver", "worker"
SECONDS_TO_DRAIN = 60


class RunFolder:
    """Jobs are found by name, so that no list of ids can be lost or go stale."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.logs = self.path / logs.FOLDER
        self.driver_log = self.logs / "driver.log"
        self.private = self.path / "cluster"
        self._address = self.private / "address.json"
        self._tag = hashlib.sha256(os.fsencode(self.path)).hexdigest()[:8]

    def job_name(self, prefix: str, role: str, session: str = "") -> str:
        return f"{prefix}-{role}-{self._tag}{session}"

    def role(self, job: Job) -> str | None:
        match = re.search(rf"-({DRIVER}|{WORKER})-{self._tag}[0-9a-f]*$", job.name)
        return match[1] if match else None

    def jobs(self, *roles: str) -> list[Job]:
        """This run's jobs that are still in the queue."""
        wanted = roles or (DRIVER, WORKER)
        return [job for job in commands.queue() if not job.ended and self.role(job) in wanted]

    def drain(self, *roles: str) -> list[str]:
        """Cancel jobs until none is left, since a driver may submit one more as it goes."""
        cancelled: list[str] = []
        deadline = time.monotonic() + SECONDS_TO_DRAIN
        pause = 0.1
        while left := [job.id for job in self.jobs(*roles)]:
            if time.monotonic() > deadline:
                raise ClusterError(f"SLURM has not yet ended the cancelled jobs {' '.join(left)}.")
            new = [job for job in left if job not in cancelled]
            commands.cancel(new)
            cancelled += new
            time.sleep(pause := min(1.5 * pause, 3))
        return cancelled

    def keys(self, session: str) -> Path:
        """Where workers find the driver's address and their TLS key."""
        return self.private / f"keys-{session}.json"

    def forget_driver(self) -> None:
        """Remove the keys and the address. A driver that is still alive stops on seeing that."""
        for path in [*self.private.glob(self.keys("*").name), self._address]:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.private.rmdir()

    def publish_address(self, node: str, dashboard: str) -> None:
        write_private(self._address, json.dumps({"node": node, "dashboard": dashboard}).encode())

    def address(self) -> dict[str, Any]:
        try:
            return json.loads(self._address.read_bytes())
        except (OSError, ValueError):
            return {}


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ClusterError(f"Cannot create {path}: {error.strerror}.") from None
    return path


def write_private(path: Path, content: bytes) -> None:
    """Write a file whole or not at all, so that nobody else can read it at any moment."""
    draft = make_folder(path.parent) / f"{path.name}.draft"
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            _require_private(path, file.fileno())
            file.write(content)
        draft.replace(path)
    except OSError as error:
        raise ClusterError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def read_private(path: Path) -> bytes:
    """Read what `write_private` wrote, unless someone sharing the folder has replaced it."""
    with path.open("rb") as file:
        _require_private(path, file.fileno())
        return file.read()


def _require_private(path: Path, descriptor: int) -> None:
    facts = os.fstat(descriptor)
    if facts.st_uid != os.getuid() or facts.st_mode & 0o077:
        raise ClusterError(
            f"{path} is not private to you. Put the run on a file system with Unix permissions."
        )
