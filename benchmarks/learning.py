"""What learning models cost, and how they agree with HDDM, on HDDM's example data.

    python benchmarks/learning.py HDDM_RLDDM.CSV [cost] [hddm] [screen]

`cost` and `hddm` use one core, and `cost` counts CPU time. `screen` needs two idle cores.
"""

import os

# Before NumPy loads: idle BLAS threads would count as CPU time.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import sys
import tempfile
import time
from typing import Any

import numpy as np
import pandas as pd

import cvvb
from cvvb.study import Study, load_study
from cvvb_core.arrays import lane_rows
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.likelihood.compiled import make_likelihood
from cvvb_core.posterior.problem import Problem

MOST_RATIO, MOST_SECONDS, MOST_SDS = 2.0, 60.0, 2.0
LEARNER = {"reward": "feedback", "state": "split_by", "start": 0.5}
# The group means, and their posterior sds, of HDDM's tutorial on reinforcement learning.
HDDM = {"a": (1.751, 0.084), "tau": (0.435, 0.045), "v:Q": (4.16, 0.80), "Q.rate": (-2.48, 0.39)}
# For each family, the parameter that learns, and its formula with a covariate and with learning.
FORMULAS = {
    "ddm": ("v", "x", "Q"),
    "rdm": ("v", "R*x", "R+Q"),
    "lba": ("v", "R*x", "R+Q"),
    "lnr": ("m", "R*x", "R+Q"),
    "softmax": ("u", "R*x", "R+Q"),
}


def study(models: dict[str, Any], learner: dict[str, Any], **data: Any) -> dict[str, Any]:
    return {
        "data": {"subject": "subj_idx", **data},
        "learning": {"Q": LEARNER | learner},
        "models": models,
    }


def likelihood_cost(loaded: Study) -> float:
    """Nanoseconds per trial for 16 draws and their gradients, on every trial."""
    problem = Problem.on_all_trials(loaded.models[0], loaded.trials)
    likelihood = make_likelihood(problem.design, problem.cells, precise=False)
    alpha, gradient = (lane_rows(problem.design.n_rows) for _ in range(2))
    alpha[:] = problem.starts()[0][: len(alpha), None]
    alpha += np.random.default_rng(0).normal(0, 0.05, alpha.shape)
    seconds = []
    for _ in range(40):
        began = time.process_time()
        likelihood(alpha, gradient)
        seconds.append(time.process_time() - began)
    return 1e9 * min(seconds) / len(loaded.trials)


def screening_cost(loaded: Study) -> float:
    """CPU seconds for a cold fold and a warm one, once all is compiled."""
    split = Split(loaded.trials, loaded.fold_plan.assign(loaded.trials, 5, 0))
    first = fit_fold(loaded.models[0], split, 0, 0)
    fits = (fit_fold(loaded.models[0], split, 1, 0, warm=warm) for warm in (None, first.state))
    return sum(fit.seconds for fit in fits)


def cost(frame: pd.DataFrame) -> bool:
    frame, met = frame.assign(x=np.random.default_rng(0).normal(size=len(frame))), True
    print("family    likelihood, ns a trial         two folds, s")
    print("          covariate learning ratio   covariate learning ratio")
    for family, (name, *formulas) in FORMULAS.items():
        line = f"{family:<8}"
        pair = [
            load_study(study({"family": family, name: formula}, {}, covariates="x"), frame)
            for formula in formulas
        ]
        for measure, places in ((likelihood_cost, 0), (screening_cost, 2)):
            plain, learning = map(measure, pair)
            line += f"  {plain:9.{places}f} {learning:8.{places}f} {learning / plain:5.1f} "
            met &= learning / plain <= MOST_RATIO
        print(line, flush=True)
    return met


def hddm(frame: pd.DataFrame) -> bool:
    """HDDM states a and tau as means on their natural scales, so ours are averaged there too."""
    models = {"family": "ddm", "v": "0+Q", "z": 0.5, "lapse": 0.05}
    fit = cvvb.fit(
        study(models, {}, lapse_max=5), "v~0+Q, z=0.5, lapse=0.05", data=frame, effort=1 / 8
    )
    met = True
    print("effect    cvvb (sd)       HDDM (sd)      gap in HDDM's sds")
    for effect, (theirs, sd) in HDDM.items():
        draws = fit.posterior["mu"].sel(effect=effect).values
        if effect in ("a", "tau"):
            variance = fit.posterior["Sigma"].sel(effect=effect, effect2=effect).values
            draws = np.exp(draws + variance / 2)
        gap = (draws.mean() - theirs) / sd
        ours = f"{draws.mean():6.3f} ({draws.std():.3f})"
        print(f"{effect:<8} {ours}  {theirs:6.3f} ({sd:.3f})  {gap:+.1f}")
        met &= abs(gap) <= MOST_SDS
    return met


def screen(frame: pd.DataFrame) -> bool:
    models = {"family": "ddm", "a": ["1", "cond"], "v": ["0+Q", "0+Q:cond"], "z": [0.5, "1"]}
    learner = {"rate": ["1", "sign"], "forget": [0, "1"]}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        cvvb.run(study(models, learner, rt_min=0.2), folder, data=frame, workers=2, stage="screen")
        seconds, table = time.perf_counter() - began, cvvb.results(folder)
    done = int((table["status"] == "ok").sum())
    print(f"{done} of {len(table)} models screened in {seconds:.0f} s; best: {table['model'][0]}")
    return done == len(table) and seconds <= MOST_SECONDS


def main(arguments: list[str]) -> None:
    path, *asked = arguments or sys.exit(__doc__)
    parts, frame = {"cost": cost, "hddm": hddm, "screen": screen}, pd.read_csv(path)
    missed = [name for name in asked or parts if not parts[name](frame)]
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
