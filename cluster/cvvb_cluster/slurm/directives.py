"""Making a job script's #SBATCH lines count, since any SBATCH_ variable would override them."""

import os
import re
import shlex
from contextlib import suppress
from itertools import pairwise, takewhile

_OF_SLURM = re.compile(r"(SLURM|SBATCH|SQUEUE|SCANCEL)_.*")
# How to reach the controller, and a site's defaults for what a profile may leave out. The other
# SBATCH_ variables change a job's size or manner. The other SLURM_ variables describe the job we
# are in, and would leak into those we submit: SLURM_MEM_PER_CPU clashes with their own --mem.
_KEPT = re.compile(
    r"SLURM_(CONF|CONF_SERVER|CLUSTERS|JWT)"
    r"|SBATCH_(ACCOUNT|PARTITION|QOS|RESERVATION|WCKEY|CLUSTERS|(CLUSTER_)?CONSTRAINT|NETWORK"
    r"|CONTAINER|EXPORT|GET_USER_ENV|HINT|TIMELIMIT|MEM_PER_(CPU|NODE))"
)


def environment() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if _KEPT.fullmatch(name) or not _OF_SLURM.fullmatch(name)
    }


def options(script: str) -> list[str]:
    """The directives as arguments of `sbatch`, where they outrank the environment."""
    header = takewhile(lambda line: line.lstrip()[:1] in ("", "#"), script.split("\n"))
    words: list[str] = []
    for line in header:
        if line.startswith("#SBATCH"):
            lexer = shlex.shlex(line.removeprefix("#SBATCH"), posix=True)
            lexer.whitespace_split, lexer.escapedquotes = True, "'\""
            with suppress(ValueError):  # An open quote, which sbatch will report.
                words += list(lexer)
    return words


def clusters(script: str) -> list[str]:
    """The clusters to which the script may go; "" stands for the default one."""
    named = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS", "")
    for word, following in pairwise([*options(script), ""]):
        if found := re.fullmatch(r"-M(.*)|--clusters?(?:=(.*))?", word):
            named = found[1] or found[2] or following
    return re.findall(r"[\w.-]+", named) or [""]
