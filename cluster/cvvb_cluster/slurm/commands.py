"""sbatch, squeue and scancel."""

import os
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

from cvvb_cluster.errors import ClusterError, SettingsError
from cvvb_cluster.slurm.walltime import parse_duration, working_seconds

SECONDS_TO_ANSWER = 45
ENDED = frozenset(
    {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"}
    | {"PREEMPTED", "REVOKED", "TIMEOUT"}
)
# How to reach the controller. Any other SLURM_ variable describes the job we are in, and would
# leak into the jobs we submit: SLURM_MEM_PER_CPU, say, clashes there with their own --mem.
_KEPT = re.compile(r"SLURM_(CONF|CONF_SERVER|CLUSTERS|JWT)")
_DROPPED = re.compile(r"(SLURM|SQUEUE|SCANCEL)_.*|SBATCH_(JOB_NAME|OUTPUT|ERROR|WAIT|ARRAY_INX)")
# Reasons for pending that waiting will not cure.
_HOPELESS = re.compile(
    r"Partition(TimeLimit|Config)|BadConstraints|Invalid(Account|QOS)|(Account|QOS)NotAllowed"
    r"|MaxMemPerLimit|(QOS|Assoc)Max\w+Per(Job|Node)(Limit)?|QOSMin\w+"
    r"|Job's (account|QOS) not (known|permitted).*|launch failed requeued held"
)
_PASSING = re.compile(r"timed out|unable to contact|temporarily|MaxSubmit|GrpSubmit", re.IGNORECASE)


@dataclass(frozen=True)
class Job:
    """One line of squeue."""

    id: str
    state: str
    partition: str = ""
    node: str = ""
    time_left: str = ""
    reason: str = "None"
    name: str = ""

    @property
    def ended(self) -> bool:
        return self.state in ENDED

    def require_startable(self) -> None:
        """Many sites accept a job that can never run, and leave it pending."""
        # Among several partitions, the reason may hold for just one.
        sure = self.state == "PENDING" and "," not in self.partition
        if sure and _HOPELESS.fullmatch(self.reason):
            raise SettingsError(
                f"SLURM will never start job {self.id}. Its reason: {self.reason}\nCheck the "
                f"profile's walltime, size and account against partition {self.partition}."
            )


def environment() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if _KEPT.fullmatch(name) or not _DROPPED.fullmatch(name)
    }


def submit(script: str, *options: str) -> str:
    """Queue a script and return the job's id."""
    answer = _call(["sbatch", "--parsable", *options], script)
    # A site's wrapper may print a banner too.
    ids = re.findall(r"^(\d+)(?:;\S+)?$", answer, re.MULTILINE)
    if not ids:
        raise ClusterError(f"sbatch gave no job id. It said: {answer.strip()}")
    return ids[-1]


def validate(script: str, role: str) -> None:
    """Raise SettingsError, in SLURM's words, if it would refuse the script."""
    try:
        _call(["sbatch", "--test-only"], script)
    except SettingsError as error:
        # The test also fails during maintenance, when the job itself would simply wait.
        if not re.search(r"Required (partition|node) not available", str(error)):
            raise SettingsError(str(error).replace("the job", f"the {role} job", 1)) from None


def queue() -> list[Job]:
    """The user's jobs, including those that ended in the last few minutes."""
    columns = "--format=%i|%T|%P|%N|%L|%r|%j"
    answer = _call(["squeue", "--noheader", "--all", "--states=all", _mine(), columns])
    rows = (line.split("|", 6) for line in answer.splitlines())
    return [Job(*row) for row in rows if len(row) == 7]


def cancel(ids: Sequence[str]) -> None:
    if ids:
        _call(["scancel", "--quiet", *ids])


def cancel_by_name_command(name: str) -> list[str]:
    return ["scancel", "--quiet", _mine(), f"--name={name}"]


def seconds_to_work(walltime: str) -> float:
    """How much longer the job we are in may work; `walltime` serves if SLURM does not say."""
    try:
        left = _call(["squeue", "--noheader", "--format=%L", "--jobs", os.environ["SLURM_JOB_ID"]])
    except ClusterError:
        left = ""
    return working_seconds(parse_duration(left.strip()) or parse_duration(walltime) or 0)


def _mine() -> str:
    return f"--user={os.getuid()}"


def _call(command: list[str], text: str = "") -> str:
    try:
        done = subprocess.run(
            command,
            input=text,
            env=environment(),
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=SECONDS_TO_ANSWER,
            # Ctrl-C must not cut a submission short and leave a job that we know nothing of.
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{command[0]} did not answer in {SECONDS_TO_ANSWER} s.") from None
    except OSError as error:
        raise SettingsError(
            f"Cannot run {command[0]} ({error.strerror}). Is this a SLURM login node?"
        ) from None
    if done.returncode == 0:
        return done.stdout
    words = done.stderr.strip() or done.stdout.strip()
    if command[0] == "sbatch" and not _PASSING.search(words):
        raise SettingsError(f"SLURM refused the job. Check the profile.\n{words}")
    raise ClusterError(f"{command[0]} failed.\n{words}")
