"""The first stage: every model on every fold."""

from __future__ import annotations

from cvvb.execution.tasks import Need, Program, Step
from cvvb.store.folder import Folder
from cvvb.store.inputs import Candidate
from cvvb.store.records import FOLD, Key

# A fit's time grows with its effects, on top of a part that all models share.
_SHARED_COST = 10


def missing_folds(folder: Folder, owner: str, folds: int) -> list[int]:
    return [fold for fold in range(folds) if not folder.has(Key(FOLD, owner, fold))]


def fold_program(owner: str, folds: list[int], model: int, dataset: int = 0) -> Program:
    """The first fold starts cold, and the others from its result, be it stored or to come."""
    first = Step(Key(FOLD, owner, 0), model, dataset)
    yield [Need(Step(Key(FOLD, owner, k), model, dataset), first if k else None) for k in folds]


def relative_cost(candidate: Candidate) -> float:
    return _SHARED_COST + len(candidate.effects)
