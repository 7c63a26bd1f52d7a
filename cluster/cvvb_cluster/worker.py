"""One single-threaded Dask worker; `WorkerPool` runs this module.

Its arguments are modules to import first. Its orders come on standard input.
"""

import asyncio
import gc
import json
import logging
import os
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

SECONDS_TO_RETIRE = 5
BEATS_PER_SILENCE = 30


def main() -> None:
    # The pipe on standard output carries heartbeats only; whatever tasks print goes to the log.
    to_pool = os.dup(1)
    os.dup2(2, 1)
    # On Windows, loading a DLL deadlocks while another thread reads standard input.
    from_pool = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    gc.disable()
    import dask
    import distributed  # noqa: F401

    from cvvb_cluster.dask_config import DASK_SETTINGS

    dask.config.set(DASK_SETTINGS)
    logging.getLogger("distributed").setLevel(logging.ERROR)
    for module in sys.argv[1:]:
        import_module(module)
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()

    line = from_pool.readline()
    if not line:
        leave(0)
    orders = json.loads(line)
    watched = [from_pool.fileno(), orders["scratch"]]
    threading.Thread(target=_leave_with_parent, args=watched, daemon=True).start()
    asyncio.run(serve(orders, to_pool))


def leave(status: int) -> NoReturn:
    """Exit without waiting for a running task, whose result nobody is left to take."""
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(status)


def _leave_with_parent(from_pool: int, scratch: str) -> None:
    with suppress(OSError):
        os.read(from_pool, 1)
    shutil.rmtree(scratch, ignore_errors=True)
    leave(0)


async def serve(orders: dict[str, Any], to_pool: int) -> None:
    """Work until the scheduler goes, the time is up or SIGTERM arrives.

    `orders` has `scheduler`, `name`, `security` (keywords of distributed.Security), `path` (the
    driver's sys.path), `scratch` (the pool's own folder), `patience` (seconds to join) and
    `silence` (seconds until it counts as hung). It may have `interface` and `retire_at`.
    """
    from distributed import Security, Worker
    from distributed.comm import get_address_host
    from distributed.utils import get_ip

    sys.path.extend(entry for entry in orders["path"] if entry not in sys.path)
    retire = asyncio.Event()
    loop = asyncio.get_running_loop()
    signal.signal(signal.SIGTERM, lambda *_: loop.call_soon_threadsafe(retire.set))
    if orders.get("retire_at"):
        loop.call_later(orders["retire_at"] - time.time(), retire.set)
    try:
        interface = orders.get("interface")
        worker = await Worker(
            orders["scheduler"],
            name=orders["name"],
            nthreads=1,
            # Listen only on the address that faces the driver; Dask would take them all.
            host=None if interface else get_ip(get_address_host(orders["scheduler"])),
            interface=interface,
            security=Security(**orders["security"]),
            local_directory=orders["scratch"],
            dashboard_address="127.0.0.1:0",
            # Results are tiny, so spilling frees nothing and pausing would only hang the run.
            memory_limit=0,
            death_timeout=orders["patience"],
        )
    except Exception as error:
        reason = error.__cause__ or error
        print(f"Could not join the driver at {orders['scheduler']}: {reason!r}", file=sys.stderr)
        leave(1)

    def beat() -> None:
        with suppress(OSError):
            os.write(to_pool, b".")
        loop.call_later(orders["silence"] / BEATS_PER_SILENCE, beat)

    beat()

    retiring = asyncio.create_task(retire.wait())
    dismissed = asyncio.create_task(until_dismissed(worker))
    await asyncio.wait([retiring, dismissed], return_when=asyncio.FIRST_COMPLETED)
    if retire.is_set():
        # Leaving this way hands results over and counts against none of the worker's tasks.
        handover = asyncio.create_task(worker.close_gracefully(reason="retired"))
        await asyncio.wait(
            [handover, dismissed], timeout=SECONDS_TO_RETIRE, return_when=asyncio.FIRST_COMPLETED
        )
    leave(0)


async def until_dismissed(worker: Any) -> None:
    """Return once the worker starts closing; `Worker.finished` would wait for its task too."""
    while worker.status.name not in ("closing", "closed", "failed"):
        await asyncio.sleep(0.25)


if __name__ == "__main__":
    main()
