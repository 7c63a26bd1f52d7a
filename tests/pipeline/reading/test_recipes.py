"""Each recipe in the manual, on files as its program writes them. `init` must agree with it."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import cvvb
from docs.pages import blocks, read
from support.lab_data import assert_same_trials, drafted, experiment, hits

TIDY = experiment(4, 80)
TIMED = TIDY.assign(ms=(1000 * TIDY.rt).round(), acc=hits(TIDY) * 1)


def interleaved(*parts):
    return pd.concat(parts).sort_index(kind="stable")


def psychopy():
    for subject, rows in TIMED.groupby("subject"):
        parts = [pd.DataFrame({"welcome.keys": ["space"], "welcome.rt": [7.1]})]
        for name, own in rows.groupby("cond"):
            keys = {f"{name}.keys": own.response, f"{name}.corr": own.acc, f"{name}.rt": own.rt}
            parts.append(pd.DataFrame({"corrAns": own.S, "level": name} | keys))
        yield (
            f"data/{subject}.csv",
            pd.concat(parts).assign(participant=subject).to_csv(index=False),
        )


def jspsych():
    for subject, x in TIMED.groupby("subject"):
        trials = x[["response", "cond"]].assign(task="response", rt=x.ms, correct_response=x.S)
        screens = interleaved(x[[]].assign(task="fixation"), trials)
        screens["trial_index"] = range(len(screens))
        yield f"data/{subject}.json", screens.to_json(orient="records")


def gorilla():
    x = TIMED
    shared = pd.DataFrame({"Participant Private ID": x.subject, "display": "task", "ANSWER": x.S})
    fixations = shared.assign(**{"Zone Type": "fixation", "Reaction Time": 500 - x.ms % 7 / 10})
    keys = {"Zone Type": "response_keyboard", "Reaction Time": x.ms, "Response": x.response}
    table = interleaved(fixations.assign(Correct=0), shared.assign(**keys, Correct=x.acc))
    yield "data_exp_task.csv", table.to_csv(index=False) + "END OF FILE\n"


def eprime():
    x = pd.concat([TIMED[:6].assign(Procedure="PracProc"), TIMED.assign(Procedure="TrialProc")])
    names = {"subject": "Subject", "S": "Probe.CRESP", "response": "Probe.RESP", "ms": "Probe.RT"}
    table = x.drop(columns="rt").rename(columns=names | {"acc": "Probe.ACC"})
    yield "merged.txt", "merged.emrg2\n" + table.to_csv(sep="\t", index=False)


def bids():
    for (subject, run), x in TIMED.groupby(["subject", TIMED.index % 80 // 40]):
        keys = {"onset": 4.0 * np.arange(40), "response_time": x.rt, "accuracy": x.acc}
        name = f"sub-{subject}/func/sub-{subject}_task-dots_run-{run}_events.tsv"
        yield name, pd.DataFrame(keys).to_csv(sep="\t", index=False)


def hddm():
    keys = {"subj_idx": TIMED.subject, "stim": TIMED.cond, "rt": TIMED.rt, "response": TIMED.acc}
    yield "data.csv", pd.DataFrame(keys).to_csv(index=False)


def fast_dm():
    for subject, x in TIMED.groupby("subject"):
        yield f"{subject}.dat", x[["cond", "acc", "rt"]].to_csv(sep=" ", index=False, header=False)


WRITERS = {
    "PsychoPy": psychopy,
    "jsPsych": jspsych,
    "Gorilla": gorilla,
    "E-Prime": eprime,
    "BIDS": bids,
    "HDDM": hddm,
    "fast-dm": fast_dm,
}


@pytest.mark.parametrize("source", WRITERS)
def test_recipe(source, tmp_path):
    for name, text in WRITERS[source]():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    recipe = next(iter(blocks(read("data.md").split(f"### {source}\n")[1])))[1]
    (tmp_path / "study.toml").write_text(recipe + '\n[models]\nv = "M"\n')
    assert_same_trials(cvvb.check(tmp_path / "study.toml"), TIDY)
    keys = tomllib.loads(recipe)["data"]
    assert_same_trials(drafted(tmp_path / keys["path"], columns=keys.get("columns"))[1], TIDY)
