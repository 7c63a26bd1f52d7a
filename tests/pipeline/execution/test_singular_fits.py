"""A singular matrix would come again, so it is a failed fit. Other errors may be accidents."""

import numpy as np
import pytest

import cvvb
from cvvb_core.vi import fit as vb
from support.instant_job import trial_table

STUDY = {"data": {"correct_response": "correct"}, "models": {"v": "M"}, "cv": {"folds": 2}}


@pytest.mark.parametrize(
    ("error", "words", "retried"),
    [
        (np.linalg.LinAlgError("Singular matrix"), "tighter priors", False),
        (MemoryError("no room"), "no room", True),
    ],
)
def test_screening_retries_only_an_accident(error, words, retried, client, tmp_path, monkeypatch):
    calls = []

    def fail(*arguments, **options):
        calls.append(error)
        raise error

    def run():
        calls.clear()
        return cvvb.run(STUDY, tmp_path, data=trial_table(), client=client, stage="screen").table

    monkeypatch.setattr(vb, "fit", fail)
    (row,) = run().itertuples()
    assert calls and row.status == "failed" and words in row.message
    assert list(run().status) == ["failed"]
    assert bool(calls) == retried
