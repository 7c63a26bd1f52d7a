"""How often SLURM's controller, which serves a whole site, is asked."""

import time
from collections.abc import Callable
from typing import TypeVar

from cvvb_cluster.errors import UnavailableError

Answer = TypeVar("Answer")

# Seconds between two looks at the queue, unless the profile says. Other pauses are multiples.
POLL_INTERVAL = 10.0
_LONGEST_PAUSE = 6
# How long a user at a terminal waits for SLURM, and how long a run does.
SECONDS_OF_PATIENCE = 120.0
SECONDS_OF_OUTAGE = 1800.0


def pause(interval: float, repeats: int) -> float:
    """The pause after the same thing has happened `repeats` times before."""
    return interval * min(2 ** min(repeats, 8), _LONGEST_PAUSE)


def persist(
    action: Callable[[], Answer],
    interval: float,
    notify: Callable[[str], None] = lambda notice: None,
) -> Answer:
    """Repeat `action` through passing trouble, for a couple of minutes."""
    deadline, repeats = time.monotonic() + SECONDS_OF_PATIENCE, 0
    while True:
        try:
            return action()
        except UnavailableError as error:
            if time.monotonic() > deadline:
                raise
            if not repeats:
                notify(f"{error}\nTrying again shortly.")
        time.sleep(pause(interval / 2, repeats))
        repeats += 1
