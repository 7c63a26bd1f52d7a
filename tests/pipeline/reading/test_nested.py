"""Files that hold tables inside other things: MATLAB's and R's."""

import gzip
import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from cvvb import InputError
from cvvb.reading.files import read_bytes


def cell(items):
    array = np.empty((len(items), 1), object)
    for i, item in enumerate(items):
        array[i, 0] = item
    return array


def columns(frame):
    return {name: frame[name].to_numpy()[:, None] for name in frame}


def people(frame):
    return [rows.drop(columns="subject") for _, rows in frame.groupby("subject", sort=False)]


def struct_array(records):
    return np.array([tuple(r.values()) for r in records], [(name, object) for name in records[0]])


LAYOUTS = {
    "loose variables": lambda f: columns(f) | {"note": "pilot", "gains": np.arange(3)},
    "nested struct": lambda f: {"lab": {"trials": columns(f), "screen": [800, 600]}},
    "data{j}.rt": lambda f: {"data": cell([columns(rows) for rows in people(f)])},
    "data(j).rt": lambda f: {"data": struct_array([columns(rows) for rows in people(f)])},
    "data.rt{j}": lambda f: {
        "data": {name: cell([columns(x)[name] for x in people(f)]) for name in list(f)[1:]}
    },
    "trial(i).rt": lambda f: {"trial": struct_array(f.to_dict("records"))},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_matlab_layouts(layout, frame, load, tmp_path):
    frame["subject"] = np.repeat([1, 2, 3, 4], 60)
    savemat(tmp_path / "d.mat", LAYOUTS[layout](frame))
    found, right = load(tmp_path / "d.mat").trials, load(frame).trials
    assert (found.subject.levels, found.response.levels) == (
        ("1", "2", "3", "4"),
        ("left", "right"),
    )
    for name in ("subject", "response"):
        assert np.array_equal(getattr(found, name).codes, getattr(right, name).codes)
    assert np.array_equal(found.rt, right.rt)


def test_a_matlab_matrix_needs_names(frame, load, tmp_path):
    numbers = frame.apply(lambda x: x if x.name == "rt" else pd.factorize(x)[0])
    savemat(tmp_path / "d.mat", {"x": numbers.to_numpy()})
    with pytest.raises(InputError, match=r"data\.columns"):
        load(tmp_path / "d.mat")
    assert np.array_equal(load(tmp_path / "d.mat", columns=list(frame)).trials.rt, frame.rt)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables(version, frame, load, assert_clean, tmp_path, monkeypatch):
    matio = pytest.importorskip("matio")
    table = frame.astype(
        {"E": "category", "subject": "string", "S": "string", "response": "string"}
    )
    matio.save_to_mat(tmp_path / "d.mat", {"T": table}, version=version)
    assert_clean(load(tmp_path / "d.mat"))
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(InputError, match=r"cvvb\[matlab\]"):
        load(tmp_path / "d.mat")


R_SCRIPT = """
d <- read.csv("d.csv", stringsAsFactors = TRUE)
d$m <- cbind(d$rt, d$rt); d$l <- as.list(d$rt); d$when <- Sys.time(); d$inner <- d[, 1:2]
d$n <- seq_len(nrow(d)); d$text <- as.character(d$n); d$byte <- as.raw(1); d$z <- 1i
setClass("Thing", representation(x = "numeric"))
study <- list(notes = "none", parts = list(trials = d), fit = lm(rt ~ E, d))
f <- compiler::cmpfun(function(x) x + 1); e <- new.env(); thing <- new("Thing", x = 1)
counts <- table(d$E, d$S); formula <- y ~ x; builtin <- sum
attr(e, "home") <- as.environment("package:stats")
save(study, f, e, thing, counts, formula, builtin, file = "all.RData", compress = "xz")
saveRDS(split(d[, 2:5], factor(d$subject, unique(d$subject))), "split.rds")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_what_r_itself_writes(frame, load, assert_clean, tmp_path):
    frame.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "make.R").write_text(R_SCRIPT)
    subprocess.run(["Rscript", "make.R"], cwd=tmp_path, check=True)
    assert_clean(load(tmp_path / "all.RData"))
    with pytest.raises(InputError, match='cannot read column "m"'):
        load(tmp_path / "all.RData", {"v": "m"})
    with pytest.raises(InputError, match='whole list as one table, name it: "data"'):
        load(tmp_path / "split.rds", subject="element")
    assert_clean(load(tmp_path / "split.rds", subject="element", table="data"))


def test_a_large_gzip_is_refused_without_being_held(tmp_path):
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(b"0" * 10**7) * 10)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit of 90 MB"):
            read_bytes(tmp_path / "d.csv.gz", 9 * 10**7)
        assert tracemalloc.get_traced_memory()[1] < 2.5 * 10**7
    finally:
        tracemalloc.stop()
