"""The scheduler, dashboard and client, all inside the driver's process."""

import logging
import socket
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dask
from distributed import Client, Scheduler, SchedulerPlugin, Security, SpecCluster
from distributed.utils import silence_logging_cmgr

from cvvb_cluster.addresses import LOOPBACK, dashboard_url, parse_dashboard
from cvvb_cluster.errors import ClusterError, SettingsError
from cvvb_cluster.tuning import DASK_SETTINGS

DEFAULT_DASHBOARD_PORT = 8787
# Enough for Dask to give up on two tasks that each crash their worker.
FRUITLESS_DEATHS_ALLOWED = 24


class Roster(SchedulerPlugin):
    """Who has joined, and whether workers are dying without getting anything done."""

    def __init__(self) -> None:
        self.joined: set[str] = set()
        self.present: dict[str, str] = {}
        self._busiest = 0
        self._fruitless_deaths = 0

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.present[worker] = name = str(scheduler.workers[worker].name)
        self.joined.add(name)
        self._busiest = max(self._busiest, len(self.present))

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self.present.pop(worker, None)
        self._fruitless_deaths += 1

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if start == "processing" and finish == "memory":
            self._fruitless_deaths = 0

    def check(self) -> None:
        if self._fruitless_deaths > FRUITLESS_DEATHS_ALLOWED + self._busiest:
            raise ClusterError(
                f"{self._fruitless_deaths} workers in a row died without finishing a task."
            )


@dataclass(frozen=True)
class Hub:
    """A running scheduler, and what a worker needs to join it."""

    client: Client
    address: str
    dashboard: str
    credentials: dict[str, Any]
    roster: Roster


@contextmanager
def start_scheduler(host: str, dashboard: str | None, *, tls: bool = True) -> Iterator[Hub]:
    """Listen for workers on `host`. Without TLS, whoever reaches that port runs code as us."""
    page_host, page_port = LOOPBACK, DEFAULT_DASHBOARD_PORT
    if dashboard is not None:
        page_host, page_port = parse_dashboard(dashboard)
        _require_free(page_host, page_port, f"The dashboard cannot listen on {dashboard}")
    _require_free(host, 0, f"The driver cannot listen on {host}")
    security = Security.temporary() if tls else Security()
    roster = Roster()
    options = {
        "host": host,
        "port": 0,
        "protocol": "tls" if tls else "tcp",
        "security": security,
        "dashboard": True,
        "dashboard_address": f"{page_host}:{page_port}",
        "plugins": [roster],
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_SETTINGS))
        # Lost workers are routine here, and are reported in plainer words.
        for library in ("distributed", "bokeh"):
            stack.enter_context(silence_logging_cmgr(logging.CRITICAL + 1, root=library))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                scheduler_sync_interval=3600,
            )
        stack.callback(cluster.close)
        client = Client(cluster, security=security, set_as_default=False)
        stack.callback(client.close)
        url = dashboard_url(page_host, cluster.scheduler.http_server.port)
        yield Hub(client, cluster.scheduler_address, url, _credentials(security), roster)


def _credentials(security: Security) -> dict[str, Any]:
    fields = ("require_encryption", "tls_ca_file", "tls_worker_cert", "tls_worker_key")
    return {field: getattr(security, field) for field in fields}


def _require_free(host: str, port: int, complaint: str) -> None:
    try:
        socket.create_server((host, port)).close()
    except (OSError, TypeError) as error:
        raise SettingsError(f"{complaint}: {getattr(error, 'strerror', error)}.") from None
