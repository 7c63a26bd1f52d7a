"""What stored results depend on, and how a study differs from the one that made them."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cvvb.store.records import digest
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Factor, Trials

if TYPE_CHECKING:
    from cvvb.study import Study


def run_identity(study: Study) -> dict[str, Any]:
    """The settings that every fit shares, under the names a user knows them by."""
    screen = {f"screen.{name}": value for name, value in dataclasses.asdict(study.screen).items()}
    return _plain({"cv.folds": study.folds, "cv.seed": study.seed, **screen})


def family_identity(model: Model) -> dict[str, Any]:
    """The options, priors and limits on response times that a family's models share."""
    family = model.family
    built_in = dataclasses.is_dataclass(family) and not hasattr(family, "fingerprint")
    found = {f"the option {name}": value for name, value in _fields(family if built_in else None)}
    found |= {f"the limit {name}": value for name, value in _fields(model.observation)}
    for name, value in _fields(model.priors):
        if isinstance(value, Mapping):
            found |= {f"the priors' {name} for {target}": v for target, v in value.items()}
        else:
            found[f"the priors' {name}"] = value
    return _plain(found)


def data_identity(trials: Trials) -> dict[str, Any]:
    """One fingerprint per column, so that bringing in another column changes nothing."""
    return {
        "trials": len(trials),
        "core": {
            "the subjects": _factor(trials.subject),
            "the responses": _factor(trials.response),
            # NaNs have many bit patterns.
            "the response times": digest(np.where(np.isnan(trials.rt), -1.0, trials.rt)),
            "the correct responses": digest(trials.correct, trials.accuracy_coded),
        },
        "columns": {name: _factor(factor) for name, factor in trials.factors.items()}
        | {name: digest(values) for name, values in trials.covariates.items()},
    }


def changes(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    """Each difference between two manifests that rules out resuming, in words."""
    found = _data_changes(stored["data"], asked["data"])
    found += _setting_changes(stored["identity"], asked["identity"])
    for family, identity in asked["families"].items():
        found += _setting_changes(stored["families"].get(family, identity), identity)
    return list(dict.fromkeys(found))


def _data_changes(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    if stored["trials"] != asked["trials"]:
        return [f"the data had {stored['trials']:,} trials and now has {asked['trials']:,}"]
    changed = [name for name, mark in asked["core"].items() if stored["core"][name] != mark]
    changed += [
        f'the column "{name}"'
        for name, mark in asked["columns"].items()
        if stored["columns"].get(name, mark) != mark
    ]
    return [f"the data changed, in {' and '.join(changed)}"] if changed else []


def _setting_changes(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    return [
        f"{name} was {_shown(stored.get(name))} and is now {_shown(asked.get(name))}"
        for name in {**stored, **asked}
        if stored.get(name) != asked.get(name)
    ]


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)


def _factor(factor: Factor) -> str:
    return digest(factor.levels, factor.codes)


def _fields(instance: Any) -> list[tuple[str, Any]]:
    if instance is None:
        return []
    return [(field.name, getattr(instance, field.name)) for field in dataclasses.fields(instance)]


def _plain(settings: Mapping[str, Any]) -> dict[str, Any]:
    """As JSON gives them back, with 1 and 1.0 alike."""
    return {
        name: int(value) if isinstance(value, float) and value.is_integer() else value
        for name, value in json.loads(json.dumps(settings)).items()
        if value is not None
    }
