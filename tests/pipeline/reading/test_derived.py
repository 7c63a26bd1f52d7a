"""Columns that a study makes or joins, and what the reader says of those that it leaves."""

import numpy as np
import pytest

import cvvb
from cvvb import InputError
from support.lab_data import experiment, hits, offered


def warnings_with(study, words):
    return [warning for warning in study.warnings if words in warning]


def test_a_subject_of_several_columns(frame, load):
    frame["group"] = np.repeat(["a", "b"], 120)
    frame["subject"] = np.tile(np.repeat([1, 2], 60), 2)
    study = load(frame, {"v": "group*M"}, subject=["group", "subject"])
    assert study.trials.subject.levels == ("a/1", "a/2", "b/1", "b/2")
    assert study.trials.is_between_subjects("group")
    frame.loc[7, "group"] = None
    with pytest.raises(InputError, match=r'row 8: column "group \+ subject" has no value'):
        load(frame, subject=["group", "subject"])


@pytest.mark.parametrize("seed", range(3))
def test_ids_are_doubted_only_if_the_times_do_not_show_the_same_people(seed, load):
    data = experiment(24, 40, seed, spread=0.4).rename(columns={"cond": "E"})
    strangers = data.assign(k=data.subject > 12, subject=data.subject % 12)
    (warning,) = warnings_with(load(strangers), "start again")
    assert load(strangers, **offered(warning, "subject")).trials.n_subjects == 24
    assert not warnings_with(load(strangers, block="k"), "start again")
    same = data.assign(k=data.index % 40 < 20).sort_values("k", kind="stable")
    assert not warnings_with(load(same), "start again")


def test_parts_of_a_path(frame, load, assert_clean, tmp_path):
    for name, rows in frame.groupby("subject"):
        rows.drop(columns="subject").to_csv(tmp_path / f"dots_{name}_v{len(name)}.csv.gz")
    assert_clean(load(tmp_path / "*.gz", path_pattern="dots_{subject}_*"))
    with pytest.raises(InputError, match='does not fit "dots_s1_v2'):
        load(tmp_path / "*.gz", path_pattern="{subject}-*")


