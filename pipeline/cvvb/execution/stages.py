"""The two stages of a run, each doing only what the folder lacks."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

from cvvb.comparison.ranking import Ranking
from cvvb.comparison.scores import gather_scores, screened_in
from cvvb.execution.evidence import evidence_tasks, pilot_task
from cvvb.execution.progress import Meter
from cvvb.execution.screening import fold_tasks, missing_folds, relative_cost
from cvvb.execution.tasks import Task, TaskGenerator
from cvvb.execution.workers import Workers
from cvvb.store.folder import Folder
from cvvb.store.inputs import Inputs
from cvvb.store.records import Record
from cvvb_core.settings import EvidenceSettings

if TYPE_CHECKING:
    from cvvb.study import Study

# How many batches a model is taken to need, until some model has shown how many it did.
_EXPECTED_BATCHES = 8


def screen(workers: Workers, folder: Folder, inputs: Inputs, round: int = 0) -> None:
    """Fit what is missing, as that `round` of a search if there is one."""
    candidates = inputs.candidates
    missing = [
        missing_folds(folder, candidate.fingerprint, inputs.folds) for candidate in candidates
    ]
    cost = [relative_cost(candidate) for candidate in candidates]
    models = sorted((i for i, folds in enumerate(missing) if folds), key=lambda i: -cost[i])
    if not models:
        return
    total = len(candidates) * inputs.folds
    meter = Meter(
        f"Search, round {round}" if round else "Screening",
        "folds",
        done=total - sum(map(len, missing)),
        total=total,
        work=sum(cost[i] * len(missing[i]) for i in models),
        directory=folder.directory,
    )
    costs = {inputs.number(i): cost[i] for i in models}
    # A search keeps its workers, since another round like this one is likely to follow.
    least = total - meter.done if round else 0
    workers.drive(
        (
            fold_tasks(candidates[i].fingerprint, missing[i], inputs.number(i), round)
            for i in models
        ),
        meter,
        lambda task, record: meter.advance(costs[task.model], failed=bool(record.failure)),
        lambda: max(total - meter.done, least),
    )


def gather_evidence(workers: Workers, folder: Folder, inputs: Inputs, study: Study) -> Inputs:
    """The second stage. Each choice rests on stored results, so a resumed run makes the same."""
    from cvvb.comparison.stored_run import Run
    from cvvb.conclusions.conclude import models_for_questions
    from cvvb.conclusions.constructs import models_for_constructs, opens_with_constructs

    run, manifest = Run(folder.directory, folder, inputs), inputs.manifest
    run.study = study
    # What an earlier release began keeps to the work that it was asked for.
    is_earlier = "added" in manifest and "drawn" not in manifest
    if inputs.has_leaky_folds or (is_earlier and run.ranking.finished):
        return weigh_evidence(workers, folder, inputs, study.evidence)
    asks = manifest["spec"]["evidence"]["questions"] and manifest["top"]
    draws = manifest["spec"]["constructs"] or (asks and opens_with_constructs(inputs))
    # A draft turns the questions off to save time, but its ties still need settling.
    settles_ties = asks or (manifest["spec"]["constructs"] and manifest["top"])
    added = models_for_questions(run) if asks else []
    inputs = inputs.amended(added=added, drawn=models_for_constructs(run) if draws else [])
    ties: set[str] = set()
    while True:
        folder.write_inputs(inputs)
        _draw(workers, folder, inputs)
        inputs = weigh_evidence(workers, folder, inputs, study.evidence, ties)
        ranking = Ranking(inputs, folder.records)
        simpler = ranking.simpler_ties(ranking.chosen, ranking.columns) if settles_ties else []
        if not simpler:
            return inputs
        ties.update(inputs.candidates[model].key for model in simpler)
        inputs = inputs.amended(added=sorted([*added, *ties]))


def _draw(workers: Workers, folder: Folder, inputs: Inputs) -> None:
    """Exact draws for the constructs' models, and meanwhile for those that will need them next."""
    ranking, candidates = Ranking(inputs, folder.records), inputs.candidates
    lacking = [
        i
        for i in {*ranking.drawn, *ranking.chosen}
        if not folder.has(inputs.pilot_key(candidates[i]))
    ]
    if not set(lacking) & set(ranking.drawn):
        return
    lacking.sort(key=lambda i: (-relative_cost(candidates[i]), i))
    total = len(lacking)
    meter = Meter(
        "Exact draws", "models", done=0, total=total, work=total, directory=folder.directory
    )
    workers.drive(
        (iter([[pilot_task(inputs, model)]]) for model in lacking),
        meter,
        lambda task, record: meter.advance(1, failed=bool(record.failure)),
        lambda: total - meter.done,
    )


