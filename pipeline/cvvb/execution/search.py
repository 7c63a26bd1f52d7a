"""Screening by a search: its rounds are replayed from the first, fitting what the folder lacks.

Each choice rests on stored scores alone, so neither workers nor interruptions change the path.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from cvvb.comparison.scores import gather_scores
from cvvb.execution.screening import missing_folds
from cvvb.execution.stages import screen
from cvvb.execution.workers import Workers
from cvvb.search.strategy import Search
from cvvb.store.folder import Folder
from cvvb.store.inputs import Candidate, Inputs
from cvvb.store.manifest import describe_models
from cvvb.study.grid import Point

if TYPE_CHECKING:
    from cvvb.study import Study


def search(workers: Workers, folder: Folder, inputs: Inputs, study: Study) -> Inputs:
    """The inputs, with the models that were fitted and the path that led to them."""
    space = study.space
    assert space is not None
    explorer = Search(space, study.seed, study.named_points)
    points: list[Point] = []
    models: list[Candidate] = []
    path: list[dict[str, Any]] = []

    def recorded() -> Inputs:
        state = {"numbers": [space.grid.number(point) for point in points], "rounds": path}
        stated = inputs.manifest["search"] | state | {"ended": explorer.ended}
        return inputs.amended(models=models, search=stated)

    for number, (kind, fresh) in enumerate(explorer.rounds(), start=1):
        described = describe_models(inputs, [space.grid.model(point) for point in fresh])
        points += fresh
        models += described
        path.append({"kind": kind, "models": len(points)})
        if any(missing_folds(folder, model.fingerprint, inputs.folds) for model in described):
            folder.write_inputs(recorded())
            screen(workers, folder, recorded(), number)
        elpd = gather_scores(inputs.amended(models=described), folder.records).values["elpd"]
        explorer.elpd.update(zip(fresh, elpd.sum(axis=1).tolist(), strict=True))
        path[-1]["leader"] = points.index(explorer.leader)
    folder.write_inputs(recorded())
    return recorded()
