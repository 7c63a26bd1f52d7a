"""The learning tutorial, followed in an empty folder, and the learning rule in the manual."""

import re
import shlex
import shutil

import pytest

import cvvb
from cvvb.cli import main
from docs.pages import ROOT, blocks, read


@pytest.mark.slow
def test_the_learning_tutorial_reaches_its_conclusions(tmp_path, monkeypatch, capsys):
    shutil.copy(ROOT / "data" / "learning.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    said = ""
    for language, code in blocks(read("learning-tutorial.md")):
        if language == "sh":
            arguments = shlex.split(code)[1:]
            with pytest.raises(SystemExit) as stop:
                main([*arguments, *(["--workers", "1"] if arguments[0] == "run" else [])])
            said = "".join(capsys.readouterr())
            assert (stop.value.code, "warning" in said) == (0, False), said
        elif language == "text":
            for line in code.splitlines():
                assert _words(line) in _words(said)
        elif language == "csv":
            assert (tmp_path / "learning.csv").read_text().startswith(code)
        elif language == "toml":
            (tmp_path / "study.toml").write_text(code)
        else:
            exec(code, {})
    page = (tmp_path / "runs/learning/report.html").read_text(encoding="utf-8")
    assert "The residuals have no linear trend" in page
    assert (tmp_path / "curves.pdf").exists()


def _words(text):
    return " ".join(re.sub(r"\d+%", "%", text).split())


def test_the_manuals_own_learning_rule_passes_its_checks(tmp_path):
    (code,) = (code for _, code in blocks(read("families.md")) if "learn=learn" in code)
    (tmp_path / "rule.py").write_text(code)
    study = {"models": {"family": str(tmp_path / "rule.py")}}
    assert cvvb.check(study, data=ROOT / "data" / "learning.csv")["min_effects"] == 2
