"""Writes sdt.csv: 12 simulated observers, each with 25 trials in each of 8 conditions."""

import csv
from itertools import product
from pathlib import Path

import numpy as np

SENSITIVITY = {"low": 0.9, "high": 1.9}
CRITERION = {"liberal": -0.35, "strict": 0.35}

rng, shuffler = np.random.default_rng(1), np.random.default_rng(2)
with Path(__file__).with_name("sdt.csv").open("w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["subject", "contrast", "payoff", "present", "response"])
    for subject in range(1, 13):
        skill, caution = rng.normal(0, [0.3, 0.15])
        d = {level: rng.normal(mean + skill, 0.15) for level, mean in SENSITIVITY.items()}
        c = {level: rng.normal(mean + caution, 0.1) for level, mean in CRITERION.items()}
        rows = []
        for contrast, payoff, present, _ in product(d, c, ("no", "yes"), range(25)):
            evidence = rng.normal(d[contrast] / 2 * (1 if present == "yes" else -1))
            response = "yes" if evidence > c[payoff] else "no"
            rows.append([subject, contrast, payoff, present, response])
        # Conditions are interleaved, as in an experiment: sorted runs would be read as blocks.
        writer.writerows(rows[at] for at in shuffler.permutation(len(rows)))