def test_bids_entities_and_participants(frame, load, tmp_path):
    for (name, run), rows in frame.groupby(["subject", frame.index % 60 // 30]):
        path = tmp_path / f"sub-{name}/beh/sub-{name}_task-dots_run-{run}_beh.tsv"
        path.parent.mkdir(parents=True, exist_ok=True)
        rows.drop(columns="subject").to_csv(path, sep="\t")
    people = "participant_id\tage\nsub-s10\t40\nsub-s1\t20\nsub-s2\t30\nsub-s3\t25\n"
    (tmp_path / "participants.tsv").write_text(people)
    files = tmp_path / "sub-*/beh/*.tsv"
    trials = load(files, {"c": "age", "v": "run*M"}, subject="sub", covariates="age").trials
    assert trials.subject.levels == ("sub-s1", "sub-s2", "sub-s3", "sub-s10")
    assert list(trials.by_subject("age")) == [20, 30, 25, 40]
    assert warnings_with(load(files), 'subject = "sub"')


def test_a_table_of_subjects(frame, load, tmp_path):
    def joined(text, data=frame):
        (tmp_path / "people.csv").write_text("ID,group\n" + text)
        return load(data, {"v": "group*M"}, subject_table=tmp_path / "people.csv").trials

    whole = "S010,b\ns1,a\ns2,b\ns3,a\ns99,c\n"
    assert list(joined(whole).by_subject("group")) == [0, 1, 0, 1]
    with pytest.raises(InputError, match=r"row 121.*no value for this subject in .*people.csv"):
        joined("s1,a\ns2,b\ns10,b\n")
    with pytest.raises(InputError, match='line 7 gives subject "s1" a second value'):
        joined(whole + "s1,b\n")
    with pytest.raises(InputError, match='has "x", "y", but the subjects are "s1"'):
        joined("x,a\ny,b\n")
    with pytest.raises(InputError, match=r'"group" is "b" in .* but "a" in'):
        joined(whole, frame.assign(group="a"))


def test_responses_in_another_column_are_pointed_out_and_the_line_works(frame, load, assert_clean):
    speed = frame.E == "speed"
    data = frame.drop(columns=["response", "rt"])
    for stem, rows in {"a": speed, "b": ~speed}.items():
        data[f"{stem}.keys"], data[f"{stem}.rt"] = frame.response[rows], frame.rt[rows]
    study = load(data, {"v": "M"}, response="a.keys", rt="a.rt")
    assert warnings_with(study, 'No trials are left with "accuracy" of column "E"')
    (warning,) = warnings_with(study, 'may hold one in column "b.keys"')
    assert_clean(load(data, **offered(warning, "combine")))
    data.loc[0, "b.rt"] = 0.9
    with pytest.raises(InputError, match=r'row 1 has "0.9" in column "b.rt"'):
        load(data, **offered(warning, "combine"))


def test_a_level_lost_to_a_rule_on_another_column_is_said(frame, load):
    frame["group"] = np.repeat(["a", "b", "c", "c"], 60)
    study = load(frame, {"v": "group*M"}, exclude={"subject": "s1"})
    assert warnings_with(study, 'No trials are left with "a" of column "group"')
    assert not warnings_with(load(frame, {"v": "group*M"}, exclude={"group": "a"}), "No trials")


KEYS = {"response": "key", "key_map": {"left": "f", "right": "j"}}
SWAPPED = {"where": {"subject": ["s2", "s3"]}, "key_map": {"left": "j", "right": "f"}}


def with_keys(frame):
    usual = (frame.response == "left") != frame.subject.isin(["s2", "s3"])
    return frame.assign(key=np.where(usual, "f", "j"), acc=hits(frame) * 1).drop(columns="response")


def test_key_maps_give_each_response_one_meaning(frame, load):
    trials = load(with_keys(frame), **KEYS, other_key_maps=SWAPPED).trials
    assert np.array_equal(trials.response.codes == 0, frame.response == "left")
    assert np.array_equal(trials.correct == 0, frame.S == "left")
    with pytest.raises(InputError, match=r'no response for "right" of column "S" \(.*row 3'):
        load(with_keys(frame), response="key", key_map={"left": "f"})
    with pytest.raises(InputError, match="more than one of them applies to the DataFrame, row 61"):
        load(with_keys(frame), **KEYS, other_key_maps=[SWAPPED, SWAPPED])


def test_the_correct_response_from_the_accuracy(frame, load):
    data = frame.assign(acc=np.where(hits(frame), "yes", "no"))
    trials = load(data, correct_column="acc", correct_if=True).trials
    assert np.array_equal(trials.correct == 0, frame.S == "left")
    data.loc[:9, "response"] = "up"
    with pytest.raises(InputError, match="is for two responses"):
        load(data, correct_column="acc", correct_if="yes")


VALUES = {
    "model": "v~M",
    "median": {"c": 1, "A": 0.5, "v[match]": 3, "v[mismatch]": 1, "tau": 0.2},
    "sd": dict.fromkeys(["c", "A", "v", "tau"], 0.1),
}


@pytest.mark.parametrize(
    "keys",
    [
        {**KEYS, "correct_column": "S", "other_key_maps": SWAPPED},
        {"response": "key", "correct_column": "acc", "correct_if": 1},
        {"subject": ["E", "subject"], "response": "acc", "correct_response": 1},
        {"combine": {"response": ["acc"]}, "correct_response": 1, "trial": "n", "block": "b"},
    ],
)
def test_a_study_reads_the_data_that_it_simulates(keys, frame):
    study = {"data": keys, "models": {"v": "M"}}
    data = with_keys(frame).assign(n=range(240), b=frame.index // 10)
    made = cvvb.simulate(study, data=data, source=VALUES)
    before, after = cvvb.check(study, data=data), cvvb.check(study, data=made)
    assert (after["trials"], after["subjects"]) == (before["trials"], before["subjects"])
    assert after["accuracy"] > 0.7


def test_columns_name_a_file_without_a_header(frame, load, assert_clean, tmp_path):
    for options in ({"sep": ";", "decimal": ","}, {"sep": " "}, {"header": True}):
        frame.to_csv(tmp_path / "d.csv", **{"index": False, "header": False} | options)
        assert_clean(load(tmp_path / "d.csv", columns=list(frame)))
    frame.to_csv(tmp_path / "d.csv", index=False, header=False)
    with pytest.raises(InputError, match="no header"):
        load(tmp_path / "d.csv")
    with pytest.raises(InputError, match=r"has 4 names, but the rows of .* have 5 cells"):
        load(tmp_path / "d.csv", columns=list(frame)[:4])
