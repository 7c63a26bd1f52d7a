"""The script that reproduces the paper."""

import runpy
from pathlib import Path

import pytest

from cvvb.study import load_study
from support.shared_files import shared

SCRIPT = Path(__file__).resolve().parents[2] / "benchmarks" / "reproduce_paper.py"


@pytest.mark.parametrize("name", ["forstmann", "rae", "wagenmakers"])
def test_its_studies_have_the_papers_models(name):
    study = runpy.run_path(str(SCRIPT))["STUDIES"][name]
    theirs = load_study(shared(f"studies/{study.file.replace('.csv', '.toml')}"))
    ours = load_study(study.keys, shared(f"data/{study.file}"))
    assert {model.key for model in ours.models} == {model.key for model in theirs.models}
