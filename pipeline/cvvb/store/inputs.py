"""What a run was asked to do: its trials, folds, models and settings."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvvb.store.records import ESTIMATE, PILOT, Key, Record, digest
from cvvb_core.arrays import Ints
from cvvb_core.model.trials import Factor, Trials

INPUTS = Key("inputs", "")
_OPTIONAL = ("correct", "block", "position")


class Candidate(NamedTuple):
    """A model as the store knows it. `fingerprint` keys its folds."""

    key: str
    name: str
    fingerprint: str
    family: str
    formulas: dict[str, str]
    effects: list[str]
    slopes: list[str]


@dataclass(frozen=True)
class Inputs:
    """`manifest` is plain JSON, so that reading a run never runs a user's family."""

    manifest: Mapping[str, Any]
    trials: Trials
    fold_of_trial: Ints

    @cached_property
    def candidates(self) -> list[Candidate]:
        return [Candidate(*fields) for fields in self.manifest["models"]]

    @property
    def folds(self) -> int:
        return self.manifest["identity"]["cv.folds"]

    @property
    def by(self) -> str:
        """What a fold holds out."""
        return self.manifest["identity"].get("cv.by", "trials")

    @property
    def has_leaky_folds(self) -> bool:
        """Format 1 dealt trials to folds by their responses."""
        return "cv.by" not in self.manifest["identity"]

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.manifest)

    def amended(self, **changes: Any) -> Inputs:
        return replace(self, manifest={**self.manifest, **json.loads(json.dumps(changes))})

    def pilot_key(self, candidate: Candidate) -> Key:
        """Batches share their pilot's fingerprint, and so outlive a change of target."""
        return Key(PILOT, digest(candidate.fingerprint, self.manifest["evidence"]["method"]))

    def estimate_key(self, candidate: Candidate) -> Key:
        return Key(ESTIMATE, digest(candidate.fingerprint, self.manifest["evidence"]))

    def to_record(self) -> Record:
        trials = self.trials
        arrays: dict[str, np.ndarray] = {
            "subject": trials.subject.codes,
            "response": trials.response.codes,
            "rt": trials.rt,
            "fold": self.fold_of_trial + 1,
        }
        optional = {name: getattr(trials, name) for name in _OPTIONAL}
        arrays |= {name: values for name, values in optional.items() if values is not None}
        # Numbered, because a column's name need not be a valid file name.
        arrays |= {f"factor_{i}": f.codes for i, f in enumerate(trials.factors.values())}
        arrays |= {f"covariate_{i}": c for i, c in enumerate(trials.covariates.values())}
        values = {
            "manifest": json.dumps(self.manifest),
            "subjects": trials.subject.levels,
            "responses": trials.response.levels,
            "accuracy_coded": trials.accuracy_coded,
            "factors": [[name, factor.levels] for name, factor in trials.factors.items()],
            "covariates": list(trials.covariates),
        }
        return Record.of(INPUTS, "", values, arrays, dict.fromkeys(arrays, ("trial",)))

    @classmethod
    def from_record(cls, record: Record) -> Inputs:
        values = record.values
        arrays = {name: np.array(array) for name, array in record.arrays.items()}
        optional: dict[str, Any] = {name: arrays.get(name) for name in _OPTIONAL}
        trials = Trials(
            subject=Factor(tuple(values["subjects"]), arrays["subject"]),
            response=Factor(tuple(values["responses"]), arrays["response"]),
            rt=arrays["rt"],
            **optional,
            accuracy_coded=values["accuracy_coded"],
            factors={
                name: Factor(tuple(levels), arrays[f"factor_{i}"])
                for i, (name, levels) in enumerate(values["factors"])
            },
            covariates={n: arrays[f"covariate_{i}"] for i, n in enumerate(values["covariates"])},
        )
        return cls(json.loads(values["manifest"]), trials, arrays["fold"] - 1)
