"""Saying so when no task has finished for a long time.

A task that hangs cannot be told from a slow one, so it is named and left to run.
"""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from cvvb.text.terminal import notify
from cvvb.text.wording import duration

if TYPE_CHECKING:
    from distributed import Client

SECONDS_TO_MENTION = 120.0
_TASKS_NAMED = 3


class StallWatch:
    """`tag` ends the group of each task's key: (group, model, part, identity)."""

    def __init__(self, client: Client, tag: str) -> None:
        self._client, self._tag = client, tag
        self._patience = SECONDS_TO_MENTION
        self.note_progress()

    def note_progress(self) -> None:
        self._since = time.monotonic()
        self._next_mention = self._since + self._patience

    def check(self) -> None:
        now = time.monotonic()
        if now < self._next_mention:
            return
        waited = now - self._since
        self._next_mention = now + waited
        headline = f"No task has finished for {duration(waited)}."
        if tasks := self._under_way():
            # If tasks simply take this long, the same wait is not mentioned again.
            self._patience = 2 * waited
            notify(
                f"{headline} Under way: {'; '.join(tasks[:_TASKS_NAMED])}. If one hangs, stop the "
                "run and start it again: finished work is kept."
            )
        else:
            notify(f"{headline} No worker is at work on this run.")

    def _under_way(self) -> list[str]:
        return [
            f"{key[1]} ({key[0].removesuffix(f'-{self._tag}')}, part {key[2]}) on {worker}"
            for worker, keys in self._client.processing().items()
            for key in keys
            if isinstance(key, tuple | list) and str(key[0]).endswith(self._tag)
        ]
