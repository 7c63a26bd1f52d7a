"""A small study with no data, and a job whose scores are instant and known."""

import zlib

import numpy as np

import cvvb
from cvvb.api.generating_values import gather
from cvvb.execution.workers import Where
from cvvb.recovery.driver import execute
from cvvb.recovery.tasks import RecoveryJob

FLAT, PACED, RIVAL = (f"c~{c}, A=0.5, v~M, tau~{tau}" for c, tau in ("11", "E1", "1E"))
STUDY = {
    "data": {"correct_response": "correct"},
    "models": {"list": [FLAT, PACED, RIVAL]},
    "cv": {"folds": 2},
}
DESIGN = {"subjects": 5, "trials": 80, "within": {"E": ["accuracy", "speed"]}}
MEDIAN = {"c": 0.6, "v[match]": 2.8, "v[mismatch]": 1.2, "tau": 0.2}
SD = {"c": 0.25, "v": 0.15, "tau": 0.15}
PACED_VALUES = {"model": PACED, "median": MEDIAN | {"c": 0.8, "c[speed]": 0.3}, "sd": SD}
BOTH = {"truth": [{"model": FLAT, "median": MEDIAN, "sd": SD}, PACED_VALUES]}


def known_elpd(dataset, model):
    return zlib.crc32(f"{dataset} {model}".encode()) / 2**32


class InstantJob(RecoveryJob):
    """Each task leaves a line in a log. A refit's error is 0.1 times the replication."""

    def split(self, dataset):
        return None

    def before_task(self, step):
        with open(self.journal.directory.parent / "tasks.log", "a") as log:
            log.write(f"{step.dataset}\n")

    def _screen(self, step, split):
        self.before_task(step)
        return {"elpd": known_elpd(step.dataset, step.model), "mcse": 0.0, "floored": 0}

    def _refit(self, step):
        self.before_task(step)
        replication, index = divmod(step.dataset, len(self.datasets.truths))
        truth = self.datasets.truths[index]
        offsets = 0.1 * replication + np.array([0, -0.15, 0.15])
        return {
            "mu": (truth.mu[:, None] + offsets).tolist(),
            "sd": (np.sqrt(np.diag(truth.sigma))[:, None] + offsets).tolist(),
            "subject_correlation": [0.5] * len(truth.mu),
        }


def instant(out, client, replications, job=InstantJob, study=STUDY, values=BOTH, design=DESIGN):
    layout, origins = gather(study, [], [values], None, None, design, None, None)
    execute(layout.study, origins, replications, out, Where(client=client), job)
    return cvvb.Recovery(out)


def take_tasks(out):
    """The data set of each task done since the last call."""
    log = out / "tasks.log"
    datasets = sorted(map(int, log.read_text().split())) if log.exists() else []
    log.unlink(missing_ok=True)
    return datasets


def toml(tables):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f'"{key}" = {value(x)}' for key, x in item.items()) + "}"
        return f"[{', '.join(map(value, item))}]" if isinstance(item, list) else repr(item)

    return "".join(f"{key} = {value(item)}\n" for key, item in tables.items())


def write_files(folder):
    """The arguments of a command that needs no data."""
    for name, tables in (("study", STUDY), ("design", DESIGN), ("values", PACED_VALUES)):
        (folder / f"{name}.toml").write_text(toml(tables))
    study, design, values = (str(folder / f"{n}.toml") for n in ("study", "design", "values"))
    return [study, "--design", design, "--from", values]
