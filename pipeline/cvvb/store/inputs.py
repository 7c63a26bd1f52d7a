"""What a run was asked to do: its trials, folds, models and settings."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvvb.store.records import ESTIMATE, PILOT, Key, Record, digest
from cvvb.store.trial_arrays import Arrays, read_trials
from cvvb_core.arrays import Ints
from cvvb_core.model.trials import Trials
from cvvb_core.settings import ROUGH_SE

INPUTS = Key("inputs", "")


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

    @property
    def allows_rough(self) -> bool:
        """Whether hopeless models, which the manifest lists as `rough`, may stop early."""
        return self.manifest["spec"]["evidence"]["target_se"] is None and not self.has_leaky_folds

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.manifest)

    @property
    def search(self) -> Mapping[str, Any] | None:
        """A search's `size`, its `rounds` so far, and why it `ended`, if it has."""
        return self.manifest.get("search")

    def number(self, position: int) -> int:
        """A candidate's number among the job's models. A search's are those of its whole space."""
        return self.search["numbers"][position] if self.search else position

    def amended(self, **changes: Any) -> Inputs:
        return replace(self, manifest={**self.manifest, **json.loads(json.dumps(changes))})

    def pilot_key(self, candidate: Candidate) -> Key:
        """Batches share their pilot's fingerprint, and so outlive a change of target."""
        return Key(PILOT, digest(candidate.fingerprint, self.manifest["evidence"]["method"]))

    def estimate_key(self, candidate: Candidate) -> Key:
        settings = self.manifest["evidence"]
        if self.allows_rough and candidate.key in self.manifest.get("rough", ()):
            settings = {**settings, "target_se": ROUGH_SE}
        return Key(ESTIMATE, digest(candidate.fingerprint, settings))

    def to_record(self) -> Record:
        packed = Arrays()
        values = {"manifest": json.dumps(self.manifest), **packed.add(self.trials)}
        packed.put("fold", self.fold_of_trial + 1, "trial")
        return Record.of(INPUTS, "", values, packed.arrays, packed.dims)

    @classmethod
    def from_record(cls, record: Record) -> Inputs:
        arrays = {name: np.array(array) for name, array in record.arrays.items()}
        trials = read_trials(record.values, arrays)
        return cls(json.loads(record.values["manifest"]), trials, arrays["fold"] - 1)
