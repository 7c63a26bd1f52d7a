import csv
import io
import json

import numpy as np
import pandas as pd

from cvvb.text.tables import render

FRAME = pd.DataFrame(
    {
        "label": ["=1+1", "-x", "@a", " +b", "a\rb", "-1", None],
        "elpd": [-1.5, np.nan, 0.1 + 0.2, np.inf, 1, 2, 3],
        "rank": pd.array([1, None, 2, 3, 4, 5, 6], "Int64"),
    }
)


def test_csv_keeps_labels_as_text_and_numbers_as_numbers():
    labels, elpd, rank = zip(*csv.reader(io.StringIO(render(FRAME, "csv"))), strict=True)
    assert labels[1:] == ("'=1+1", "'-x", "'@a", "' +b", "a\rb", "-1", "")
    assert elpd[1:5] == ("-1.5", "", "0.30000000000000004", "")
    assert rank[1:3] == ("1", "")


def test_exported_labels_are_read_back_unchanged(frame, load, tmp_path):
    (tmp_path / "d.csv").write_text(render(frame.replace("speed", "=1+1"), "csv"))
    assert load(tmp_path / "d.csv").trials.factors["E"].levels == ("=1+1", "accuracy")


def test_json_has_nulls():
    assert json.loads(render(FRAME, "json"))[1] == {"label": "-x", "elpd": None, "rank": None}


def test_the_table_is_aligned():
    assert render(FRAME[:2], "table", {"elpd": 1}) == "label  elpd  rank\n=1+1   -1.5     1\n-x\n"
