"""How a command ends."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141


@contextmanager
def resumable() -> Iterator[None]:
    """End cleanly on a signal, a full disk or a failing cluster, saying how to go on."""
    from cvvb.store.atomic import StoreError
    from cvvb.text.terminal import notify
    from cvvb_cluster import ClusterError

    # `nohup` asks for hang-ups to be ignored; that choice stands.
    names = ("SIGTERM", "SIGHUP", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    taken = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        notify("Interrupted. Finished work is kept: run the same command to resume.")
        raise
    except (StoreError, ClusterError) as error:
        notify(f"error: {error}")
        sys.exit(FAILED)
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
