"""`cvvb.simulate`."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from cvvb.api.generating_values import Values, gather
from cvvb.errors import InputError
from cvvb.simulation.export import check_destination, to_table, write_table
from cvvb.simulation.toml_input import Source, whole_number
from cvvb.study import DataSource, StudySource, load_study
from cvvb.text.terminal import warn
from cvvb.text.wording import listing
from cvvb_core.errors import ModelError
from cvvb_core.model.design import build_design

MAX_REPLICATIONS = 100_000


def simulate(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    *,
    model: str | None = None,
    source: Values | None = None,
    data: DataSource | None = None,
    design: Source | None = None,
    subjects: int | None = None,
    trials: int | None = None,
    seed: int | None = None,
    replication: int = 1,
) -> pd.DataFrame:
    """Trials of new subjects from a model, in the columns and units that the study reads.

    `attrs["model"]` names the model, and `attrs["alpha"]` has each subject's true random effects
    on the link scale, as `{effect: {subject: value}}`.

    Args:
        study: A study file, or a mapping with the same keys.
        out: A new .csv or .tsv file to write the table to as well.
        model: The generating model. Without `source`, it is first fitted to the study's data.
        source: Its values: a run or its folder, a fit or its file, or stated values as a TOML
            file or mapping. Of a run's models, the best is the default.
        data: A file or DataFrame, in place of the study's `data.path`.
        design: A TOML file or mapping that states the design, in place of the data's.
        subjects, trials: Other numbers of subjects, and of trials per subject and condition.
        seed: In place of the study's `cv.seed`.
        replication: Which data set to give, counted as `cvvb.recover` counts them.

    Raises:
        InputError: The study, values, design or arguments cannot be used.
    """
    path = None if out is None else Path(out).expanduser()
    if path is not None:
        check_destination(path)
    replication = whole_number(replication, "replication", 1, MAX_REPLICATIONS)
    names, sources = [model] if model else [], [] if source is None else [source]
    layout, origins = gather(study, names, sources, data, seed, design, subjects, trials)
    if len(origins) > 1:
        offered = listing(origin.model.name for origin in origins)
        raise InputError(f"there are values for {offered}: choose one with --model")
    truth, loaded = origins[0].truth(), layout.study
    try:
        drawn, alpha = truth.draw(loaded.trials, loaded.seed, replication - 1)
    except ModelError as error:
        raise InputError(f"{truth.model.name}: {error}") from None
    table = to_table(drawn, loaded.spec, layout.table)
    try:
        load_study(loaded, table)
    except InputError as error:
        warn(f"`cvvb run` will refuse these data: {error}")
    effects = build_design(truth.model, loaded.trials).effects
    by_effect = (dict(zip(drawn.subject.levels, x, strict=True)) for x in alpha.T.tolist())
    table.attrs = {"model": truth.model.name, "alpha": dict(zip(effects, by_effect, strict=True))}
    if path is not None:
        write_table(table, loaded.spec, path)
    return table
