"""How long workers have given no sign of life, and how long they may."""

import time
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

Name = TypeVar("Name", bound=Hashable)

# The part of the limit after which the user is told.
MENTION_AT = 0.25
# A longer gap between two readings means that the reader was stopped too, as on a closed laptop.
_LONGEST_STEP = 2.0
_YEAR = 365 * 86400.0


def silence_limit() -> float:
    """Seconds after which a silent worker is replaced: Dask's setting, if the user has one."""
    import dask.config
    from dask.utils import parse_timedelta

    limit = dask.config.get("distributed.scheduler.worker-ttl", 120, config=dask.config.collect())
    return float(parse_timedelta(limit) or _YEAR)


class Silences(Generic[Name]):
    """`seconds` has the time for which each sign has stayed the same."""

    def __init__(self) -> None:
        self.seconds: dict[Name, float] = {}
        self._signs: Mapping[Name, object] = {}
        self._read_at = time.monotonic()
        self._mentioned: set[Name] = set()

    def read(self, signs: Mapping[Name, object]) -> None:
        now = time.monotonic()
        step = min(now - self._read_at, _LONGEST_STEP)
        same = {name for name in self._signs.keys() & signs if signs[name] == self._signs[name]}
        self.seconds = {name: self.seconds[name] + step if name in same else 0.0 for name in signs}
        self._signs, self._read_at = signs, now
        self._mentioned &= same

    def is_news(self, name: Name, limit: float) -> bool:
        """True once in each silence, when it has become worth mentioning."""
        if name in self._mentioned or self.seconds.get(name, 0.0) < MENTION_AT * limit:
            return False
        self._mentioned.add(name)
        return True
