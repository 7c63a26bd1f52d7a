"""Simulated trials in time: their order, and learning from their own choices."""

import numpy as np
import pytest

import cvvb
from cvvb.errors import InputError
from cvvb.study import load_study
from cvvb_core.likelihood.compiled import make_likelihood
from cvvb_core.model.rewards import possible_rewards
from cvvb_core.model.simulate import simulate
from cvvb_core.posterior.problem import Problem
from support.learning_cases import Case, experiment, load, own_learner

STUDY = {
    "learning": {"Q": {"reward": "feedback", "state": "pair", "start": 0.5}},
    "models": {"family": "softmax", "u": "0+Q"},
}
VALUES = {"model": "u~0+Q", "mean": {"u:Q": 6, "Q.rate": -1.5}, "sd": {"u": 0.5, "Q.rate": 0.3}}
DESIGN = {
    "subjects": 30,
    "trials": 40,
    "responses": ["left", "right"],
    "within": {"pair": ["p", "q"]},
    "rewards": {"pair": {"p": {"left": 0.8, "right": 0.2}, "q": {"left": 0.3, "right": 0.7}}},
}
PLAIN = {
    "model": "m~E",
    "median": {"m": -1, "s": 0.5, "tau": 0.2},
    "sd": dict.fromkeys(["m", "s", "tau"], 0.1),
}


def test_stated_learners_find_the_better_option_and_are_paid_as_stated():
    table = cvvb.simulate(STUDY, source=VALUES, design=DESIGN)
    paid = table.groupby(["pair", "response"]).feedback.mean()
    np.testing.assert_allclose(paid, [0.8, 0.2, 0.3, 0.7], atol=0.08)
    better = (table.response == "left") == (table.pair == "p")
    met = table.groupby(["subject", "pair"]).cumcount()
    assert better[met == 0].mean() < 0.68 < 0.8 < better[met > 25].mean()
    with pytest.raises(InputError, match=r"rewards\.pair\.q needs a chance"):
        partial = {"pair": {"p": DESIGN["rewards"]["pair"]["p"]}}
        cvvb.simulate(STUDY, source=VALUES, design=DESIGN | {"rewards": partial})


EVERYTHING = {
    "learning": {
        "Q": {"reward": "feedback", "options": {"left": "left_picture", "right": "right_picture"}}
        | {"rate": "sign", "forget": "1", "start": "1"}
    },
    "trends": {"t": {"shape": "exponential"}},
    "factors": {"won": {"from": "feedback", "lag": 1}, "last": {"from": "response", "lag": 2}},
}
CENTRES = {"u:Q": 4.0, "Q.forget": -2.5, "slope": 4.0, "u[right,1]": 1.0, "u[right]:t": 1.0}


@pytest.mark.parametrize("own", [False, True], ids=["built in", "a user's"])
def test_the_simulator_and_the_likelihood_describe_the_same_learner(own):
    """The gradient at the true effects has mean zero only if they do."""
    models = {"family": "softmax", "u": "R*won+R*last+t:R+Q"}
    data = {"block": "block", "exclude": {"trial": [4, 20]}}
    frame = experiment(subjects=400, trials=30)
    study = load(frame, {"family": own_learner()} if own else models, data, **EVERYTHING)
    case = Case(study, CENTRES, spread=0.0)
    drawn = simulate(study.models[0], study.trials, case.alpha[:, 0], np.random.default_rng(5))
    problem = Problem.on_all_trials(study.models[0], drawn)
    score = np.zeros((len(case.alpha), 16))
    likelihood = make_likelihood(problem.design, problem.cells, precise=True)
    likelihood(np.ascontiguousarray(case.alpha[:, :16]), score)
    score = score[:, 0].reshape(400, -1)
    assert np.abs(score.mean(axis=0) / score.std(axis=0) * 20).max() < 3.3
    # The same test fails by far on the real choices, which were made at random.
    score = np.zeros((len(case.alpha), 16))
    case.likelihood()(np.ascontiguousarray(case.alpha[:, :16]), score)
    score = score[:, 0].reshape(400, -1)
    assert np.abs(score.mean(axis=0) / score.std(axis=0) * 20).max() > 8


