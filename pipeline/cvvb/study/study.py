"""A study once it has been read and checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cvvb.errors import InputError
from cvvb.study.candidates import parameters_of
from cvvb.study.colons import protect
from cvvb.study.folds import FoldPlan, plan_folds
from cvvb.study.grid import Point
from cvvb.study.names import parse_name, split_family
from cvvb.study.over_time import columns_in
from cvvb.study.space import Space
from cvvb.text.wording import listing, quoted
from cvvb_core.errors import ModelError
from cvvb_core.model.design import build_design, known_names
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Trials
from cvvb_core.settings import EvidenceSettings, ScreenSettings


@dataclass(frozen=True, eq=False)
class Study:
    """`spec` is the study as JSON, with defaults filled in. `include` holds model keys.

    A study that searches has a `space`, and its `models` are only some simple examples from it.
    """

    trials: Trials = field(repr=False)
    models: tuple[Model, ...] = field(repr=False)
    folds: int
    seed: int
    screen: ScreenSettings
    evidence: EvidenceSettings
    top: int
    include: tuple[str, ...]
    excluded: dict[str, int]
    warnings: tuple[str, ...]
    spec: dict[str, Any] = field(repr=False)
    path: Path | None = None
    space: Space | None = field(default=None, repr=False)

    @property
    def fold_plan(self) -> FoldPlan:
        return plan_folds(self.spec, self.trials)

    @property
    def named_points(self) -> list[Point]:
        """Where in the space the models of `evidence.include` are."""
        assert self.space is not None
        names = self.spec["evidence"]["include"]
        return list(filter(None, (self.space.grid.locate(self.find_model(n)) for n in names)))

    def find_model(self, name: str) -> Model:
        """The candidate with this name in any spelling, or else a new model of the same data."""
        loaded = known_names(self.trials)
        model = named_model(protect(name, loaded.__contains__), self.models, "model")
        for parameter in model.parameters:
            if unknown := [n for n in columns_in(model, parameter) if n not in loaded]:
                raise InputError(
                    f"model {quoted(name)} uses {listing(unknown)}, but the study's formulas use "
                    f"only {listing(loaded)}"
                )
        try:
            build_design(model, self.trials)
        except ModelError as error:
            raise InputError(f"model {quoted(name)}: {error}") from None
        return model


def named_model(name: str, models: Sequence[Model], key: str) -> Model:
    """The one of `models` that `name` spells, or a new model with their family and settings."""
    for model in models:
        if name in (model.name, model.key):
            return model
    prefix, rest = split_family(name)
    examples = {model.family.name.casefold(): model for model in models}
    family = (prefix or (next(iter(examples)) if len(examples) == 1 else "lba")).casefold()
    if family not in examples:
        raise InputError(
            f"{key}: {quoted(name)} should start with one of the study's families, "
            f"{listing(f'{known}:' for known in examples)}"
        )
    example = examples[family]
    parameters = parameters_of(example.family, example.offered)
    wanted = replace(example, listed=parse_name(rest, parameters, key))
    wanted_key = wanted.key
    return next((model for model in models if model.key == wanted_key), wanted)
