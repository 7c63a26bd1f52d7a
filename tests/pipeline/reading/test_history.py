"""Order, trends, lags, feedback and withheld responses, as they are read."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvvb
from cvvb.errors import InputError
from cvvb.store.fingerprints import changes, data_identity
from cvvb.store.inputs import Inputs
from cvvb.store.records import decode, encode
from cvvb.study import load_study
from support.learning_cases import experiment, load
from support.shared_files import shared

LEARNER = {"family": "softmax", "u": "0+Q"}
Q = {"reward": "feedback", "state": "pair"}


def labels(trials, name):
    return np.array(trials.factors[name].levels)[trials.factors[name].codes].tolist()


def lagged(frame, source="response", data=None, **keys):
    factors = {"before": {"from": source, "lag": 1, **keys}}
    return load(frame, {"family": "lnr", "m": "R+before"}, data, factors=factors).trials


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 3), st.sampled_from(["response", "E"]))
def test_a_lag_is_a_shift_within_subject_and_block_whatever_the_order_of_rows(seed, lag, source):
    frame = experiment(seed=seed)
    frame["expected"] = frame.groupby(["subject", "block"])[source].shift(lag).fillna("none")
    frame["trial"] = (frame.trial - 1) % 12
    frame = frame.sample(frac=1, random_state=seed)
    data = {"trial": "trial", "block": "block", "rt_min": 0.6}
    found = labels(lagged(frame, source, data, lag=lag), "before")
    assert found == frame.expected[frame.rt >= 0.6].tolist()


def test_rows_that_are_no_trials_do_not_come_between_two():
    frame = experiment().assign(kind="trial")
    log = pd.concat([frame, frame.assign(kind="fixation", response="")]).sort_index(kind="stable")
    found = lagged(log, data={"keep": {"kind": "trial"}})
    assert labels(found, "before") == labels(lagged(frame), "before")


def test_an_earlier_time_or_covariate_is_a_slope():
    frame = experiment()
    expected = frame.groupby("subject").rt.shift().fillna(frame.rt.mean())
    np.testing.assert_allclose(lagged(frame, "rt").covariates["before"], expected)
    found = lagged(frame.assign(x=frame.rt), "x", {"covariates": "x"})
    np.testing.assert_allclose(found.covariates["before"], expected)


def test_named_blocks_come_in_the_order_of_the_rows():
    frame = experiment()
    named = frame.assign(
        block=frame.block.map({1: "warm", 2: "main"}), trial=(frame.trial - 1) % 12
    )
    trials = load(named, {"family": "lnr"}, {"block": "block", "trial": "trial"}).trials
    np.testing.assert_array_equal(trials.position, frame.trial - 1)


def test_a_count_that_starts_again_is_ambiguous_unless_it_is_one_for_each_state():
    frame = experiment()
    with pytest.raises(InputError, match=r"ambiguous\. .*row \S*13 .* as .*row \S*1\b"):
        lagged(frame.assign(trial=(frame.trial - 1) % 12), data={"trial": "trial"})
    ties = lagged(frame, data={"trial": "block"})
    assert labels(ties, "before") == labels(lagged(frame), "before")
    by_pair = frame.assign(trial=frame.groupby(["subject", "pair"]).cumcount())
    assert load(by_pair, LEARNER, {"trial": "trial"}, learning={"Q": Q}).trials.history


def test_a_missing_reward_names_its_row_and_the_way_to_allow_it():
    frame = experiment()
    frame.loc[9, "feedback"] = np.nan
    with pytest.raises(
        InputError, match=r'row \S*10: column "feedback" has no reward.*no_feedback'
    ):
        load(frame, LEARNER, learning={"Q": Q})
    study = load(frame, LEARNER, learning={"Q": Q | {"no_feedback": ""}})
    assert np.isnan(study.trials.history.feedback["Q"].reward[9]).all()


def test_a_late_response_is_an_omission_that_still_teaches():
    frame = experiment()
    trials = load(frame, {"family": "ddm", "v": "Q"}, {"deadline": 1.0}, learning={"Q": Q}).trials
    np.testing.assert_array_equal(trials.response.codes < 0, frame.rt > 1.0)
    np.testing.assert_array_equal(np.nansum(trials.history.feedback["Q"].reward, 1), frame.feedback)


@pytest.mark.parametrize(
    ("models", "tables", "message"),
    [
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"reward": "nothing"}}}, 'no column "nothing"'),
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"reward": "E"}}}, "which is not a number"),
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"reward": 3}}}, "reward should name a column"),
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"reward": {"left": "left_pays"}}}}, "for each of"),
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"state": "response"}}}, "an outcome of the trial"),
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"rate": 2.0}}}, "between 0 and 1"),
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"rate": "Q"}}}, "cannot depend on Q"),
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"forget": "E"}}}, "not within them"),
        ({"u": "0+Q"}, {"learning": {"Q": Q | {"rates": "1"}}}, 'Did you mean "rate"'),
        ({"u": "Q+R*feedback"}, {"learning": {"Q": Q}}, "an outcome of the trial"),
        ({"u": "R+Q.sum"}, {"learning": {"Q": Q}}, "changes no choice"),
        ({"u": "R*t"}, {"trends": {"t": {"restart": True}}}, "restart needs data.block"),
        ({"u": "R*t"}, {"trends": {"t": {"shape": "power", "over": "block"}}}, "at least 3"),
        ({"u": "R*t"}, {"trends": {"t": {"over": "rt"}}}, "an outcome of the trial"),
        ({"u": "R*t"}, {"trends": {"t": {"df": 4}}}, "only for shape"),
        ({"u": "R"}, {"trends": {"Q": {}}, "learning": {"Q": Q}}, "already trends.Q"),
        ({"u": "R*b"}, {"factors": {"b": {"from": "accuracy", "lag": 1}}}, "which response is"),
        ({"u": "R*b"}, {"factors": {"b": {"from": "E", "lag": 99}}}, "is the lag too long"),
        ({"family": "ddm", "tau": "0+t"}, {"trends": {"t": {}}}, "tau needs an intercept"),
    ],
)
def test_a_fault_is_named(models, tables, message):
    with pytest.raises(InputError, match=message):
        load(experiment(), {"family": "softmax", **models}, **tables)


def test_only_a_model_that_learns_has_a_rate():
    learning = {"Q": Q | {"rate": ["1", "sign"], "start": 0.5}}
    study = load(experiment(), {"family": "softmax", "u": ["R", "0+Q"]}, learning=learning)
    assert [model.name for model in study.models] == [
        "softmax: u~R",
        "softmax: u~0+Q, Q.rate~1, Q.start=0.5",
        "softmax: u~0+Q, Q.rate~sign, Q.start=0.5",
    ]
    assert study.find_model("u~0+Q, Q.rate~sign") is study.models[2]


def test_a_store_keeps_the_history_and_notices_changes_to_it():
    def trials(frame, **trend):
        tables = {"learning": {"Q": Q}, "trends": {"t": trend}}
        tables["factors"] = {"b": {"from": "feedback", "lag": 1}}
        models = {"family": "softmax", "u": "Q+R*t+R*b"}
        return load(frame, models, {"exclude": {"trial": 2}, "block": "block"}, **tables).trials

    def differences(one, other):
        stored, asked = (
            {"data": data_identity(x), "identity": {}, "families": {}} for x in (one, other)
        )
        return " ".join(changes(stored, asked))

    frame = experiment()
    read = trials(frame)
    record = decode(encode(Inputs({}, read, np.zeros(len(read), int)).to_record()))
    again = Inputs.from_record(record).trials
    assert not differences(read, again)
    assert vars(again.history.lags["b"]) | {"values": 0} == vars(read.history.lags["b"]) | {
        "values": 0
    }
    assert '"t"' in differences(read, trials(frame, shape="power"))
    assert "the blocks" in differences(read, trials(frame.assign(block=frame.trial // 5)))
    frame.loc[1, "feedback"] = 1 - frame.feedback[1]  # A trial that is left out.
    assert '"Q"' in differences(read, trials(frame))


def test_a_colon_in_a_columns_name_joins_nothing():
    frame = experiment().rename(columns={"E": "task:level"})
    study = load(frame, {"family": "lnr", "m": "R*task:level"})
    assert study.models[0].key == "lnr:m~R*task:level,s~1,tau~1"
    assert study.find_model("m~task:level*R") is study.models[0]


def test_go_nogo_is_read_from_responses_or_from_accuracy():
    folder = shared("cases/go-nogo")
    summary = cvvb.check(folder / "study.toml")
    assert (summary["responses"], summary["omissions"]) == ({"nogo": 150, "go": 170}, 0)
    data = {"subject": "subj_idx", "correct_response": 1, "withheld": "nogo", "deadline": 2.8}
    data |= {"path": str(folder / "acc.csv"), "omissions": {"rt": 999}}
    scored = load_study({"data": data, "models": {"family": "ddm"}}).trials
    named = load_study(folder / "study.toml").trials
    assert data_identity(scored) == data_identity(named)


def test_withholding_needs_a_deadline_only_with_times():
    frame = experiment()
    frame.loc[frame.response == "left", ["response", "rt"]] = "", np.nan
    with pytest.raises(InputError, match=r"withheld needs data\.deadline"):
        load(frame, {"family": "ddm"}, {"withheld": "wait"})
    trials = load(frame, LEARNER, {"withheld": "wait"}, learning={"Q": Q}).trials
    assert trials.response.levels == ("wait", "right")
    np.testing.assert_array_equal(trials.response.codes, frame.response == "right")
