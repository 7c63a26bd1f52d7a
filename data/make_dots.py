"""Writes dots.csv, the tutorial's file: a simulated motion task, as untidy as a real one.

The speed instruction lowers the threshold and the correct drift rate of a linear ballistic
accumulator, and leaves non-decision time alone. Nothing here uses cvvb.
"""

import csv
from pathlib import Path

import numpy as np

PARTICIPANTS = 16
BLOCKS = [("practice", "accuracy", 10), *[("test", "speed", 50), ("test", "accuracy", 50)] * 2]
# The typical participant's threshold gap, correct drift rate and error drift rate.
BY_INSTRUCTION = {"accuracy": (1.3, 3.2, 1.3), "speed": (0.5, 2.5, 1.4)}
START_RANGE, NON_DECISION = 1.0, 0.25
KEYS = ("f", "j")
GUESS_RATE = 0.005
DEADLINE = 3.0

rng = np.random.default_rng(1)
with Path(__file__).with_name("dots.csv").open("w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["participant", "phase", "trial", "instruction", "corrAns", "key", "RT"])
    for participant in range(101, 101 + PARTICIPANTS):
        start_range, tau = rng.lognormal(np.log([START_RANGE, NON_DECISION]), [0.4, 0.25])
        traits = rng.normal(0, [0.15, 0.1, 0.2])
        own = {name: rng.lognormal(np.log(x) + traits, 0.2) for name, x in BY_INSTRUCTION.items()}
        plan = [(phase, instruction) for phase, instruction, size in BLOCKS for _ in range(size)]
        for trial, (phase, instruction) in enumerate(plan, 1):
            gap, *drifts = own[instruction]
            answer, other = rng.permutation(KEYS)
            rates = np.maximum(rng.normal(drifts), 1e-9)
            times = tau + (gap + rng.uniform(0, start_range, 2)) / rates
            key, rt = (answer, other)[times.argmin()], times.min()
            if rng.random() < GUESS_RATE:
                key, rt = rng.choice(KEYS), rng.uniform(0.03, 0.18)
            outcome = (key, round(1000 * rt)) if rt < DEADLINE else ("timeout", "")
            writer.writerow([participant, phase, trial, instruction, answer, *outcome])
