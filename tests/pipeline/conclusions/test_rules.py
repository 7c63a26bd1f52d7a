import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvvb.conclusions.average import Average
from cvvb.conclusions.bayes_factors import BayesFactor
from cvvb.conclusions.rules import Evidence, decide
from cvvb_core.crossval.schedule import IN_BLOCKS, Kind

MIXED, BLOCKED, HALVES = Kind.INTERLEAVED, Kind.BLOCKED, Kind.ONE_BLOCK


def evidence(kind, by, elpd, log_bf, p, change_log_bf=0.0, **more):
    model_bf = None if log_bf is None else BayesFactor((log_bf,) * 3)
    average = None if p is None else Average(p, None)
    return Evidence(
        kind, by, elpd, True, model_bf, average, BayesFactor((change_log_bf,) * 3), **more
    )


@pytest.mark.parametrize(
    ("given_", "conclusion", "basis"),
    [
        ((MIXED, "trials", 1, 30, 1e-5), "yes", ("average change", "ELPD", "marginal likelihood")),
        ((MIXED, "trials", 1, None, 0.03), "yes", ("average change", "ELPD")),
        ((MIXED, "trials", 0, None, 0.03), "unclear", ("too little evidence",)),
        ((MIXED, "trials", 1, 30, 0.6, -3), "unclear", ("people differ",)),
        ((MIXED, "trials", 1, -5, 0.6), "unclear", ("conflict",)),
        ((MIXED, "trials", 0, -5, 1e-3), "unclear", ("conflict",)),
        ((MIXED, "trials", 0, -5, 0.6), "no", ("marginal likelihood",)),
        ((MIXED, "trials", 0, 5, None), "yes", ("marginal likelihood",)),
        ((BLOCKED, "blocks", 0, 30, 0.2), "unclear", ("too little evidence",)),
        ((BLOCKED, "blocks", 1, None, 0.03), "yes", ("average change", "ELPD")),
        ((BLOCKED, "trials", 1, 30, 1e-5), "unclear", ("trial folds",)),
        ((HALVES, "blocks", 1, 30, 0.6, -3), "no", ("average change",)),
        ((HALVES, "blocks", 1, 30, 0.03), "unclear", ("too little evidence",)),
        ((HALVES, "blocks", 0, None, 1e-3), "yes", ("average change",)),
        ((Kind.FIXED_ORDER, "blocks", 1, 30, 1e-9), "unclear", ("confounded with order",)),
        ((Kind.BETWEEN, "trials", 0, None, 1e-9, 30), "yes", ("between-subject Bayes factor",)),
        ((Kind.BETWEEN, "trials", 1, None, 0.5, -2), "no", ("between-subject Bayes factor",)),
        ((Kind.BETWEEN, "subjects", -1, None, 1e-3, 3), "unclear", ("conflict",)),
    ],
)
def test_each_kind_of_factor_is_judged_by_what_is_valid_for_it(given_, conclusion, basis):
    assert decide(evidence(*given_))[:2] == (conclusion, basis)


def test_after_a_search_the_scores_that_chose_the_model_do_not_lower_the_bar():
    assert decide(evidence(MIXED, "trials", 1, None, 0.03, is_selected=True)).conclusion != "yes"


def test_another_prior_width_can_change_the_answer():
    found = Evidence(Kind.BETWEEN, "trials", 0, average_bf=BayesFactor((1.3, 1.6, 0.7)))
    assert [decide(found, width).conclusion for width in (1.0, 0.5, 2.0)] == [
        "yes",
        "yes",
        "unclear",
    ]


@settings(max_examples=200, derandomize=True)
@given(
    st.sampled_from(IN_BLOCKS),
    st.sampled_from(["trials", "blocks", "subjects"]),
    st.integers(-1, 1),
    st.floats(-50, 500),
    st.floats(0, 1),
)
def test_a_blocked_factor_never_gets_yes_from_trial_folds_or_marginal_likelihood(
    kind, by, elpd, log_bf, p
):
    if decide(evidence(kind, by, elpd, log_bf, p)).conclusion == "yes":
        assert by != "trials"
        assert decide(evidence(kind, by, elpd, None, p)).conclusion == "yes"


@pytest.mark.parametrize(("reach", "conclusion"), [(0.1, "no"), (0.5, "unclear")])
def test_a_wide_interval_rules_nothing_out(reach, conclusion):
    average, odds = Average(0.6, None, reach), BayesFactor((-2.0,) * 3)
    assert decide(Evidence(MIXED, "trials", 0, True, None, average, odds)).conclusion == conclusion


def test_a_change_that_an_equally_good_rival_explains_away_is_unclear():
    answer = decide(evidence(MIXED, "trials", 0, None, 1e-5, rival_p=0.4))
    assert answer[:2] == ("unclear", ("mimicked",))
