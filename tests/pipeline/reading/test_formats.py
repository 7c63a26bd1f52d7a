import gzip
import json

import pandas as pd
import pyreadstat
import pytest
import rdata
from scipy.io import savemat

from cvvb import InputError


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def without_row_name_header(frame, separator):
    return csv(frame, index=True, index_label=False, sep=separator, quoting=2)


SAME = {
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16 tabs": lambda f: csv(f, sep="\t").encode("utf-16"),
    "unmarked utf-16": lambda f: csv(f).encode("utf-16-le"),
    "utf-32": lambda f: csv(f).encode("utf-32"),
    "legacy unused column": lambda f: csv(f.assign(note="très tôt")).encode("cp1252"),
    "shift-jis unused column": lambda f: csv(f.assign(note="表示された刺激")).encode("cp932"),
    "old mac lines": lambda f: csv(f, lineterminator="\r"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "sep line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "titles": lambda f: "Response times, by subject\nExported: 2020-01-01,lab 3\n\n" + csv(f),
    "empty rows": lambda f: csv(f).replace("\ns2", "\n\n,,,,\n \ns2", 1) + ",,,,\n",
    "write.csv": lambda f: csv(f, index=True, quoting=2),
    "write.table": lambda f: without_row_name_header(f, " "),
    "write.table tabs": lambda f: without_row_name_header(f, "\t"),
    "spaces": lambda f: csv(f).replace(",", " , "),
    "header case": lambda f: csv(f.rename(columns=str.swapcase)),
    "trailing separators": lambda f: csv(f).replace("\n", ",\n").replace("rt,\n", "rt\n"),
    "repeated header": lambda f: csv(f[:100]) + csv(f[100:]),
    "awkward unused columns": lambda f: csv(
        pd.concat(
            [f.assign(x='<p a="b">\n1, 2</p>', y=None), f[["rt"]].add_prefix("x")], axis=1
        ).rename(columns={"xrt": "x"})
    ),
    "huge unused cell": lambda f: csv(f.assign(x=["a" * 300_000] + [""] * (len(f) - 1))),
    "commented header": lambda f: "# Exported today\n# " + csv(f, sep=" ") + "# The end\n",
    "commented first name": lambda f: "#" + csv(f),
    "a column called #": lambda f: csv(f, index=True, index_label="#"),
    "json": lambda f: f.to_json(orient="records", indent=1),
    "json lines": lambda f: f.to_json(orient="records", lines=True),
    "json in an object": lambda f: f'{{"lab": "a", "trials": {f.to_json(orient="records")}}}',
    "json by column": lambda f: json.dumps(f.to_dict("list")),
    "json list for each subject": lambda f: "\n".join(
        rows.to_json(orient="records") for _, rows in f.groupby("subject", sort=False)
    ),
    "json object for each subject": lambda f: json.dumps(
        [
            {"subject": name, "data": rows.drop(columns="subject").to_dict("records")}
            for name, rows in f.groupby("subject", sort=False)
        ]
    ),
    "psychopy lists": lambda f: csv(
        f.assign(rt="[" + f.rt.astype(str) + "]", response="['" + f.response + "']")
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_text_files_give_the_same_trials(name, frame, load, assert_clean, tmp_path):
    content = SAME[name](frame)
    (tmp_path / "d.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    study = load(tmp_path / "d.csv")
    assert_clean(study)
    assert (study.excluded, study.warnings) == ({}, ())


WRITERS = {
    "d.xlsx": lambda f, path: f.to_excel(path, startrow=2, startcol=1),
    "d.parquet": lambda f, path: f.astype({"E": "category"}).set_index("subject").to_parquet(path),
    "d.sav": lambda f, path: pyreadstat.write_sav(f, str(path)),
    "d.dta": lambda f, path: f.astype({"E": "category"}).to_stata(path),
    "d.mat": lambda f, path: savemat(path, {"d": {name: f[name].to_numpy() for name in f}}),
    "d.rds": lambda f, path: rdata.write_rds(path, f.astype({"E": "category"})),
    "d.RData": lambda f, path: rdata.write_rda(path, {"d": f, "ages": pd.DataFrame({"a": [1.0]})}),
    "d.csv.gz": lambda f, path: path.write_bytes(gzip.compress(csv(f).encode())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats_give_the_same_trials(name, frame, load, assert_clean, tmp_path):
    path = tmp_path / name
    WRITERS[name](frame.astype(dict.fromkeys(["subject", "E", "S", "response"], object)), path)
    assert_clean(load(path))
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match=name):
        load(path)


def test_spss_levels_answer_to_label_and_code(frame, load, tmp_path):
    frame["response"] = (frame.response == frame.S) * 1.0
    frame.loc[0, "rt"] = 8.0
    pyreadstat.write_sav(
        frame,
        str(tmp_path / "d.sav"),
        variable_value_labels={"response": {0: "wrong", 1: "right"}, "rt": {8: "lost"}},
        missing_ranges={"rt": [8.0]},
    )
    for level in ("right", 1):
        study = load(tmp_path / "d.sav", correct_response=level)
        assert study.trials.response.levels[study.trials.correct[0]] == "right"
        assert study.excluded == {"missing response time": 1}


def test_a_workbook_with_two_tables_of_trials_is_not_guessed(frame, load, assert_clean, tmp_path):
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        frame[:130].to_excel(book, sheet_name="pilot")
        frame.to_excel(book, sheet_name="main")
    with pytest.raises(InputError, match=r'"pilot", "main".*data.table'):
        load(tmp_path / "d.xlsx")
    assert_clean(load(tmp_path / "d.xlsx", table="Main"))


def test_one_file_per_subject(frame, load, assert_clean, tmp_path):
    for i, (name, rows) in enumerate(frame.groupby("subject")):
        rows = rows.drop(columns="subject").iloc[:, :: 1 if i % 2 else -1]
        rows.to_csv(tmp_path / f"{name}.csv", sep=";,"[i % 2], decimal=",."[i % 2], index=False)
    study = load(tmp_path / "s*.csv")
    assert_clean(study)
    assert "each file was taken for one subject" in study.warnings[0]
    assert load(tmp_path / "s*.csv", subject="file").warnings == ()
    (tmp_path / "s1 copy.csv").write_bytes((tmp_path / "s1.csv").read_bytes())
    with pytest.raises(InputError, match="the same trials"):
        load(tmp_path / "s*.csv")


REFUSED = {
    "line 2 has 6 cells": lambda f: csv(f).replace(".", ","),
    "line 2: a cell opens a quote": lambda f: csv(f.assign(x="a")).replace(",a\n", ',"a\n', 2),
    '2 columns that could be "rt"': lambda f: csv(pd.concat([f, f.rt * 2], axis=1)),
    r'no column "rt". Did you mean "rts"': lambda f: csv(f.rename(columns={"rt": "rts"})),
    'line 2: column "rt" has "slow"': lambda f: csv(f.assign(rt=["slow", *f.rt[1:]])),
    "one decimal mark": lambda f: csv(f.assign(rt=["0,5", *f.rt[1:]])),
    'line 2: column "E" has "speed."': lambda f: csv(f).replace("speed", "speed.", 1),
    "no rows of data": lambda f: csv(f[:0]),
    "is empty": lambda f: "",
    "line 1 is not valid JSON": lambda f: f.to_json(orient="records")[:-9],
    "is a study": lambda f: '# Mine\n\n[data]\npath = "d.csv"\n',
    "raw E-Prime log": lambda f: "*** Header Start ***\nVersionPersist: 1\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_doubtful_files_are_refused_with_the_cause(message, frame, load, tmp_path):
    (tmp_path / "d.csv").write_text(REFUSED[message](frame))
    with pytest.raises(InputError, match=message):
        load(tmp_path / "d.csv")


@pytest.mark.parametrize(("grouping", "decimal"), [(",", "."), (".", ",")])
def test_thousands_need_the_decimal_mark(grouping, decimal, frame, load, assert_clean):
    frame["rt"] = [f"{round(1000 * rt):,}".replace(",", grouping) for rt in frame.rt]
    with pytest.raises(InputError, match=r"data\.decimal"):
        load(frame, rt_unit="ms")
    assert_clean(load(frame, rt_unit="ms", decimal=decimal))


def test_a_guessed_code_page_is_reported_when_it_matters(frame, load, tmp_path):
    path = tmp_path / "d.csv"
    path.write_bytes(csv(frame).replace("accuracy", "précis").encode("mac_roman"))
    assert "data.encoding" in load(path).warnings[0]
    assert load(path, encoding="mac_roman").trials.factors["E"].levels == ("précis", "speed")


def test_too_many_rows_are_refused_before_parsing(load, tmp_path):
    (tmp_path / "d.csv").write_text("subject,rt\n" + "1,1\n" * 5_000_001)
    with pytest.raises(InputError, match="limit of 5,000,000"):
        load(tmp_path / "d.csv")


@pytest.mark.parametrize("kind", ["frame", "mixed", "parquet", "xlsx", "sav"])
def test_the_decimal_mark_leaves_stored_numbers_alone(kind, frame, load, assert_clean, tmp_path):
    source = tmp_path / f"d.{kind}"
    if kind == "parquet":
        frame.to_parquet(source)
    elif kind == "sav":
        pyreadstat.write_sav(frame, str(source))
    elif kind != "frame":
        frame["rt"] = [str(frame.rt[0]).replace(".", ","), *frame.rt[1:]]
    if kind == "xlsx":
        frame.to_excel(source, index=False)
    assert_clean(load(source if source.exists() else frame, decimal=","))
