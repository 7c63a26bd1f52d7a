"""A tidy experiment, for tests to spoil as laboratories do."""

import re
import tomllib

import numpy as np
import pandas as pd

import cvvb


def experiment(subjects=6, trials=120, seed=0, spread=0.2):
    """`cond` is interleaved, and about 80% of responses are correct. Nothing changes over time."""
    rng = np.random.default_rng(seed)
    cell = np.concatenate([rng.permutation(np.arange(trials) % 4) for _ in range(subjects)])
    hard, right = cell // 2, cell % 2
    hit = rng.random(len(cell)) < 0.88 - 0.16 * hard
    pace = np.repeat(rng.normal(0, spread, subjects), trials)
    return pd.DataFrame(
        {
            "subject": np.repeat(np.arange(1, subjects + 1), trials),
            "cond": np.where(hard, "hard", "easy"),
            "S": np.where(right, "right", "left"),
            "response": np.where(right == hit, "right", "left"),
            "rt": (0.25 + rng.lognormal(pace + 0.2 * hard - 1, 0.35)).round(3),
        }
    )


def hits(frame):
    return (frame.response == frame.S).to_numpy()


def drafted(data, **options):
    """The draft's keys, what `check` makes of them, and its text."""
    text = cvvb.init(data, **options)
    study = tomllib.loads(text)
    return study, cvvb.check(study, data=data), text


def assert_same_trials(summary, frame):
    assert (summary["trials"], summary["subjects"]) == (len(frame), frame.subject.nunique())
    np.testing.assert_allclose(summary["mean_rt"], frame.rt.mean())
    np.testing.assert_allclose(summary["accuracy"], hits(frame).mean())


def offered(text, key):
    """What the line for `key` in a warning, or at the top of a draft, says."""
    value = r'"[^"]*"|\[[^\]]*\]|\{[^}]*\}|[\d.]+'
    return tomllib.loads(re.search(rf"\b{key} = ({value})", text)[0])
