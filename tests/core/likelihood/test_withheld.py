"""Go/no-go: the chance of no response is one less the integral of the density of going."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from cvvb_core.model.simulate import simulate
from support.learning_cases import Case, experiment, expit, load, normal_cdf, wald, wiener

DEADLINE = 1.6
DATA = {"correct_column": "cue", "deadline": DEADLINE, "withheld": "stop"}


def go_nogo(**sizes):
    frame = experiment(**sizes)
    frame["cue"] = frame.best.map({"left": "stop", "right": "press"})
    pressed = (frame.response == "right") & (frame.rt < DEADLINE)
    return frame.assign(response=np.where(pressed, "press", "stop"), rt=frame.rt.where(pressed))


def diffusion(x, cue, time):
    drift = x["v"] if cue == "press" else -x["v"]
    return wiener(time, True, math.exp(x["a"]), drift, expit(x["z"])) if time > 5e-3 else 0.0


def _sides(cue):
    return ("match", "mismatch") if cue == "press" else ("mismatch", "match")


def wald_race(x, cue, time):
    go, stop = (wald(time, math.exp(x["c"]), math.exp(x[f"v[{side}]"])) for side in _sides(cue))
    return go[0] * stop[1]


def lognormal_race(x, cue, time):
    s = math.exp(x["s"])
    go, stop = ((math.log(time) - x[f"m[{side}]"]) / s for side in _sides(cue))
    return math.exp(-go * go / 2) / (math.sqrt(2 * math.pi) * s * time) * normal_cdf(-stop)


CASES = {
    "ddm": ({}, {"a": 0.4, "v": 1.5}, diffusion),
    "rdm": ({"v": "M"}, {"v[match]": 1.0}, wald_race),
    "lnr": ({"m": "M"}, {"m[match]": -1.2, "s": -1.0}, lognormal_race),
}


@pytest.mark.parametrize(
    ("family", "lapse", "rt_min"), [("ddm", 0.0, 0), ("rdm", 0.1, 0), ("lnr", 0.1, 0.44)]
)
def test_the_likelihood_is_that_of_an_unseen_response(family, lapse, rt_min):
    formulas, centres, density = CASES[family]
    frame = go_nogo(subjects=2, trials=12)
    data = DATA | ({"rt_min": rt_min, "renormalise": True} if rt_min else {})
    study = load(frame, {"family": family, "lapse": lapse, **formulas}, data)

    def loop(rows, x):
        tau, guess, total = math.exp(x["tau"]), lapse / (2 * DEADLINE), 0.0
        for cue, own in rows.groupby("cue"):

            def pressed_by(time, cue=cue):
                attentive = quad(lambda t: density(x, cue, t), 0, time - tau, epsabs=1e-10)[0]
                return (1 - lapse) * attentive + guess * time

            total += own.rt.isna().sum() * math.log(1 - pressed_by(DEADLINE))
            total += sum(
                math.log((1 - lapse) * density(x, cue, rt - tau) + guess) for rt in own.rt.dropna()
            )
            total -= len(own) * math.log(1 - pressed_by(rt_min)) if rt_min else 0
        return total

    Case(study, centres | {"tau": -1.4}).assert_equals(loop, frame, 1e-6)


@pytest.mark.parametrize(
    "models",
    [{"family": "ddm", "sv": 0.5, "stau": 0.1}, {"family": "lba", "v": "M", "lapse": 0.2}],
    ids=["ddm", "lba"],
)
def test_simulated_subjects_withhold_as_often_as_the_likelihood_says(models):
    study = load(go_nogo(subjects=2, trials=12), models, DATA)
    trials = study.trials
    row = np.flatnonzero((trials.response.codes < 0) & (trials.subject.codes == 0))[:1]
    case = Case(study, {"tau": -1.4, "v": 0.5, "c": -0.5}, rows=row)
    expected = math.exp(case.likelihood()(case.alpha)[0, 0])
    many = trials.take(np.repeat(row, 40_000))
    drawn = simulate(study.models[0], many, case.alpha[:, 0], np.random.default_rng(0))
    assert (drawn.response.codes != trials.withheld).all()
    assert np.mean(drawn.outcome == trials.withheld) == pytest.approx(expected, abs=0.008)
