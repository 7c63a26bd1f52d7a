"""A small study, and a job whose fits are instant and known, to test all that surrounds them."""

import os
import time
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from cvvb.api.results import Results
from cvvb.execution.driver import execute
from cvvb.execution.tasks import Job
from cvvb.execution.workers import Where
from cvvb.store.decoding import state_of
from cvvb.store.records import SCORES, Record
from cvvb.study import load_study

FOLDS = 3
SUBJECTS = ["s1", "s2", "s3", "ś/4"]


def trial_table(seed=0, per_subject=60):
    rng = np.random.default_rng(seed)
    size = per_subject * len(SUBJECTS)
    speed = rng.random(size) < 0.5
    return pd.DataFrame(
        {
            "subject": np.repeat(SUBJECTS, per_subject),
            "E": np.where(speed, "speed", "accuracy"),
            "W": rng.choice(["high", "low"], size),
            "response": np.where(rng.random(size) < 0.85, "correct", "error"),
            "rt": np.round(0.2 + rng.lognormal(np.where(speed, -1.6, -0.9), 0.4), 3),
        }
    )


def study_keys(**changes):
    keys = {
        "data": {"correct_response": "correct"},
        "models": {"family": "lba", "c": ["1", "E"], "v": ["1", "M"]},
        "cv": {"folds": FOLDS},
    }
    return {name: keys.get(name, {}) | changes.get(name, {}) for name in {*keys, *changes}}


def known_terms(key, fold):
    return np.random.default_rng([zlib.crc32(key.encode()), fold]).normal(size=len(SUBJECTS))


class InstantJob(Job):
    """A warm fold's bound shows which state it started from. Each fit leaves a line in a log."""

    def split(self, dataset):
        return None

    def before_fit(self, model, fold):
        pass

    def _fold(self, step, first, split):
        model, fold = self.models[step.model], step.key.part
        with open(self.journal.directory.parent / "fits.log", "a") as log:
            log.write(f"{model.name}|{fold}\n")
        self.before_fit(model, fold)
        terms = known_terms(model.key, fold)
        warm = state_of(first)["alpha_mean"].sum() if first and not first.failure else 0.0
        values = {"elpd": float(terms.sum()), "elpd_joint": 0.0, "mcse": 0.1, "elbo": float(warm)}
        values |= {"seconds": 0.0, "steps": 1, "attempts": 1, "floored": int(fold == 1)}
        width = 4 + ("c~E" in model.name) + ("v~M" in model.name)
        arrays = {SCORES: terms, "alpha_mean": np.outer(terms, np.arange(width)).astype("f4")}
        dims = {SCORES: ("subject",), "alpha_mean": ("subject", "effect")}
        return Record.of(step.key, model.name, values, arrays, dims)


class SlowJob(InstantJob):
    def before_fit(self, model, fold):
        time.sleep(float(os.environ["SECONDS_PER_FIT"]))


def sweep(out, client, job=InstantJob, data=None, seed=None, stage="screen", **changes):
    study = load_study(study_keys(**changes), trial_table() if data is None else data, seed)
    where = Where(client=client) if client else Where(workers=1)
    return Results(execute(study, Path(out), stage, where, job))


def take_fits(out):
    """The fits made since the last call."""
    log = Path(out) / "fits.log"
    lines = log.read_text().splitlines() if log.exists() else []
    log.unlink(missing_ok=True)
    return sorted((line.split("|")[0], int(line.split("|")[1])) for line in lines)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
