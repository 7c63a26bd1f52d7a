import json
import os
import runpy
import subprocess
import sys

import pandas as pd
import pytest

import cvvb
from cvvb.api.demo import GENERATING_MODEL, example_study
from support.shared_files import shared


@pytest.mark.parametrize(
    ("name", "models"), [("forstmann2008", 27), ("rae2014", 16), ("wagenmakers2008", 256)]
)
def test_check_agrees_with_pandas_on_the_papers_studies(name, models, cli):
    status, out, err = cli("check", shared(f"studies/{name}.toml"), "--format", "json")
    summary, data = json.loads(out), pd.read_csv(shared(f"data/{name}.csv"))
    assert (status, err) == (0, "")
    assert (summary["trials"], summary["subjects"]) == (len(data), data.subject.nunique())
    assert summary["responses"] == data.response.value_counts().to_dict()
    assert summary["mean_rt"] == pytest.approx(data.rt.mean())
    assert (summary["models"], summary["excluded"]) == (models, {})


def test_check_lists_effects_and_keeps_labels_as_text(cli, tmp_path):
    data = pd.read_csv(example_study().with_suffix(".csv")).replace("speed", "[red]\x1b]x")
    data.to_csv(tmp_path / "d.csv")
    status, out, _ = cli("check", example_study(), "--effects", "--data", tmp_path / "d.csv")
    assert status == 0
    assert r"c[[red]\x1b]x], c[accuracy], A, v[match], v[mismatch], tau" in out


def test_bad_input_exits_2_with_one_plain_line(cli, tmp_path):
    status, out, err = cli("check", tmp_path / "absent.toml")
    assert (status, out) == (2, "")
    assert err.startswith("error: cannot read") and err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["--help"], {"numpy", "pandas", "pydantic"}),
        (["check", str(example_study())], {"numba", "llvmlite", "dask", "distributed"}),
    ],
)
def test_light_commands_stay_light(arguments, heavy):
    command = [sys.executable, "-X", "importtime", "-m", "cvvb", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "typer" in imported
    assert not heavy & imported


def test_a_closed_pipe_is_not_an_error_message():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cvvb", "--version"]
    assert subprocess.run(command, stdout=writer, stderr=subprocess.PIPE).stderr == b""
    os.close(writer)


def test_every_public_name_resolves():
    assert all(callable(getattr(cvvb, name)) for name in set(cvvb.__all__) - {"figures"})


def test_the_example_is_what_its_script_makes():
    made = runpy.run_path(str(example_study().with_name("make_example.py")))["example"]()
    pd.testing.assert_frame_equal(made, pd.read_csv(example_study().with_suffix(".csv")))


def test_the_demo_finds_the_model_that_made_its_data(cli, tmp_path):
    status, out, _ = cli("demo", "--out", tmp_path, "--workers", 1)
    assert status == 0
    assert f"{GENERATING_MODEL.name}, which ranked 1 of 12" in out
    assert cvvb.results(tmp_path).log_ml.count() == 2
    assert cvvb.check(tmp_path / "example.toml")["trials"] == 3200
