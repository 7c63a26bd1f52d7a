"""Stores written by hand, so that every number in them is known and no fit is waited for."""

import html
import re
import zlib
from dataclasses import replace

import numpy as np
import pandas as pd

from cvvb.comparison.stored_run import Run
from cvvb.execution.driver import prepare
from cvvb.store.records import FOLD, SCORES, Key, Record
from cvvb.study import load_study
from cvvb_core.crossval.fit_fold import STATE_DIMS
from cvvb_core.evidence import PILOT_DIMS
from cvvb_core.model.design import build_design
from cvvb_core.model.simulate import simulate

FOLDS = 2
SCRIPT = "<img src=x onerror=alert(1)>"
MATHS = r"$\nope{$ & 速"
SUBJECTS = ["</script><b>", "$a^$", "_s", *(f"s{i}" for i in range(9))]
BEST = "c~E, A~1, v~M, tau~1"
MODELS = {"c": ["1", "E"], "v": ["1", "M"], "tau": ["1", "E"]}
# The first level is "careful" to the simulator, and the second "fast".
LEVELS = sorted([SCRIPT, MATHS])
TRUTH = {"c": [1.0, 0.5], "A": [0.5], "v": [3.0, 1.5], "tau": [0.2]}


def trial_table(subjects=SUBJECTS, each=120):
    rng = np.random.default_rng(0)
    size = each * len(subjects)
    return pd.DataFrame(
        {
            "subject": np.repeat(subjects, each),
            "E": np.resize(LEVELS, size),
            "W": rng.choice(["a", "b", "c"], size),
            "response": rng.choice(["correct", "error"], size, p=[0.8, 0.2]),
            "rt": 0.3 + rng.exponential(0.3, size),
        }
    )


def study_of(models=MODELS, table=None, data=(), **sections):
    keys = {"data": {"correct_response": "correct", **dict(data)}, "cv": {"folds": FOLDS}}
    return load_study(
        keys | sections | {"models": models}, trial_table() if table is None else table
    )


def true_alpha(design):
    """Subjects differ by up to a tenth, alike in every effect but for a little noise."""
    centre = []
    for name, predictor in design.predictors.items():
        size = len(predictor.effects)
        centre += list(np.log(np.resize(TRUTH[name], size))) if name in TRUTH else [-1.0] * size
    subjects = design.trials.n_subjects
    noise = np.random.default_rng(1).normal(0, 0.02, (subjects, len(centre)))
    return np.array(centre) + np.linspace(-0.1, 0.1, subjects)[:, None] + noise


def simulated(study, name=BEST):
    """The study, with responses and times from one of its models."""
    model = study.find_model(name)
    alpha = true_alpha(build_design(model, study.trials))
    return replace(study, trials=simulate(model, study.trials, alpha, np.random.default_rng(2)))


def known_terms(name, subjects):
    """(fold, subject) scores: c needs E, v needs M, and E in tau costs next to nothing."""
    gain = 2.0 * ("c~E" in name) + 5.0 * ("v~M" in name) - 0.1 * ("tau~E" in name)
    return gain + np.random.default_rng(zlib.crc32(name.encode())).normal(0, 0.1, (FOLDS, subjects))


def write_store(out, study, scores=None, evidence=None):
    """`scores` maps names to terms, to a failure's text, or to None for a model still to come.

    `evidence` maps names to (log_ml, problem). Without it, the run is of screening only.
    """
    prepare(study, out, "screen" if evidence is None else "all")
    run, rng = Run(out), np.random.default_rng(3)
    run.folder.journal.directory.mkdir(exist_ok=True)
    for model, candidate in zip(study.models, run.inputs.candidates, strict=True):
        name, design = model.name, build_design(model, study.trials)
        terms = (scores or {}).get(name, known_terms(name, study.trials.n_subjects))
        alpha = true_alpha(design)
        mu = np.append(alpha.mean(axis=0), np.zeros(len(design.slopes)))
        for fold in range(FOLDS) if terms is not None else ():
            key = Key(FOLD, candidate.fingerprint, fold)
            failed = isinstance(terms, str)
            run.folder.add(
                Record.failed(key, name, terms, retry=False)
                if failed
                else _fold(key, name, terms[fold], mu, alpha)
            )
        if name in (evidence or {}):
            run.folder.add(_plan(run.inputs.pilot_key(candidate), name, mu, alpha, rng))
            log_ml, problem = evidence[name]
            values = {"log_ml": log_ml, "se": 0.1, "method": "is2", "problem": problem}
            values |= {"ess": 99.0, "pareto_k": 0.3, "batch_spread": 0.2, "draws": 500.0}
            run.folder.add(Record(run.inputs.estimate_key(candidate), name, values))
    return out


def _fold(key, name, terms, mu, alpha):
    values = {"elpd": float(terms.sum()), "elpd_joint": 0.0, "mcse": 0.1, "elbo": 0.0}
    values |= {"seconds": 0.0, "steps": 100, "attempts": 1, "floored": 0}
    limit = np.full_like(alpha, np.inf)
    arrays = {SCORES: terms, "alpha_mean": alpha, "alpha_limit": limit, "mu_mean": mu}
    return Record.of(key, name, values, arrays, {**STATE_DIMS, SCORES: ("subject",)})


def _plan(key, name, mu, alpha, rng, draws=200):
    size = alpha.shape[1]
    arrays = {
        "mu_draws": rng.normal(mu, 0.02, (draws, len(mu))),
        "alpha_draws": rng.normal(alpha, 0.002, (draws, *alpha.shape)),
        "sigma_draws": np.tile(0.01 * (np.eye(size) + 1), (draws, 1, 1)),
    }
    return Record.of(key, name, {"method": "is2", "elbo": 0.0, "note": ""}, arrays, PILOT_DIMS)


def words(markup, section=None):
    """What a reader sees of a page, or of one section."""
    if section:
        markup = markup.split(f'<section id="{section}">')[1].split("</section>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())