def test_unseen_rewards_follow_a_reversal():
    frame = experiment(subjects=20, trials=400)
    good = np.where((frame.block == 1) == (frame.subject % 2 == 0), "left", "right")
    frame["feedback"] = (frame.response == good).astype(int)
    history = load_study(STUDY, frame).trials.history
    rewards = possible_rewards(history.feedback["Q"], history.events, np.random.default_rng(0))
    right = rewards[:, 1] == (good == "right")
    assert right[(frame.trial - 200).abs() > 80].all()
    assert right.mean() > 0.95


@pytest.mark.parametrize("sizes", [{}, {"subjects": 5, "trials": 30}])
def test_the_study_reads_what_is_simulated_from_its_data(sizes):
    study = {"data": {"block": "block", "trial": "trial", "rt_min": 0.6}, **EVERYTHING}
    study["models"] = {"family": "ddm", "v": "0+Q", "a": "t", "z": "won"}
    names = cvvb.check(study, data=experiment(), effects=True)["effects"]
    ((model, found),) = names.items()
    mean = dict.fromkeys(found["effects"], 0.0) | {"a": 0.5, "tau": -0.45}
    values = {"model": model, "mean": mean, "sd": dict.fromkeys(mean, 0.01)}
    table = cvvb.simulate(study, source=values, data=experiment(), **sizes)
    trials = load_study(study, table).trials
    assert len(trials) == len(table) == (150 if sizes else (experiment().rt >= 0.6).sum())
    assert not {"t", "won", "Q"} & set(table.columns)


@pytest.mark.parametrize(
    ("keys", "data", "by"),
    [
        ({}, {}, "trials"),
        ({"blocked": "E"}, {}, "blocks"),
        ({}, {"block": "b", "trial": "n"}, "blocks"),
    ],
)
def test_conditions_are_shuffled_unless_blocks_are_asked_for(keys, data, by):
    study = {"data": data, "models": {"family": "lnr", "m": "E"}}
    design = {"subjects": 4, "trials": 60, "responses": ["f", "j"], "within": {"E": ["a", "b"]}}
    table = cvvb.simulate(study, source=PLAIN, design=design | keys)
    assert (table.groupby(["subject", "E"]).size() == 60).all()
    switches = (table.E.shift() != table.E).mean()
    assert switches < 0.08 if keys else 0.4 < switches < 0.6
    assert cvvb.check(study, data=table)["cv_by"] == by


@pytest.mark.parametrize("by_accuracy", [False, True])
def test_go_nogo_is_written_as_the_study_reads_it(by_accuracy):
    frame = experiment().assign(cue=lambda x: x.best.map({"left": "stop", "right": "go"}))
    frame["response"] = frame.response.map({"left": "stop", "right": "go"})
    data = {"withheld": "stop", "deadline": 3.0, "correct_column": "cue"}
    if by_accuracy:
        frame["rt"] = frame.rt.where(frame.response == "go", 999)
        frame["response"] = (frame.response == frame.cue).astype(int)
        data |= {"correct_column": None, "correct_response": 1, "omissions": {"rt": 999}}
    study = {"data": data, "models": {"family": "ddm", "z": 0.5}}
    values = {"model": "v~1, z=0.5", "median": {"a": 2, "v": 3, "tau": 0.2}}
    table = cvvb.simulate(
        study, source=values | {"sd": dict.fromkeys(values["median"], 0)}, data=frame
    )
    trials = load_study(study, table).trials
    np.testing.assert_array_equal(trials.correct, frame.cue == "go")
    assert np.mean(trials.outcome == trials.correct) > 0.95
