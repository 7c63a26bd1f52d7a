"""Studies whose right conclusions are known, for the calibration and its quick tests."""

from pathlib import Path

import numpy as np
import pandas as pd

import cvvb
from cvvb.api.results import Results
from cvvb.execution.driver import execute
from cvvb.execution.workers import Where
from cvvb.study import load_study

SDT = Path(__file__).parents[2] / "data" / "sdt.py"
LEXICAL = {
    "data": {"correct_response": "correct"},
    "base": {"c": "E", "v": "W*M", "s": "M", "tau": "E"},
}
RAE = {"data": {"correct_column": "S"}, "base": {"c": "E*R", "v": "S*M", "s": "M", "tau": "E"}}
CENTRES = {"c": 0.7, "A": 0.6, "v": 1.8, "tau": 0.2}
# On the log scale: the spread of each parameter between people, and of each effect on it.
SPREAD, EFFECT_SPREAD = 0.2, 0.06
MATCH_EFFECT = 0.9


def run(study, table, out, client, stage="screen"):
    """As `cvvb.run`, without its report. Gives the conclusions, and the ranking."""
    results = Results(execute(load_study(study, table), Path(out), stage, Where(client=client)))
    return cvvb.inclusion(results).set_index(["parameter", "factor"]), results.table


def _name(formulas):
    return ", ".join(f"{name}~{formula}" for name, formula in formulas.items())


def with_placebos(table, source, kind, numbers):
    """The base model, and one more for each meaningless label, in c, v and tau in turn."""
    table, base, names = table.copy(), source["base"], []
    subject = table.groupby("subject").ngroup()
    block = ((table.E.shift() != table.E) | (subject != subject.shift())).cumsum() - 1
    late = table.groupby("subject").cumcount() >= subject.map(subject.value_counts()) / 2
    for number in numbers:
        rng = np.random.default_rng([number, kind == "halves"])
        if kind == "blocks":
            blocks = table.groupby(block)[["subject", "E"]].first()
            blocks = blocks.assign(luck=rng.random(len(blocks))).groupby(["subject", "E"])
            label = (blocks.luck.rank().to_numpy() % 2)[block]
        else:
            label = (rng.permutation(subject.max() + 1)[subject] + late) % 2
        table[f"P{number}"] = np.where(label, "x", "y")
        parameter = ("c", "v", "tau")[number % 3]
        names.append(_name({**base, parameter: f"{base[parameter]}+P{number}"}))
    return {"data": source["data"], "models": {"list": [_name(base), *names]}}, table


def real_effects(source):
    """The base model, the same without E in c, and the same with E in v."""
    base = source["base"]
    changes = [{}, {"c": base["c"][2:] or "1"}, {"v": f"E*{base['v']}"}]
    return {"data": source["data"], "models": {"list": [_name(base | one) for one in changes]}}


def lba_table(seed, effects, subjects=20, each=200, factors="E", spreads=None, blocks=0, drift=0):
    """`effects` maps (parameter, factor) to a mean change on the log scale; "group" is between.

    `spreads` gives some of them another spread. With `blocks`, the first factor alternates between
    that many, from a counterbalanced start. The threshold wanders by `drift` from block to block.
    """
    rng, size = np.random.default_rng(seed), subjects * each
    subject, time = np.divmod(np.arange(size), each)
    levels = {name: rng.integers(2, size=size) for name in factors}
    levels["group"], block = subject * 2 // subjects, time * max(blocks, 1) // each
    if blocks:
        levels[factors[0]] = (block + subject) % 2
    logs = {
        name: np.log(x) + rng.normal(0, SPREAD, subjects)[subject] for name, x in CENTRES.items()
    }
    logs["c"] += rng.normal(0, drift, (subjects, max(blocks, 1)))[subject, block]
    for (name, factor), change in effects.items():
        spread = (spreads or {}).get((name, factor), 0 if factor == "group" else EFFECT_SPREAD)
        logs[name] += rng.normal(change, spread, subjects)[subject] * (levels[factor] - 0.5)
    match = rng.normal(MATCH_EFFECT, SPREAD, subjects)[subject, None] * [0.5, -0.5]
    c, A, v, tau = (np.exp(logs[name])[:, None] for name in CENTRES)
    times = np.full((size, 2), np.inf)
    while (lost := np.isinf(times).all(axis=1)).any():
        rates = rng.normal(v * np.exp(match))
        with np.errstate(divide="ignore"):
            times[lost] = ((c + A * rng.random((size, 2))) / rates.clip(0))[lost]
    table = pd.DataFrame({name: np.where(x, "b", "a") for name, x in levels.items()})
    response = np.where(times.argmin(axis=1), "error", "correct")
    table = table.assign(subject=subject, response=response, rt=tau[:, 0] + times.min(axis=1))
    return table[table.rt < 10].reset_index(drop=True)


def lba_study(**models):
    return {"data": {"correct_response": "correct"}, "models": models}


def two_groups(seed, ratio, subjects=40, each=200):
    study = lba_study(c=["E", "E+group"], v=["M", "M+group"], tau=["1", "group"])
    effects = {("c", "E"): -0.5, ("c", "group"): np.log(ratio)}
    return study, lba_table(seed, effects, subjects, each)


INTERLEAVED_TRUTH = {("c", "E"): -0.5, ("v", "D"): -0.3}


def interleaved(seed, subjects=12, each=400):
    study = lba_study(c=["1", "E", "D", "E*D"], v=["M", "D*M"], tau=["1", "E"])
    return study, lba_table(seed, INTERLEAVED_TRUTH, subjects, each, "ED")


def signal_detection(seed, subjects=40, each=200):
    rng, size = np.random.default_rng(seed), subjects * each
    subject, is_signal = np.arange(size) // each, rng.random(size) < 0.5
    d, c = rng.normal([[1.5], [0]], [[0.4], [0.25]], (2, subjects))[:, subject]
    said_yes = rng.normal(np.where(is_signal, 0.5, -0.5) * d - c) > 0
    table = pd.DataFrame({"subject": subject, "P": rng.choice(list("abcd"), size)})
    table["S"], table["response"] = (np.where(x, "yes", "no") for x in (is_signal, said_yes))
    models = {"family": str(SDT), "list": ["d~1, c~1", "d~P, c~P"]}
    return {"data": {"correct_column": "S"}, "models": models}, table


SEARCH_TRUTH = {("c", "E"): -0.5, ("v", "F"): -0.3, ("v", "G"): 0.25, ("tau", "H"): 0.3}


def million_models(seed, subjects=20, each=400):
    """Four factors in five parameters. The first cell of s sets the scale."""
    factors = list("EFGH")
    models = {name: {"any": factors} for name in ("c", "A", "tau", "s")}
    study = lba_study(**models, v={"always": "M", "any": factors}) | {"search": {"max_models": 500}}
    return study, lba_table(seed, SEARCH_TRUTH, subjects, each, "EFGH")
