"""Checks the three published studies against reference values, and against longer runs.

    python benchmarks/validate.py FOLDER OUT [PART ...]

FOLDER has the folders studies, data and reference. Runs are kept in OUT, and resume. The parts
are ranking, reference, effort, noise, leak, reach and seeds. The exit status is 1 if a
check fails.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from evidence import finish
from threadpoolctl import threadpool_limits

import cvvb
from cvvb.comparison.stored_run import Run
from cvvb.study import load_study
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.crossval.folds import assign_folds
from cvvb_core.evidence.tasks import run_pilot
from cvvb_core.settings import EvidenceSettings

STUDIES = {"forstmann": "forstmann2008", "rae": "rae2014", "wagenmakers": "wagenmakers2008"}
MIN_RHO = {"forstmann": 0.93, "rae": 0.97}
# Beyond three standard errors: the references for the two larger studies lean low.
SLACK = {"forstmann": 1, "rae": 3, "wagenmakers": 3}
EVIDENCE = {"target_se": 0.5, "questions": False}

# What was found, and whether it passes; None if it is only reported.
Finding = tuple[str, bool | None]


def study_file(shared: Path, name: str) -> Path:
    return shared / "studies" / f"{STUDIES[name]}.toml"


def published(shared: Path, kind: str, name: str) -> pd.DataFrame:
    """A reference table, indexed by model name."""
    table = pd.read_csv(shared / "reference" / f"{kind}_{STUDIES[name]}.csv", dtype=str)
    parameters = [column for column in ("c", "A", "v", "s", "tau") if column in table]
    names = [", ".join(f"{p}~{row[p]}" for p in parameters) for _, row in table.iterrows()]
    return table.drop(columns=parameters).astype(float).set_axis(names)


def run(shared: Path, folder: Path, name: str, stage: str = "all", **keys: object) -> pd.DataFrame:
    # The paper and the references hold out single trials.
    study = {**load_study(study_file(shared, name)).spec, "cv": {"by": "trials"}, **keys}
    data = shared / "data" / f"{STUDIES[name]}.csv"
    return cvvb.run(study, folder, data=data, stage=stage).table.set_index("model")


def screened(shared: Path, out: Path, name: str, effort: int = 1) -> pd.DataFrame:
    folder = out / (name if effort == 1 else f"{name}-effort-{effort}")
    return run(shared, folder, name, "screen", screen={"effort": effort})


def ranking(shared: Path, out: Path) -> Iterator[Finding]:
    for name in STUDIES:
        ours, paper = screened(shared, out, name), published(shared, "paper", name)
        scored = int(ours.elpd.notna().sum())
        yield f"{name}: {scored} of {len(ours)} models scored", scored == len(ours)
        if name in MIN_RHO:
            rho = ours.elpd.corr(paper.log_ml, method="spearman")
            yield f"{name}: Spearman rho with the paper's log ML {rho:.4f}", rho >= MIN_RHO[name]
        else:
            order = ours.elpd_per_fold[paper.elpd.sort_values().index]
            margin = order[10:].min() - order[:10].max()
            yield f"{name}: the paper's best ten beat its worst ten by {margin:.0f}", margin > 0


def reference(shared: Path, out: Path) -> Iterator[Finding]:
    for name in STUDIES:
        exact = published(shared, "exact", name)
        table = run(
            shared, out / name, name, evidence=EVIDENCE | {"top": 0, "include": list(exact.index)}
        )
        stored = Run(out / name)
        for model, row in exact.iterrows():
            elbo, found = stored.pilot(stored.study.find_model(model)).elbo, table.loc[model]
            allowed = 3 * np.hypot(found.log_ml_se, row.log_ml_se) + SLACK[name]
            error = found.log_ml - row.log_ml
            yield (
                f"{name} {model}: bound {elbo - row.elbo:+.1f}, log ML {error:+.2f} ± "
                f"{found.log_ml_se:.2f} (allowed {allowed:.1f}), {found.log_ml_method}, "
                f"{found.status}",
                row.elbo - 3 <= elbo <= row.log_ml
                and found.log_ml_se <= 0.5
                and abs(error) <= allowed,
            )


def effort(shared: Path, out: Path) -> Iterator[Finding]:
    for name in STUDIES:
        usual, longer = screened(shared, out, name), screened(shared, out, name, 10)
        gap = usual.elpd_per_fold - longer.elpd_per_fold
        allowed = np.maximum(0.5, 2 * usual.mcse / 5)[gap.index]
        outside = gap[~(gap.abs() <= allowed)]
        yield (
            f"{name}: {len(gap) - len(outside)} of {len(gap)} within tolerance of ten times the "
            f"effort; mean gap {gap.mean():+.2f}, median size {gap.abs().median():.2f} per fold",
            outside.empty,
        )
        for model, size in outside.items():
            yield f"    {model} (rank {usual['rank'][model]}): {size:+.2f}", None


def noise(shared: Path, out: Path) -> Iterator[Finding]:
    """The same folds with other random draws, which can also choose other optima."""
    for name in STUDIES:
        study, usual = load_study(study_file(shared, name)), screened(shared, out, name)
        split = Split(study.trials, assign_folds(study.trials, study.folds, study.seed))
        again = {}
        for model in study.models:
            first = fit_fold(model, split, 0, study.seed + 1)
            fits = [first] + [
                fit_fold(model, split, fold, study.seed + 1, warm=first.state)
                for fold in range(1, study.folds)
            ]
            again[model.name] = {
                "elpd": sum(fit.elpd_by_subject.sum() for fit in fits),
                "mcse": np.linalg.norm([fit.mcse for fit in fits]),
            }
        other = pd.DataFrame(again).T
        gap = other.elpd - usual.elpd
        z, per_fold = gap / np.hypot(other.mcse, usual.mcse), gap / study.folds
        yield (
            f"{name}: gaps between seeds are {np.sqrt((z**2).mean()):.2f} of their errors (RMS), "
            f"and {(z.abs() > 3).sum()} of {len(z)} are beyond 3",
            None,
        )
        for model in gap.index[per_fold.abs() > 0.5]:
            yield f"    {model}: {per_fold[model]:+.2f} per fold, {z[model]:+.1f} errors", None


def leak(shared: Path, out: Path) -> Iterator[Finding]:
    """Folds 2 to 5 of the reference models, started from the first fold and cold."""
    for name in STUDIES:
        study, gaps, variances = load_study(study_file(shared, name)), [], []
        split = Split(study.trials, assign_folds(study.trials, study.folds, study.seed))
        for model in map(study.find_model, published(shared, "exact", name).index):
            first = fit_fold(model, split, 0, 0).state
            for fold in range(1, study.folds):
                warm, cold = (
                    fit_fold(model, split, fold, 0, warm=first),
                    fit_fold(model, split, fold, 1),
                )
                gaps.append(warm.elpd_by_subject.sum() - cold.elpd_by_subject.sum())
                variances.append(warm.mcse**2 + cold.mcse**2)
        mean, error = np.mean(gaps), np.sqrt(np.mean(variances) / len(gaps))
        yield (
            f"{name}: warm less cold {mean:+.2f} ± {error:.2f} per fold, over {len(gaps)} folds",
            abs(mean) <= 3 * error,
        )


def reach(shared: Path, out: Path) -> Iterator[Finding]:
    """Which method the default run ends with, on all 27 Forstmann models."""
    table = run(shared, out / "forstmann", "forstmann", evidence=EVIDENCE | {"top": 27})
    by_is2 = (table.log_ml_method == "is2") & (table.status == "ok")
    for size, group in by_is2.groupby(table.n_effects):
        yield f"{size} effects: IS² for {group.sum()} of {len(group)}", size > 7 or group.all()
    yield f"IS² for {by_is2.sum()} of 27; {(table.status == 'ok').sum()} are ok", None


def seeds(shared: Path, out: Path) -> Iterator[Finding]:
    study = load_study(study_file(shared, "forstmann"))
    model = study.find_model("c~E, A~1, v~M, tau~1")
    pilots = (run_pilot(model, study.trials, seed, EvidenceSettings()) for seed in range(20))
    found = [finish(study, model, pilot, seed) for seed, pilot in enumerate(pilots)]
    spread = np.std([each.log_ml for each in found], ddof=1)
    reported = np.sqrt(np.mean([each.se**2 for each in found]))
    yield f"20 seeds: sd {spread:.3f}, reported {reported:.3f}", 1 / 1.5 <= spread / reported <= 1.5


PARTS = {part.__name__: part for part in (ranking, reference, effort, noise, leak, reach, seeds)}


def main(shared: Path, out: Path, parts: list[str]) -> int:
    failed = False
    for part in parts:
        for text, passed in PARTS[part](shared, out):
            print("    " if passed is None else "ok  " if passed else "MISS", text, flush=True)
            failed |= passed is not None and not passed
    return int(failed)


if __name__ == "__main__":
    if len(sys.argv) < 3 or not set(sys.argv[3:]) <= set(PARTS):
        sys.exit(__doc__)
    with threadpool_limits(1):
        sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or list(PARTS)))
