"""Telling SLURM's passing troubles from its refusals, which share one exit status."""

import re

from cvvb_cluster.errors import ClusterError, QueueFullError, SettingsError, UnavailableError

_FULL = re.compile(r"(Max|Grp)Submit", re.IGNORECASE)
_PASSING = re.compile(
    # The controller, or the way to it.
    r"timed out|unable to contact|zero bytes|zero length message|connection (failure|re)"
    r"|(send|receive|shutdown) failure|failed to send|missing socket|unexpected message"
    r"|broken pipe|no route to host|network is unreachable|standby mode|name resolution"
    r"|unable to resolve|unable to establish control machine"
    # Its helpers and its disk.
    r"|authentication|munge|database|slurmdbd|I/O error|slurm internal error"
    # Load.
    r"|rate limit|try again|temporarily|retrying|queue full|nodes are busy"
    # Maintenance.
    r"|submissions disabled|presently disabled|required (partition|node) not available"
    r"|partition in down state|maintenance|not usable now",
    re.IGNORECASE,
)
_CLOSED = re.compile(r"Required (partition|node) not available")


def failure(program: str, words: str) -> ClusterError:
    """Only `sbatch` is given anything of the user's, so only it can have a lasting objection."""
    if program == "sbatch" and _FULL.search(words):
        return QueueFullError(f"You have as many jobs in the queue as SLURM allows.\n{words}")
    if program == "sbatch" and words and not _PASSING.search(words):
        return SettingsError(f"SLURM refused the job. Check the profile.\n{words}")
    return UnavailableError(f"{program} failed.\n{words}".strip())


def is_closed(error: ClusterError) -> bool:
    """Whether the trouble is with the nodes, for which a job in the queue would simply wait."""
    return bool(_CLOSED.search(str(error)))
