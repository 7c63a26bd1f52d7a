import pytest

import cvvb
from report.support import BEST, simulated, study_of, write_store

EVIDENCE = {
    BEST: (100.0, ""),
    "c~E, A~1, v~M, tau~E": (94.0, ""),
    "c~1, A~1, v~M, tau~1": (70.0, ""),
    "c~1, A~1, v~M, tau~E": (60.0, "its weights are uneven. Remedy: <raise> it"),
}


@pytest.fixture(scope="package")
def finished(tmp_path_factory):
    """Eight models with hostile labels: the worst failed, and one has doubtful evidence."""
    study = simulated(study_of(evidence={"top": 4}))
    scores = {"c~1, A~1, v~1, tau~E": "it <diverged>"}
    return write_store(tmp_path_factory.mktemp("finished"), study, scores, EVIDENCE)


@pytest.fixture(scope="package")
def page(finished):
    return cvvb.report(finished)
