"""Job scripts. Only the profile's prologue and `python` are shell; the rest is quoted."""

import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from cvvb_cluster.slurm.folder import DRIVER, WORKER, RunFolder
from cvvb_cluster.slurm.profile import Profile, Resources, Site, mebibytes


def worker_logs(site: Site, folder: RunFolder) -> Path:
    return Path(site.log_directory) if site.log_directory else folder.logs


def worker_log(logs: Path, job: str) -> Path:
    return logs / f"worker-{job}.log"


def worker_script(site: Site, folder: RunFolder, session: str) -> str:
    name = folder.job_name(site.job_name, WORKER, session)
    command = ["cvvb_cluster.slurm.worker_job", str(folder.keys(session))]
    return _script(site, site, name, worker_log(worker_logs(site, folder), "%j"), command)


def driver_script(profile: Profile, folder: RunFolder, command: Sequence[str]) -> str:
    """`command` is a Python module and its arguments."""
    name = folder.job_name(profile.slurm.job_name, DRIVER)
    return _script(profile.slurm, profile.driver_resources, name, folder.driver_log, command)


def _script(site: Site, wanted: Resources, name: str, log: Path, command: Sequence[str]) -> str:
    output, redirection = _logging(log)
    # The last of two directives wins, so the profile cannot hide a job or its log from us.
    own = [f"--job-name={_word(name)}", f"--output={output}", f"--error={output}"]
    # The driver replaces lost jobs itself.
    own += ["--open-mode=append", "--no-requeue"]
    header = [*_request(wanted), *wanted.job_extra_directives, *own]
    lines = [
        site.shebang,
        *(f"#SBATCH {option}" for option in header),
        "",
        *redirection,
        *site.job_script_prologue,
        f"exec {_python(site)} -P -m {shlex.join(command)}",
    ]
    return "\n".join(lines) + "\n"


def _request(wanted: Resources) -> list[str]:
    """Spelled as dask-jobqueue spells them, since `job_directives_skip` goes by the spelling."""
    memory = _word(wanted.job_mem)
    if memory is None and wanted.memory is not None:
        size = mebibytes(wanted.memory)
        memory = f"{size}M" if size % 1024 else f"{size // 1024}G"
    values = {
        "-p ": _word(wanted.queue),
        "-A ": _word(wanted.account),
        "-n ": 1,
        "--cpus-per-task=": wanted.job_cpu or wanted.cores,
        "--mem=": memory,
        "-t ": wanted.walltime,
    }
    options = [f"{flag}{value}" for flag, value in values.items() if value is not None]
    skipped = wanted.job_directives_skip
    return [each for each in options if not any(text in f"#SBATCH {each}" for text in skipped)]


def _logging(log: Path) -> tuple[str | None, list[str]]:
    """SLURM's --output, and any shell lines that stand in for it.

    SLURM should open the log, since it notes there why it ended a job. But it takes % and a
    backslash in the folder's name as patterns, and a directive cannot span lines.
    """
    folder = str(log.parent)
    if folder.isprintable() and not set(folder) & set("%\\"):
        return _word(str(log)), []
    name = log.name.replace("%j", "$SLURM_JOB_ID")
    return "/dev/null", [f'exec >>{shlex.quote(folder)}/"{name}" 2>&1']


def _python(site: Site) -> str:
    """As in dask-jobqueue, `python` may be a whole command, such as one to enter a container."""
    python = site.python or sys.executable
    return shlex.quote(python) if os.path.isfile(python) else python


def _word(text: str | None) -> str | None:
    """Quote for an #SBATCH line, where a backslash escapes even between quotes."""
    return None if text is None else shlex.quote(text.replace("\\", "\\\\"))
