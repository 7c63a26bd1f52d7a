"""What differs on Windows, as far as it can be imitated; scripts/other-platforms runs the rest."""

import io
import os
import sys

import pytest

import cvvb
from cvvb.cli import main
from cvvb.text.terminal import write_utf8


@pytest.fixture
def copied_from_a_cluster(finished, tmp_path, monkeypatch):
    (finished / "logs").mkdir()
    (finished / "logs" / "driver.log").write_text("Finished.\n")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delattr(os, "getuid")
    return finished


def test_a_finished_run_needs_no_slurm(copied_from_a_cluster):
    status = cvvb.status(copied_from_a_cluster)
    assert (status["state"], status["cluster"]["note"]) == ("finished", None)
    assert cvvb.cancel(copied_from_a_cluster) == []


def test_a_run_copied_midway_says_that_its_jobs_are_elsewhere(copied_from_a_cluster):
    (copied_from_a_cluster / "cluster").mkdir()
    assert "cannot be read from here" in cvvb.status(copied_from_a_cluster)["cluster"]["note"]
    with pytest.raises(cvvb.InputError, match="where the run was submitted"):
        cvvb.cancel(copied_from_a_cluster)


def test_redirected_output_is_utf8_whatever_the_code_page(monkeypatch):
    output, errors = (io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n") for _ in range(2))
    monkeypatch.setattr(sys, "stdout", output)
    monkeypatch.setattr(sys, "stderr", errors)
    with pytest.raises(SystemExit):
        main(["results", "被试"])
    print("被试,é", flush=True)
    errors.flush()
    assert output.buffer.getvalue() == "被试,é\n".encode()
    assert "被试".encode() in errors.buffer.getvalue()


def test_a_terminal_keeps_its_encoding(monkeypatch):
    class Terminal(io.BytesIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(Terminal(), "latin-1"))
    write_utf8()
    print("被é", end="", flush=True)
    assert sys.stdout.buffer.getvalue() == b"\\u88ab\xe9"
