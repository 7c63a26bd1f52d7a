"""Writes learning.csv: 20 simulated people learn which picture of each of three pairs pays more.

They learn faster from good news than from bad, never forget, and grow less cautious with practice.
The diffusion is stepped through by hand, so that the data owe nothing to cvvb.
"""

import csv
from pathlib import Path

import numpy as np

CHANCES = {"A": 0.8, "B": 0.2, "C": 0.7, "D": 0.3, "E": 0.6, "F": 0.4}
PAIRS, SUBJECTS, TRIALS, STEP = ("AB", "CD", "EF"), 20, 150, 0.0005


def diffuse(rng: np.random.Generator, drift: float, separation: float) -> tuple[bool, float]:
    """Whether the upper boundary is reached first, and when."""
    # A path that is seen only at each step overshoots by this much on average.
    bound = separation / 2 - 0.5826 * np.sqrt(STEP)
    path = np.cumsum(rng.normal(drift * STEP, np.sqrt(STEP), 40_000))
    end = np.argmax(np.abs(path) > bound)
    return path[end] > 0, (end + 1) * STEP


rng = np.random.default_rng(1)
with Path(__file__).with_name("learning.csv").open("w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["subject", "trial", "left", "right", "response", "feedback", "rt"])
    for subject in range(1, SUBJECTS + 1):
        good, bad = 1 / (1 + np.exp(-rng.normal(np.log([0.25 / 0.75, 0.05 / 0.95]), 0.4)))
        slope, practice = rng.normal([3.0, -0.3], [0.5, 0.1])
        a, tau = rng.lognormal(np.log([1.6, 0.3]), 0.15)
        values = dict.fromkeys(CHANCES, 0.5)
        for trial, pair in enumerate(rng.permutation(PAIRS * (TRIALS // len(PAIRS)))):
            left, right = rng.permutation(list(pair))
            separation = a * np.exp(practice * (trial / (TRIALS - 1) - 0.5))
            rose, time = diffuse(rng, slope * (values[right] - values[left]), separation)
            chosen = right if rose else left
            reward = int(rng.random() < CHANCES[chosen])
            error = reward - values[chosen]
            values[chosen] += (good if error > 0 else bad) * error
            response = "right" if rose else "left"
            writer.writerow(
                [subject, trial + 1, left, right, response, reward, f"{tau + time:.3f}"]
            )
