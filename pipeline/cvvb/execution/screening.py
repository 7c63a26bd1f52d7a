"""The first stage: every model on every fold."""

from __future__ import annotations

from cvvb.execution.tasks import Dependency, Task, TaskGenerator
from cvvb.store.folder import Folder
from cvvb.store.inputs import Candidate
from cvvb.store.records import FOLD, Key

# A fit's time grows with its effects, on top of a part that all models share.
_SHARED_COST = 10


def missing_folds(folder: Folder, fingerprint: str, folds: int) -> list[int]:
    return [fold for fold in range(folds) if not folder.has(Key(FOLD, fingerprint, fold))]


def fold_tasks(fingerprint: str, folds: list[int], model: int, round: int = 0) -> TaskGenerator:
    """The first fold starts cold, and the others from its result, be it stored or to come."""
    first = Task(Key(FOLD, fingerprint, 0), model, round=round)
    yield [
        Dependency(Task(Key(FOLD, fingerprint, k), model, round=round), first if k else None)
        for k in folds
    ]


def relative_cost(candidate: Candidate) -> float:
    return _SHARED_COST + len(candidate.effects)
