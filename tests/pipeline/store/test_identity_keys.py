"""A setting that a later version adds does not make earlier stores refuse, or start again."""

from dataclasses import asdict, field, make_dataclass, replace

import pytest

from cvvb.store.fingerprints import (
    evidence_identity,
    family_identity,
    run_identity,
    setting_changes,
)
from cvvb.study import load_study
from support.instant_job import study_keys, trial_table


@pytest.fixture(scope="module")
def study():
    return load_study(study_keys(), trial_table())


def grown(settings, **values):
    """As in a version whose dataclass has one more field."""
    added = [("added", int, field(default=7))]
    later = make_dataclass("Later", added, bases=(type(settings),), frozen=True)
    return later(**asdict(settings), **values)


def test_the_keys_are_those_that_the_release_stored(study):
    model = study.models[0]
    assert (
        run_identity(study).items()
        >= {
            "cv.folds": 3,
            "cv.seed": 0,
            "screen.method": "fast",
            "screen.factors": 15,
            "screen.effort": 1,
        }.items()
    )
    evidence = {"method": "auto", "target_se": 0.5, "max_batches": 64}
    assert evidence_identity(study.evidence) == evidence
    assert family_identity(model) == {
        "the option truncated_drift": False,
        "the option negative_drift": False,
        "the priors' slope_sd": 1,
    }


def test_a_new_setting_changes_no_identity(study):
    assert run_identity(replace(study, screen=grown(study.screen))) == run_identity(study)
    assert evidence_identity(grown(study.evidence)) == evidence_identity(study.evidence)
    model = study.models[0]
    for part in ("family", "observation", "priors"):
        later = replace(model, **{part: grown(getattr(model, part))})
        assert family_identity(later) == family_identity(model), part


def test_a_new_option_of_a_family_counts_once_it_is_used(study):
    model = study.models[0]
    later = family_identity(replace(model, family=grown(model.family, added=8)))
    changes = setting_changes(family_identity(model), later)
    assert changes == ["the option added was not set and is now 8"]
