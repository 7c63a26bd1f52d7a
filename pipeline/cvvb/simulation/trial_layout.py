"""The trials to simulate: the study's own, those resized, or a stated design's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvvb.errors import InputError
from cvvb.limits import MAX_ROWS, MAX_SUBJECTS
from cvvb.reading.schema import DataKeys
from cvvb.simulation.design_file import check_size, stated_table
from cvvb.simulation.export import FILLER, subject_labels
from cvvb.simulation.toml_input import Source, read_tables, whole_number
from cvvb.study import DataSource, Study, StudySource, load_study
from cvvb.study.schema import validate
from cvvb.text.wording import quoted
from cvvb_core.arrays import Ints
from cvvb_core.errors import ModelError
from cvvb_core.grouping import changes
from cvvb_core.model.design import build_design
from cvvb_core.model.trials import Factor, Trials


@dataclass(frozen=True)
class Layout:
    """`study.trials` are the trials to simulate; their responses and times mean nothing."""

    study: Study
    observed: Study | None
    """The study with its real data, if those were read."""
    table: pd.DataFrame | None = None
    """Every column of a stated design, also those that no formula uses."""


def lay_out(
    study: StudySource,
    data: DataSource | None,
    seed: int | None,
    design: Source | None,
    subjects: int | None,
    trials: int | None,
    *,
    model: str | None = None,
    needs_data: bool,
) -> Layout:
    if subjects is not None:
        subjects = whole_number(subjects, "subjects", 2, MAX_SUBJECTS)
    if trials is not None:
        trials = whole_number(trials, "trials", 1, MAX_ROWS)
    if design is None:
        observed = load_study(study, data, seed, model=model)
        return Layout(_resized_study(observed, subjects, trials), observed)
    raw = study.spec if isinstance(study, Study) else read_tables(study, "study")[0]
    keys = validate(DataKeys, raw.get("data", {}), "data")
    if needs_data and data is None and not keys.path and not isinstance(study, Study):
        raise InputError("there are no data to fit the model to: give its values with --from")
    if not needs_data and data is not None:
        raise InputError("with both --design and --from no data are read: leave out --data")
    table = stated_table(design, keys, subjects, trials)
    try:
        planned = load_study(study, table, seed, model=model)
    except InputError as error:
        cause = str(error).replace("the DataFrame", "the design")
        raise InputError(f"with the stated design as its data: {cause}") from None
    for name, factor in planned.trials.factors.items():
        if factor.levels == (FILLER,):
            raise InputError(f"the study's formulas use {quoted(name)}: add it to the design")
    if planned.excluded:
        raise InputError(
            f"the study would exclude trials of the stated design ({', '.join(planned.excluded)})"
        )
    # Without times, nothing can be derived from the placeholders, such as the longest lapse.
    blank = replace(planned.trials, rt=np.full(len(table), np.nan))
    return Layout(
        replace(planned, trials=blank, warnings=()),
        load_study(study, data, seed, model=model) if needs_data else None,
        table,
    )


def _resized_study(study: Study, subjects: int | None, per_cell: int | None) -> Study:
    if subjects is None and per_cell is None:
        return study
    trials = resized(study.trials, subjects, per_cell)
    for model in study.models:
        try:
            build_design(model, trials)
        except ModelError as error:
            raise InputError(f'at this size, "{model.name}": {error}') from None
    return replace(study, trials=trials)


def resized(trials: Trials, subjects: int | None, per_cell: int | None) -> Trials:
    """Each new subject copies a real one's design. Groups and stimuli keep their proportions."""
    real = trials.n_subjects
    between = [n for n in (*trials.factors, *trials.covariates) if trials.is_between_subjects(n)]
    copied = np.arange(real)
    if subjects is not None:
        order = np.lexsort([copied, *(trials.by_subject(name) for name in between[::-1])])
        copied = _spread(order, subjects)

    cell = [trials.subject.codes, *(factor.codes for factor in trials.factors.values())]
    rest = [*([] if trials.correct is None else [trials.correct]), *trials.covariates.values()]
    order = np.lexsort([*cell, *rest][::-1])
    cells: list[list[Ints]] = [[] for _ in range(real)]
    for rows in np.split(order, np.flatnonzero(changes(cell, order))[1:]):
        cells[trials.subject.codes[rows[0]]].append(rows)
    sizes = np.array([sum(per_cell or len(rows) for rows in own) for own in cells])[copied]
    check_size(int(sizes.sum()))
    picked = [_spread(rows, per_cell or len(rows)) for j in copied for rows in cells[j]]

    labels = trials.subject.levels if subjects is None else subject_labels(subjects)
    subject = Factor(labels, np.repeat(np.arange(len(copied)), sizes))
    taken = trials.take(np.concatenate(picked))
    # The slowest response is the default for the longest lapse, and should not depend on size.
    return replace(taken, subject=subject, rt=np.full(len(taken), np.fmax.reduce(trials.rt)))


def _spread(items: Ints, count: int) -> Ints:
    """`count` of the items, evenly spaced, with repeats if need be."""
    return items[(2 * np.arange(count) + 1) * len(items) // (2 * count)]
