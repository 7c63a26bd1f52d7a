"""What hard posteriors cost through `cvvb fit`, and a whole analysis through `init` and `run`.

    python benchmarks/exact.py DATA [CASE ...]

DATA is a folder with forstmann2008.csv and dutilh2019.csv. Each command runs in a fresh process, so
its figures include start-up, reading and the diagnostics. Numba's code is already cached.
A posterior's cost varies severalfold with the seed, so each is given as least, median and most.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import growth
import pandas as pd
import sweep
from unit import nanoseconds_per_trial

import cvvb

_BY_ACCURACY, _BY_STIMULUS = 'correct_response = "correct"', 'correct_column = "stimulus"'
# Each case's data and model.
CASES = {
    "forstmann": ("forstmann", "lba: c~E, v~M"),
    "60 subjects": (60, "lba: c~E, v~M"),
    "600 subjects": (600, "lba: c~E, v~M"),
    "diffusion": ("dutilh", "ddm: a~cond, v~cond, z~cond, sv~1, tau~cond, stau~1"),
    "lba with lapses": ("dutilh", "lba: c~cond*R, v~cond*M, s~M, tau~cond, lapse~1"),
}
SEEDS = range(5)


def comparison(data: Path) -> pd.DataFrame:
    """Dutilh and others' eighth: easy and fast, against hard and accurate."""
    table = pd.read_csv(data / "dutilh2019.csv")
    cond = table.cell.map({"easy-speed-even": "A", "hard-accuracy-even": "B"})
    return table.drop(columns="cell").assign(cond=cond)[cond.notna() & table.rt.between(0.2, 3)]


def _table(data: Path, source: str | int) -> pd.DataFrame:
    if isinstance(source, str):
        return comparison(data) if source == "dutilh" else pd.read_csv(data / "forstmann2008.csv")
    design = {"subjects": source, "trials": 30, "within": {"E": ["accuracy", "speed"]}}
    return cvvb.simulate(growth.STUDY, source=growth.VALUES, design=design, seed=0)


def fit(data: Path, case: str, seed: int, effort: float = 1.0) -> dict[str, float]:
    source, model = CASES[case]
    table, coding = _table(data, source), _BY_STIMULUS if source == "dutilh" else _BY_ACCURACY
    with tempfile.TemporaryDirectory() as folder:
        study, family = Path(folder, "study.toml"), model.split(":")[0]
        table.to_csv(Path(folder, "data.csv"), index=False)
        study.write_text(f'[data]\npath = "data.csv"\n{coding}\n[models]\nfamily = "{family}"\n')
        command = [*sweep.COMMAND, "fit", str(study), "--model", model, "--effort", str(effort)]
        command += ["--seed", str(seed), "--format", "json"]
        unit, began = nanoseconds_per_trial(), time.perf_counter()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, **pipes) as process:
            printed, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    wall, cpu, result = time.perf_counter() - began, sum(usage[:2]), json.loads(printed)
    unit = (unit + nanoseconds_per_trial()) / 2
    return {
        "wall": wall,
        "cpu": cpu,
        "units": cpu / (unit * 1e-9 * len(table)),
        "megabytes": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        "converged": not any("not converged" in warning for warning in result["warnings"]),
        "largest R-hat of a mean": max(row["r_hat"] for row in result["summary"]),
    }


def posteriors(data: Path, cases: list[str] | None = None) -> dict[str, object]:
    found = {}
    for case in cases or CASES:
        fit(data, case, 0, 0.01)  # Compiles what is not cached.
        runs = [fit(data, case, seed) for seed in SEEDS]
        columns = {name: [run[name] for run in runs] for name in runs[0]}
        found[case] = {"converged": f"{sum(columns.pop('converged'))} of {len(runs)}"}
        found[case] |= {name: [min(x), median(x), max(x)] for name, x in columns.items()}
        print(case, found[case], file=sys.stderr, flush=True)
    return found


def analysis(data: Path, out: Path) -> dict[str, object]:
    """The unedited draft: its families, both stages and the report, on two workers."""
    out.mkdir(parents=True)
    comparison(data).to_csv(out / "data.csv", index=False)
    drafted = sweep.measure("init", out / "data.csv", "--out", out / "study.toml")
    ran = sweep.measure("run", out / "study.toml", "--out", out / "run", "--workers", 2)
    table, expected = cvvb.results(out / "run"), cvvb.check(out / "study.toml")
    estimate = expected["screen_cpu_seconds"] + expected["evidence_cpu_seconds"]
    return {
        "wall": drafted.wall + ran.wall,
        "init": vars(drafted),
        "run": vars(ran),
        "models": len(table),
        "with a marginal likelihood": int(table.log_ml.count()),
        "check's estimate / time": estimate / ran.cpu,
    }


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(CASES):
        sys.exit(f"{__doc__}\nThe cases are {', '.join(CASES)}.")
    print(json.dumps(posteriors(Path(sys.argv[1]), sys.argv[2:]), indent=2))
