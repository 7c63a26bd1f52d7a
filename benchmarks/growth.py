"""How the CPU time and memory of one five-fold screen grow with the subjects and the trials.

Ten times either should cost at most twelve times as much. Run: python benchmarks/growth.py
"""

import sys
import time
import tracemalloc
from typing import Any

import numpy as np
import pandas as pd

import cvvb
from cvvb.study import Study, load_study
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.crossval.folds import assign_folds

LIMIT = 12.0
SUBJECTS, TRIALS_PER_CONDITION = 50, 100
STUDY: dict[str, Any] = {
    "data": {"correct_response": "correct"},
    "models": {"c": ["1", "E"], "v": "M"},
}
VALUES = {
    "model": "c~E, v~M",
    "median": {"A": 0.6, "c": 0.6, "c[speed]": 0.35, "v": 2.8, "v[mismatch]": 1.2, "tau": 0.2},
    "sd": {"A": 0.2, "c": 0.2, "v": 0.15, "tau": 0.15},
}


def simulated(subjects: int, trials: int, seed: int) -> Study:
    design = {"subjects": subjects, "trials": trials, "within": {"E": ["accuracy", "speed"]}}
    return load_study(STUDY, cvvb.simulate(STUDY, source=VALUES, design=design, seed=seed))


def screen(study: Study) -> int:
    """Every model on every fold, as one worker would. Gives the number of optimisation steps."""
    split, steps = Split(study.trials, assign_folds(study.trials, study.folds, study.seed)), 0
    for model in study.models:
        first = fit_fold(model, split, 0, study.seed)
        rest = (
            fit_fold(model, split, k, study.seed, warm=first.state) for k in range(1, study.folds)
        )
        steps += first.steps + sum(fit.steps for fit in rest)
    return steps


def cost(subjects: int, trials: int, repeats: int = 3) -> dict[str, float]:
    """Mean CPU seconds and steps over several data sets, and one screen's peak allocation."""
    seconds, steps = [], []
    for seed in range(repeats):
        study = simulated(subjects, trials, seed)
        started = time.process_time()
        steps.append(screen(study))
        seconds.append(time.process_time() - started)
    # Apart, because tracing slows every allocation.
    study = simulated(subjects, trials, 0)
    tracemalloc.start()
    screen(study)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": np.mean(seconds), "steps": np.mean(steps), "megabytes": peak / 1e6}


def growth(subjects: int = SUBJECTS, trials: int = TRIALS_PER_CONDITION) -> pd.DataFrame:
    """The cost at a base size and at ten times each dimension, with ratios to the base."""
    # Compiling happens once, and would flatter the ratios.
    screen(simulated(4, trials, 0))
    sizes = [(subjects, trials), (10 * subjects, trials), (subjects, 10 * trials)]
    table = pd.DataFrame([{"subjects": j, "trials": 2 * n, **cost(j, n)} for j, n in sizes])
    return table.assign(
        time_ratio=table["seconds"] / table["seconds"][0],
        memory_ratio=table["megabytes"] / table["megabytes"][0],
    )


if __name__ == "__main__":
    figures = growth(*map(int, sys.argv[1:]))
    print(figures.round(2).to_string(index=False))
    worst = figures[["time_ratio", "memory_ratio"]].to_numpy().max()
    print(f"The largest ratio is {worst:.1f}, and the limit is {LIMIT:g}.")
    sys.exit(int(worst > LIMIT))
