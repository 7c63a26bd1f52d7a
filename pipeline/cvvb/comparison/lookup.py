"""The run and the model that a caller means."""

from __future__ import annotations

from cvvb.comparison.stored_run import Run
from cvvb.errors import InputError
from cvvb.text.wording import quoted


def ranked(run: Run) -> list[int]:
    """The positions of the models that have a score, best first."""
    if not run.ranking.scores.order:
        raise InputError(f"no model in {run.directory} has a score on every fold yet")
    return run.ranking.scores.order


def find_ranked(run: Run, name: str | None) -> int:
    """The position of a ranked model, named in any spelling; by default the best."""
    order = ranked(run)
    if name is None:
        return order[0]
    candidates = run.inputs.candidates
    spelled = next((model.key for model in candidates if model.name == name), None)
    key = spelled or run.study.find_model(name).key
    for position in order:
        if candidates[position].key == key:
            return position
    raise InputError(f"model {quoted(name)} has no score in {run.directory}: see `cvvb results`")
