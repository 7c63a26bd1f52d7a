"""A scheduler in this process, with its workers in SLURM jobs."""

import json
import math
import secrets
import socket
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from distributed.utils import get_ip_interface

from cvvb_cluster.connection import Connection
from cvvb_cluster.errors import ClusterError, SettingsError
from cvvb_cluster.scheduler import start_scheduler
from cvvb_cluster.slurm import commands
from cvvb_cluster.slurm.autoscaler import Autoscaler
from cvvb_cluster.slurm.folder import WORKER, RunFolder, make_folder, write_private
from cvvb_cluster.slurm.profile import Site
from cvvb_cluster.slurm.scripts import worker_log, worker_logs, worker_script
from cvvb_cluster.supervisor import supervise

_JOB_SETTINGS = {"walltime", "interface", "local_directory"}


@contextmanager
def slurm_cluster(
    site: Site,
    workers: int | None,
    dashboard: str | None,
    workdir: Path,
    notify: Callable[[str], None],
    preload: Sequence[str],
) -> Iterator[Connection]:
    folder = RunFolder(workdir)
    session = secrets.token_hex(2)
    keys = folder.keys(session)
    script = worker_script(site, folder, session)
    logs = make_folder(worker_logs(site, folder))
    max_jobs = site.max_jobs
    if workers is not None:
        max_jobs = min(max_jobs, math.ceil(workers / site.workers_per_job))

    # A driver that died with its node could not clear up.
    commands.cancel([job.id for job in folder.jobs(WORKER)])
    folder.forget_driver()

    with ExitStack() as stack:
        stack.enter_context(_janitor(folder.job_name(site.job_name, WORKER, session), keys))
        # After the scheduler has gone, so that workers do not try to hand over to one another.
        afterwards = stack.enter_context(ExitStack())
        hub = stack.enter_context(start_scheduler(_host(site), dashboard, tls=site.security))
        fleet = Autoscaler(script, logs, max_jobs, site.workers_per_job, hub.roster, notify)
        afterwards.callback(_clear_up, folder, fleet, logs, notify)

        orders = hub.orders | {"preload": list(preload)} | site.model_dump(include=_JOB_SETTINGS)
        orders |= {"processes": site.workers_per_job, "patience": site.death_timeout}
        write_private(keys, json.dumps(orders).encode())
        folder.publish_address(socket.gethostname(), hub.dashboard)
        # Here, so that a refusal comes at once.
        fleet.submit()

        def tend() -> None:
            if not keys.exists():
                raise ClusterError("The run was cancelled.")
            try:
                hub.roster.check()
            except ClusterError as error:
                words = next(filter(None, map(fleet.last_words, reversed(fleet.submitted))), "")
                raise ClusterError(f"{error} See {logs}.\n{words}".strip()) from None
            fleet.tend()

        check = stack.enter_context(supervise(tend, interval=0.25))
        yield Connection(hub.client, hub.dashboard, fleet.want, check)


def _host(site: Site) -> str:
    if site.interface is None:
        return site.host or socket.gethostname()
    try:
        return get_ip_interface(site.interface)
    except ValueError as error:
        raise SettingsError(f"slurm.interface: {error}") from None


@contextmanager
def _janitor(job_name: str, keys: Path) -> Iterator[None]:
    """Cancel the jobs and remove the keys when this process ends, even by kill -9."""
    wait_then_clear = 'read -r _; rm -f -- "$0"; exec "$@"'
    with subprocess.Popen(
        ["/bin/sh", "-c", wait_then_clear, keys, *commands.cancel_by_name_command(job_name)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=commands.environment(),
        start_new_session=True,
    ):
        yield


def _clear_up(
    folder: RunFolder, fleet: Autoscaler, logs: Path, notify: Callable[[str], None]
) -> None:
    try:
        folder.drain(WORKER)
    except ClusterError as error:
        notify(str(error))
    folder.forget_driver()
    # Clusters ration files, so keep only the logs that say something.
    for job in fleet.submitted:
        with suppress(OSError):
            log = worker_log(logs, job)
            lines = log.read_bytes().splitlines()
            if all(b" CANCELLED AT " in line and b" DUE TO " not in line for line in lines):
                log.unlink()
