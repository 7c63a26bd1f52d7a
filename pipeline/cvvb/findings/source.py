"""The run and the model that a caller means."""

from __future__ import annotations

import os

from cvvb.errors import InputError
from cvvb.ranking.api import Results
from cvvb.store.view import Run
from cvvb.wording import quoted

RunSource = str | os.PathLike[str] | Results


def read_run(source: RunSource) -> Run:
    if not isinstance(source, str | os.PathLike | Results):
        raise InputError(
            f"give a run's folder, or what cvvb.run returned, not {type(source).__name__}"
        )
    return Run(source.directory if isinstance(source, Results) else source)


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
