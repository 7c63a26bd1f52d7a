"""A study for each option, with the meaning of its effects written out by hand."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

import cvvb
from cvvb.study import load_study
from cvvb_core.model.design import build_design
from support.textbook_lba import Race

SIDES = ["left", "right"]
PLAIN = {"c": 0.5, "A": 0.5, "s": 1.0, "tau": 0.2}
DRIFTS = {"v[match]": 1.0, "v[mismatch]": 0.2}


@dataclass
class Case:
    """`meaning(effects, columns, response)` gives what differs from PLAIN and from v~M."""

    models: dict
    mean: dict
    meaning: Callable = lambda e, t, r: {}
    data: dict = field(default_factory=dict)
    priors: dict = field(default_factory=dict)
    within: dict = field(default_factory=dict)
    between: dict = field(default_factory=dict)
    without: dict = field(default_factory=dict)
    """Changes to the tables that take the option away."""

    def keys(self, plain=False):
        tables = {
            "data": {"correct_column": "S", **self.data},
            "models": {"c": 0.5, "A": 0.5, "v": "M", "tau": 0.2, **self.models},
            "priors": self.priors,
            "cv": {"folds": 3},
        }
        for name, changes in self.without.items() if plain else ():
            tables[name] = {k: v for k, v in (tables[name] | changes).items() if v is not None}
        return tables

    @property
    def name(self):
        formulas = {k: v for k, v in self.keys()["models"].items() if not k.endswith("_drift")}
        return ", ".join(f"{k}{'~' if isinstance(v, str) else '='}{v}" for k, v in formulas.items())

    def simulate(self, subjects, trials, sd=0.12, seed=0):
        """About `trials` for each subject."""
        within = {"S": SIDES} | self.within
        per_cell = max(1, trials // int(np.prod([len(levels) for levels in within.values()])))
        spread = {name.split("[")[0].split(":")[0]: sd for name in self.mean}
        return cvvb.simulate(
            self.keys(),
            source={"model": self.name, "mean": self.mean, "sd": spread},
            design={"within": within, "between": self.between},
            subjects=subjects,
            trials=per_cell,
            seed=seed,
        )

    def load(self, table, plain=False):
        study = load_study(self.keys(plain), table)
        return study, build_design(study.models[0], study.trials)

    def columns(self, table):
        found = {name: table[name].to_numpy() for name in table}
        for name in self.data.get("covariates", ()):
            values = found[name].astype(float)
            found[name] = (values - values.mean()) / values.std()
        return found | {"response": table["response"].fillna("").to_numpy(str)}

    def race(self, effects, columns):
        accumulators, lapse = {}, self.models.get("lapse", 0.0)
        for response in self.within.get("S", SIDES):
            found = PLAIN | self.meaning(effects, columns, response)
            if "v" not in found:
                found["v"] = np.exp(by_match(effects, columns, response))
            lapse = found.pop("lapse", lapse)
            accumulators[response] = found
        return Race(accumulators, lapse, self.data, self.models.get("truncated_drift", False))

    def log_likelihood(self, effects, columns):
        return self.race(effects, columns).log_likelihood(columns["response"], columns["rt"])


def true_effects(table):
    """Each effect's value on every row."""
    return {name: table["subject"].map(by).to_numpy() for name, by in table.attrs["alpha"].items()}


def by_match(e, t, r):
    return np.where(t["S"] == r, e["v[match]"], e["v[mismatch]"])


def by_level(e, name, levels):
    return sum(e[f"{name}[{level}]"] * (levels == level) for level in np.unique(levels))


def free_tau(e, t, r):
    return {"tau": np.exp(e["tau"])}


TAU = {"tau": np.log(0.2)}
SLOW = {"v[match]": 0.2, "v[mismatch]": -0.5}
PACE = {"E": ["accuracy", "speed"]}

