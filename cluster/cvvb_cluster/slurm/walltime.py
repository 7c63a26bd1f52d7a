"""SLURM's durations, and when to stop before one runs out."""

import re

_DURATION = re.compile(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", re.ASCII)


def parse_duration(text: str) -> int | None:
    """Seconds in M, M:S, H:M:S, D-H, D-H:M or D-H:M:S; None for anything else (UNLIMITED)."""
    match = _DURATION.fullmatch(text)
    if not match:
        return None
    fields = [int(field) for field in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(fields) == 3 else (60, 1)
    return 86400 * int(match[1] or 0) + sum(n * u for n, u in zip(fields, units, strict=False))


def working_seconds(seconds_left: int) -> float:
    """How long a job may work and still leave in good order."""
    margin = min(max(seconds_left / 20, 10), 120)
    return max(seconds_left - margin, seconds_left / 2)
