import shutil

import numpy as np
import pandas as pd
import pytest

import cvvb
from cvvb.cli import main
from cvvb.study import load_study
from support.handmade_stores import BEST, simulated, study_of, write_store
from support.instant_job import sweep, take_fits


@pytest.fixture(scope="session")
def reference(client, tmp_path_factory):
    """An undisturbed run. Tests only read it."""
    results = sweep(tmp_path_factory.mktemp("reference"), client)
    take_fits(results.directory)
    return results


@pytest.fixture
def finished(reference, tmp_path):
    return shutil.copytree(reference.directory, tmp_path / "run")


@pytest.fixture
def frame():
    """Four subjects, 60 trials each, about 85% correct."""
    rng = np.random.default_rng(0)
    stimulus = np.tile(["left", "left", "right", "right"], 60)
    other = np.where(stimulus == "left", "right", "left")
    return pd.DataFrame(
        {
            "subject": np.repeat(["s1", "s2", "s3", "s10"], 60),
            "E": np.tile(["speed", "accuracy"], 120),
            "S": stimulus,
            "response": np.where(rng.random(240) < 0.85, stimulus, other),
            "rt": np.round(0.25 + rng.gamma(3, 0.15, 240), 3),
        }
    )


@pytest.fixture
def load():
    """Loads a small study; keywords are keys of `[data]`."""

    def load(source, models=None, tables=None, **keys):
        if "correct_response" not in keys:
            keys.setdefault("correct_column", "S")
        models = models or {"c": ["1", "E"], "v": "M"}
        return load_study({"data": keys, "models": models, **(tables or {})}, source)

    return load


@pytest.fixture
def assert_clean(frame):
    """Checks that a study holds exactly the trials of `frame`."""
    expected = frame.copy()

    def assert_clean(study):
        trials = study.trials
        found = {"subject": trials.subject, "response": trials.response, "E": trials.factors["E"]}
        for name, factor in found.items():
            assert [factor.levels[code] for code in factor.codes] == list(expected[name])
        assert [trials.response.levels[code] for code in trials.correct] == list(expected["S"])
        np.testing.assert_allclose(trials.rt, expected["rt"], rtol=1e-12)

    return assert_clean


@pytest.fixture
def cli(capsys):
    """Runs a command, and gives its status, output and errors."""

    def cli(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return cli


EVIDENCE = {
    BEST: (100.0, ""),
    "c~E, A~1, v~M, tau~E": (94.0, ""),
    "c~1, A~1, v~M, tau~1": (70.0, ""),
    "c~1, A~1, v~M, tau~E": (60.0, "its weights are uneven. Remedy: <raise> it"),
}


@pytest.fixture(scope="session")
def handmade(tmp_path_factory):
    """Eight models with hostile labels: the worst failed, and one has doubtful evidence."""
    study = simulated(study_of(evidence={"top": 4}))
    scores = {"c~1, A~1, v~1, tau~E": "it <diverged>"}
    return write_store(tmp_path_factory.mktemp("finished"), study, scores, EVIDENCE)


@pytest.fixture(scope="session")
def page(handmade):
    return cvvb.report(handmade)
