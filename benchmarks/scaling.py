"""The cost of the graph and the store alone, with fits that take no time.

    python benchmarks/scaling.py [--models 1000 10000] [--workers 1]

Each size runs in a fresh process, with records as large as those of a real 12-effect model.
Exits with 1 unless time and driver memory grow at most linearly.
"""

import argparse
import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from cvvb.execution.tasks import Job, Task
from cvvb.store.records import SCORES, Record

FOLDS, SUBJECTS, EFFECTS = 5, 17, 12
FIT_SECONDS = (0.05, 1.0)
LINEAR_WITHIN = 1.25


class TrivialJob(Job):
    def split(self, dataset: int) -> None:
        return None

    def _fold(self, step: Task, first: Record | None, split: Any) -> Record:
        rng = np.random.default_rng([step.model, step.key.part])
        terms = rng.normal(size=SUBJECTS)
        values = {"elpd": float(terms.sum()), "steps": 0, "attempts": 1, "floored": 0}
        values |= dict.fromkeys(("elpd_joint", "mcse", "elbo", "seconds"), 0.0)
        factor = np.tril(rng.random((SUBJECTS, EFFECTS, EFFECTS), dtype=np.float32))
        arrays = {SCORES: terms, "alpha_chol": factor}
        dims = {SCORES: ("subject",), "alpha_chol": ("subject", "effect", "effect2")}
        return Record.of(step.key, self.models[step.model].name, values, arrays, dims)


def study_of(models: int) -> Any:
    import pandas as pd

    from cvvb.study import load_study

    rng = np.random.default_rng(0)
    size = SUBJECTS * 160
    data = pd.DataFrame({name: rng.choice(["x", "y"], size) for name in "BCDE"}).assign(
        subject=np.arange(size) % SUBJECTS,
        response=rng.choice(["correct", "error"], size, p=[0.8, 0.2]),
        rt=0.3 + rng.lognormal(-1, 0.4, size),
    )
    formulas = [*"BCDE", *map("*".join, itertools.combinations("BCDE", 2))]
    candidates = {"c": formulas, "A": formulas, "v": formulas, "tau": formulas[: models // 1000]}
    keys = {"data": {"correct_response": "correct"}, "models": {"family": "lba", **candidates}}
    return load_study(keys, data)


def measure(models: int, workers: int) -> dict[str, float]:
    from cvvb.execution.driver import execute
    from cvvb.execution.workers import Where

    study = study_of(models)
    with tempfile.TemporaryDirectory() as out:
        wall, cpu = time.perf_counter(), time.process_time()
        run = execute(study, Path(out), "screen", Where(workers=workers), TrivialJob)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        files = sum(1 for _ in Path(out).rglob("*"))
    assert len(run.ranking.scores.order) == models
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "models": models,
        "wall_s": wall,
        "driver_cpu_s": cpu,
        "worker_cpu_s": children.ru_utime + children.ru_stime,
        "driver_mb": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "files": files,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = range(1000, 10_001, 1000)
    parser.add_argument("--models", type=int, nargs="+", default=[1000, 10_000], choices=sizes)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.models[0], options.workers)))
        return
    rows = []
    for models in sorted(set(options.models)):
        command = [sys.executable, __file__, "--measure", f"--workers={options.workers}"]
        done = subprocess.run([*command, f"--models={models}"], stdout=subprocess.PIPE, check=True)
        rows.append(json.loads(done.stdout))
        print("  ".join(f"{name} {value:,.1f}" for name, value in rows[-1].items()), flush=True)
    if len(rows) > 1:
        sys.exit(0 if compare(rows[0], rows[-1]) else 1)


def compare(small: dict[str, float], large: dict[str, float]) -> bool:
    tasks = FOLDS * (large["models"] - small["models"])
    driver, worker, memory = (
        (large[name] - small[name]) / tasks
        for name in ("driver_cpu_s", "worker_cpu_s", "driver_mb")
    )
    print(
        f"Each further task: {1000 * driver:.2f} ms of driver CPU (scheduler and compaction "
        f"included), {1000 * worker:.2f} ms of worker CPU, {1024 * memory:.1f} kB of driver memory"
    )
    for seconds in FIT_SECONDS:
        print(f"With tasks of {seconds} s, one driver feeds about {seconds / driver:,.0f} workers")
    allowed = LINEAR_WITHIN * large["models"] / small["models"]
    growth = {name: large[name] / small[name] for name in ("wall_s", "driver_cpu_s", "driver_mb")}
    for name, factor in growth.items():
        print(f"{name} grew {factor:.1f} times (at most {allowed:.1f} counts as linear)")
    return max(growth.values()) <= allowed


if __name__ == "__main__":
    main()