CASES = {
    "constants": Case(
        {"c": 0.9, "A": 0.3, "s": 0.7, "tau": 0.12},
        DRIFTS,
        lambda e, t, r: {"c": 0.9, "A": 0.3, "s": 0.7, "tau": 0.12},
        without={"models": {"s": None}},
    ),
    "fixed lapse": Case(
        {"tau": "1", "lapse": 0.1},
        DRIFTS | TAU,
        free_tau,
        {"lapse_max": 2.0},
        without={"models": {"lapse": None}},
    ),
    "estimated lapse": Case(
        {"tau": "1", "lapse": "1"},
        DRIFTS | TAU | {"lapse": -2.2},
        lambda e, t, r: {"tau": np.exp(e["tau"]), "lapse": expit(e["lapse"])},
        {"lapse_max": 2.0},
        without={"models": {"lapse": 0.002}},
    ),
    "deadline": Case({"tau": "1"}, DRIFTS | TAU, free_tau, {"deadline": 0.52}),
    "trimming": Case(
        {"tau": "1"},
        DRIFTS | TAU,
        free_tau,
        {"rt_min": 0.36, "rt_max": 0.6, "renormalise": True},
        without={"data": {"renormalise": False}},
    ),
    "truncated drifts": Case(
        {"tau": "1", "truncated_drift": True},
        SLOW | TAU,
        free_tau,
        without={"models": {"truncated_drift": False}},
    ),
    "negative drifts": Case(
        {"negative_drift": True},
        {"v[match]": 3.0, "v[mismatch]": -0.5},
        lambda e, t, r: {"v": np.where(t["S"] == r, e["v[match]"], e["v[mismatch]"])},
    ),
    "negative truncated drifts": Case(
        {"negative_drift": True, "truncated_drift": True},
        {"v[match]": 1.5, "v[mismatch]": -1.5},
        lambda e, t, r: {"v": np.where(t["S"] == r, e["v[match]"], e["v[mismatch]"])},
        without={"models": {"negative_drift": False}},
    ),
    "priors": Case(
        {},
        DRIFTS,
        priors={"mean": {"v": 0.3, "v[match]": 1.1}, "sd": {"v": 0.2}, "scale": {"v": 0.25}},
    ),
    "additive": Case(
        {"c": "E+W"},
        DRIFTS | {"c[accuracy]": -0.4, "c[speed]": -0.9, "c[+W=low]": 0.4},
        lambda e, t, r: {
            "c": np.exp(by_level(e, "c", t["E"]) + e["c[+W=low]"] * (t["W"] == "low"))
        },
        within=PACE | {"W": ["high", "low"]},
        without={"models": {"c": "E"}},
    ),
    "additive tau": Case(
        {"tau": "E+W"},
        DRIFTS | {"tau[accuracy]": -1.3, "tau[speed]": -1.7, "tau[+W=low]": 0.3},
        lambda e, t, r: {
            "tau": np.exp(by_level(e, "tau", t["E"]) + e["tau[+W=low]"] * (t["W"] == "low"))
        },
        within=PACE | {"W": ["high", "low"]},
        without={"models": {"tau": "E"}},
    ),
    "covariate": Case(
        {"v": "M*x"},
        DRIFTS | {"v[match]:x": 0.2, "v[mismatch]:x": -0.2},
        lambda e, t, r: {
            "v": np.exp(
                by_match(e, t, r)
                + t["x"] * np.where(t["S"] == r, e["v[match]:x"], e["v[mismatch]:x"])
            )
        },
        {"covariates": ["x"]},
        within={"x": [1, 2, 4, 7, 11]},
        without={"models": {"v": "M"}},
    ),
    "covariate on tau": Case(
        {"tau": "x"},
        DRIFTS | TAU | {"tau:x": 0.25},
        lambda e, t, r: {"tau": np.exp(e["tau"] + e["tau:x"] * t["x"])},
        {"covariates": ["x"]},
        within={"x": [1, 2, 4, 7, 11]},
        without={"models": {"tau": "1"}},
    ),
    "tau by response": Case(
        {"tau": "R"},
        DRIFTS | {"tau[left]": -1.7, "tau[right]": -1.3},
        lambda e, t, r: {"tau": np.exp(e[f"tau[{r}]"])},
        without={"models": {"tau": "1"}},
    ),
    "groups": Case(
        {"v": "M+group"},
        DRIFTS | {"v:group[young]": 0.5},
        between={"group": ["old", "young"]},
    ),
    "subject covariate": Case(
        {"tau": "age"},
        DRIFTS | TAU | {"tau:age": 0.25},
        free_tau,
        {"covariates": ["age"]},
        between={"age": [20, 35, 70]},
    ),
    "three responses": Case(
        {"c": "R", "s": "M"},
        DRIFTS | {"c[left]": -1.0, "c[right]": -0.7, "c[up]": -0.3, "s[mismatch]": -0.2},
        lambda e, t, r: {
            "c": np.exp(e[f"c[{r}]"]),
            "s": np.where(t["S"] == r, 1, np.exp(e["s[mismatch]"])),
        },
        within={"S": ["left", "right", "up"]},
        without={"models": {"c": "1"}},
    ),
    "five responses": Case({}, DRIFTS, within={"S": list("abcde")}),
    "all at once": Case(
        {"tau": "1", "lapse": 0.1, "truncated_drift": True},
        SLOW | TAU,
        free_tau,
        {"rt_min": 0.15, "renormalise": True, "deadline": 0.9},
        {"mean": {"tau": -1.5}, "sd": {"tau": 0.3, "v": 0.6}, "scale": {"tau": 0.2, "v": 0.3}},
        without={"models": {"truncated_drift": False, "lapse": 0.01}},
    ),
}
