"""One driver per folder, on file systems with or without `flock`."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from filelock import OwnerRecord, SoftFileLease, Timeout

from cvvb.errors import InputError
from cvvb.store.atomic import StoreError, writing_to

LOCK = "driver.lock"
# A dead driver on this machine is seen at once. One elsewhere is known by its silence.
LEASE_SECONDS = 20.0
HEARTBEAT_SECONDS = 0.5
# Long enough for a busy driver, and for a file system that keeps times to the second or two.
LISTENING_SECONDS = 5.0


@contextmanager
def exclusive(directory: Path, notify: Callable[[str], None]) -> Iterator[Callable[[], None]]:
    """Hold the folder. Gives a function that raises if another driver has since taken it."""
    lease = _lease(directory)
    with writing_to(directory):
        _acquire(lease, directory, notify)

    def check() -> None:
        if lease.compromise is not None:
            raise StoreError(
                f"this run lost its lock on {directory}, so another may be using the folder. "
                "Finished work is kept: run the same command again."
            )

    try:
        yield check
    finally:
        lease.release()


def is_running(directory: Path) -> bool:
    """Whether a driver holds the folder. Waits for its next heartbeat, since clocks may differ."""
    first_beat, deadline = _last_beat(directory), time.monotonic() + LISTENING_SECONDS
    owner = _lease(directory).owner
    if owner is None or first_beat is None:
        return False
    while _process_state(owner) not in (psutil.STATUS_DEAD, psutil.STATUS_ZOMBIE):
        if (beat := _last_beat(directory)) != first_beat:
            return beat is not None
        if time.monotonic() > deadline:
            break
        time.sleep(HEARTBEAT_SECONDS / 10)
    return False


def _acquire(lease: SoftFileLease, directory: Path, notify: Callable[[str], None]) -> None:
    first_beat, started, told = _last_beat(directory), time.monotonic(), False
    while True:
        try:
            lease.acquire(timeout=HEARTBEAT_SECONDS / 2)
            return
        except Timeout:
            waited = time.monotonic() - started
        owner = lease.owner
        alive = _last_beat(directory) not in (first_beat, None)
        if alive or waited > 2 * LEASE_SECONDS:
            who = f" (process {owner.pid} on {_host(owner.hostname)})" if owner else ""
            raise InputError(
                f"another run{who} is using {directory}. Wait for it, stop it, or choose "
                "another folder with --out."
            )
        # The lease takes a killed process for alive until its parent has collected it.
        silent = waited > 3 * HEARTBEAT_SECONDS
        if silent and owner and _process_state(owner) == psutil.STATUS_ZOMBIE:
            (directory / LOCK).unlink(missing_ok=True)
        if not told and waited > 6 * HEARTBEAT_SECONDS:
            notify(f"An earlier run has gone silent; its lock lapses in {LEASE_SECONDS:.0f} s.")
            told = True


def _process_state(owner: OwnerRecord) -> str | None:
    """None when it cannot be seen from here."""
    if _host(owner.hostname) != socket.gethostname():
        return None
    try:
        return psutil.Process(owner.pid).status()
    except psutil.NoSuchProcess:
        return psutil.STATUS_DEAD
    except psutil.AccessDenied:
        return None


def _lease(directory: Path) -> SoftFileLease:
    return SoftFileLease(
        directory / LOCK, lease_duration=LEASE_SECONDS, heartbeat_interval=HEARTBEAT_SECONDS
    )


def _last_beat(directory: Path) -> float | None:
    try:
        # Opening the file makes NFS ask the server rather than its cache.
        with open(directory / LOCK, "rb") as file:
            return os.fstat(file.fileno()).st_mtime
    except OSError:
        return None


def _host(recorded: str) -> str:
    """The lock adds the process namespace to the host's name."""
    return recorded.partition("?")[0]
