"""Looks after workers from a thread, so that a busy driver does not neglect them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def supervise(tend: Callable[[], None], interval: float) -> Iterator[Callable[[], None]]:
    """Call `tend` until it raises; yields a function that raises the same in its caller."""
    stop = threading.Event()
    failures: list[Exception] = []

    def loop() -> None:
        try:
            while not stop.wait(interval):
                tend()
        except Exception as error:
            failures.append(error)

    def check() -> None:
        if failures:
            raise failures[0]

    thread = threading.Thread(target=loop, name="cvvb-supervisor", daemon=True)
    thread.start()
    try:
        yield check
    finally:
        stop.set()
        thread.join()
