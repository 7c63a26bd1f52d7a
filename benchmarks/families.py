"""What each family costs, in CPU time: `python benchmarks/families.py`.

Screens one seven-effect model of each family on the example data, and times the diffusion
density against rtdists'. Exits with status 1
if a screen costs over twice the LBA's, or the density is not five times as fast.
"""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from cvvb.study import load_study
from cvvb_core.arrays import LANES
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.crossval.folds import assign_folds
from cvvb_core.families import DDM, LBA, LNR, RDM
from cvvb_core.likelihood.compiled import make_likelihood
from cvvb_core.model.design import build_design
from cvvb_core.model.family import to_linked
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Factor, Trials
from cvvb_core.posterior.problem import Problem

EXAMPLE = Path(__file__).resolve().parents[1] / "data" / "example.toml"
MAX_COST, MIN_SPEEDUP = 2, 5
MODELS = [
    Model(LBA(), {"c": "E", "v": "M+D"}),
    Model(RDM(), {"c": "E", "v": "D*M"}),
    Model(RDM(), {"c": "E", "A": "1", "v": "M+D"}),
    Model(LNR(), {"m": "M+D+E", "s": "M"}),
    Model(DDM(), {"a": "E", "v": "D", "sv": "1"}),
]
PLAIN = {"a": 1.2, "v": 1.5, "z": 0.5, "tau": 0.2}
VARIABILITIES = [{}, {"sv": 1.0}, {"sv": 1.0, "sz": 0.3, "stau": 0.1}]
# One call for all trials with scalar parameters, which is rtdists' fastest use.
RTDISTS = """
set.seed(1); rt <- 0.25 + rgamma({size}, 2, 6); side <- sample(1:2, {size}, replace = TRUE)
once <- function() rtdists::ddiffusion(
  rt, side, a = {a}, v = {v}, t0 = {tau}, z = {a} * {z}, sv = {sv}, sz = {a} * {sz}, st0 = {stau})
cat(min(replicate(4, sum(system.time(once())[1:2]))))
"""


def screen_seconds(model: Model, split: Split, seed: int) -> float:
    first = fit_fold(model, split, 0, seed)
    rest = [fit_fold(model, split, fold, seed, warm=first.state) for fold in range(1, 5)]
    return sum(fit.seconds for fit in [first, *rest])


def density_seconds(values: dict[str, float], size: int) -> float:
    """For one density in double precision, with no condensing."""
    rng = np.random.default_rng(1)
    subject, response = Factor(("1",), np.zeros(size, int)), rng.integers(2, size=size)
    trials = Trials(subject, Factor(("0", "1"), response), 0.25 + rng.gamma(2, 1 / 6, size))
    problem = Problem.on_all_trials(Model(DDM(), dict.fromkeys(values, "1")), trials)
    linked = [to_linked(p.link, values[p.name]) for p in problem.design.effect_parameters]
    alpha = np.repeat(np.array(linked)[:, None], LANES, axis=1)
    likelihood = make_likelihood(problem.design, problem.cells, precise=True)
    taken = []
    for _ in range(4):
        began = time.process_time()
        likelihood(alpha)
        taken.append(time.process_time() - began)
    return min(taken) / (size * LANES)


def rtdists_seconds(values: dict[str, float], size: int) -> float | None:
    if not shutil.which("Rscript"):
        return None
    script = RTDISTS.format(size=size, **{"sv": 0, "sz": 0, "stau": 0} | values)
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    return float(done.stdout) / size if done.returncode == 0 else None


def screens_are_cheap() -> bool:
    trials = load_study(EXAMPLE).trials
    split = Split(trials, assign_folds(trials, 5, 0))
    print(f"Five-fold screen of {len(trials):,} trials, compiling aside")
    costs = []
    for model in MODELS:
        fit_fold(model, split, 0, seed=0)
        seeds = range(7)
        costs.append(float(np.median([screen_seconds(model, split, seed) for seed in seeds])))
        effects = len(build_design(model, trials).effects)
        print(
            f"  {model.name:56} {effects} effects {costs[-1]:7.3f} s {costs[-1] / costs[0]:6.2f}x"
        )
    return max(costs) <= MAX_COST * costs[0]


def density_is_fast() -> bool:
    print("One diffusion density")
    speedups = []
    for varying in VARIABILITIES:
        size = 10_000 if "stau" in varying else 200_000
        ours, theirs = (f(PLAIN | varying, size) for f in (density_seconds, rtdists_seconds))
        line = f"  {', '.join(varying) or 'no variability':16} {ours * 1e9:9.1f} ns"
        if theirs is None:
            print(f"{line}   not compared: R or rtdists is not installed")
            continue
        speedups.append(theirs / ours)
        print(f"{line}   rtdists {theirs * 1e9:9.1f} ns {speedups[-1]:6.1f}x")
    return all(speedup >= MIN_SPEEDUP for speedup in speedups)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(0 if all([screens_are_cheap(), density_is_fast()]) else 1)