def weigh_evidence(
    workers: Workers,
    folder: Folder,
    inputs: Inputs,
    settings: EvidenceSettings,
    ties: Collection[str] = (),
) -> Inputs:
    """A rough value for every chosen model, and then a precise one for those that it could sway.

    Rough values are a first part of the same batches, so they waste nothing, and the choice is
    the same after any interruption. The `ties` were added only in case they beat the best.
    """
    from cvvb_core.evidence import is_hopeless, rough

    candidates = inputs.candidates
    chosen = screened_in(inputs, gather_scores(inputs, folder.records))
    if inputs.allows_rough and chosen:
        first = inputs.amended(rough=[candidates[i].key for i in chosen])
        _weigh(workers, folder, first, chosen, rough(settings), "Rough evidence")
        found = {i: folder.records[first.estimate_key(candidates[i])] for i in chosen}
        trusted = {
            candidates[i].key: (record.values["log_ml"], record.values["se"])
            for i, record in found.items()
            if not (record.failure or record.values["problem"])
        }
        # These may be wanted for a comparison among themselves.
        named = {*inputs.manifest["include"], *inputs.manifest.get("added", ())}
        # A precise value that is already stored stays.
        precise = inputs.amended(rough=[]).estimate_key
        named -= {c.key for c in candidates if c.key in ties and not folder.has(precise(c))}
        hopeless = {key for key, own in trusted.items() if is_hopeless(*own, trusted.values())}
        inputs = inputs.amended(rough=sorted(hopeless - named))
        folder.write_inputs(inputs)
        chosen = [i for i in chosen if candidates[i].key not in inputs.manifest["rough"]]
    _weigh(workers, folder, inputs, chosen, settings, "Evidence")
    return inputs


def _weigh(
    workers: Workers,
    folder: Folder,
    inputs: Inputs,
    chosen: list[int],
    settings: EvidenceSettings,
    title: str,
) -> None:
    candidates = inputs.candidates
    # Replaying a finished model's rounds finds any fit or batch that the damage took.
    # An earlier run may have stopped, or only screened, after it met the damage.
    keys = (inputs.estimate_key, inputs.pilot_key)
    damaged = bool(folder.damaged)
    models = [i for i in chosen if damaged or not all(folder.has(k(candidates[i])) for k in keys)]
    models.sort(key=lambda i: -relative_cost(candidates[i]))
    if not models:
        return
    meter = Meter(
        title,
        "models",
        done=len(chosen) - len(models),
        total=len(chosen),
        work=0,
        directory=folder.directory,
    )
    asked, ended = dict.fromkeys(models, 0), dict.fromkeys(models, 0)
    positions = {inputs.number(i): i for i in models}
    finished: set[int] = set()

    def remaining() -> int:
        """An estimate: each round shows whether another is needed."""
        typical = sum(asked[i] for i in finished) // len(finished) if finished else None
        expected = 1 + _EXPECTED_BATCHES if typical is None else typical
        left = sum(max(asked[i], expected) - ended[i] for i in models if i not in finished)
        meter.work = left + sum(ended.values())
        return left

    def generator(model: int) -> TaskGenerator:
        for dependencies in evidence_tasks(folder, inputs, model, settings):
            asked[model] += len(dependencies)
            yield dependencies
        finished.add(model)
        failure = folder.records[inputs.estimate_key(candidates[model])].failure
        meter.advance(0, failed=bool(failure))

    def on_record(task: Task, record: Record) -> None:
        ended[positions[task.model]] += 1
        meter.advance(1, done=0)

    workers.drive(map(generator, models), meter, on_record, remaining)
