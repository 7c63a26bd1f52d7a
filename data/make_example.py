"""Simulates example.csv: `python data/make_example.py`."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from cvvb.api.demo import GENERATING_MODEL
from cvvb_core.model.design import build_design
from cvvb_core.model.simulate import draw_subjects, simulate
from cvvb_core.model.trials import Factor, Trials

SEED = 1
REPEATS = 40
LEVELS = {
    "subject": tuple(f"s{number:02}" for number in range(1, 11)),
    "E": ("accuracy", "speed"),
    "D": ("easy", "hard"),
    "S": ("left", "right"),
}
GROUP_MEDIANS = {
    "c[accuracy]": 0.9,
    "c[speed]": 0.45,
    "A": 0.6,
    "v[easy,match]": 3.2,
    "v[easy,mismatch]": 0.8,
    "v[hard,match]": 2.3,
    "v[hard,mismatch]": 1.3,
    "tau": 0.22,
}
LOG_SD = 0.15


def example() -> pd.DataFrame:
    rng = np.random.default_rng(SEED)
    cells = list(itertools.product(*(range(len(levels)) for levels in LEVELS.values())))
    codes = np.repeat(cells, REPEATS, axis=0).T
    columns = {name: Factor(LEVELS[name], code) for name, code in zip(LEVELS, codes, strict=True)}
    planned = Trials(
        subject=columns["subject"],
        response=columns["S"],
        rt=np.ones(codes.shape[1]),
        correct=columns["S"].codes,
        factors={"E": columns["E"], "D": columns["D"]},
    )
    model = GENERATING_MODEL
    mu = np.log([GROUP_MEDIANS[effect] for effect in build_design(model, planned).effects])
    alpha = draw_subjects(model, planned, mu, LOG_SD**2 * np.eye(len(mu)), rng)
    trials = simulate(model, planned, alpha, rng)
    columns["response"] = trials.response
    frame = pd.DataFrame({name: np.array(f.levels)[f.codes] for name, f in columns.items()})
    # Conditions are interleaved, as in an experiment: sorted runs would be read as blocks.
    shuffled = frame.assign(rt=trials.rt.round(3)).iloc[rng.permutation(len(frame))]
    return shuffled.sort_values("subject", kind="stable", ignore_index=True)


if __name__ == "__main__":
    example().to_csv(Path(__file__).with_name("example.csv"), index=False, lineterminator="\n")
