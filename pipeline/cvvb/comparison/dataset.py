"""The ranking as labelled variables, for the Zarr store and for xarray."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvvb.comparison.ranking import Ranking

if TYPE_CHECKING:
    import xarray as xr


def model_variables(ranking: Ranking) -> dict[str, tuple[tuple[str, ...], Any]]:
    """Scores and the ranking, as (dimensions, values)."""
    candidates, scores, formulas = ranking.inputs.candidates, ranking.scores, ranking.formulas
    by_fold = {**scores.values, "failure": scores.failure}
    return {
        **{name: (("model", "fold"), values) for name, values in by_fold.items()},
        "elpd_by_subject": (("model", "fold", "subject"), scores.terms),
        "key": (("model",), _text([model.key for model in candidates])),
        "family": (("model",), _text([model.family for model in candidates])),
        "parameter": (("parameter",), _text(list(formulas))),
        "formula": (("model", "parameter"), _text(list(formulas.values())).T),
        "effect_name": (("model", "effect"), _padded([m.effects for m in candidates])),
        "coefficient_name": (
            ("model", "coefficient"),
            _padded([model.effects + model.slopes for model in candidates]),
        ),
    } | {
        name: (("model",), values)
        for name, values in ranking.columns.items()
        if name not in by_fold
    }


def to_dataset(ranking: Ranking) -> xr.Dataset:
    """The store's scores and ranking under the store's names, without variational parameters."""
    import xarray as xr

    inputs = ranking.inputs
    return xr.Dataset(
        model_variables(ranking),
        coords={
            "model": _text([model.name for model in inputs.candidates]),
            "fold": np.arange(1, inputs.folds + 1),
            "subject": _text(inputs.trials.subject.levels),
        },
        attrs=dict(inputs.manifest["provenance"]),
    )


def _text(values: Sequence[Any]) -> np.ndarray:
    return np.array(values, dtype=object)


def _padded(rows: Sequence[list[str]]) -> np.ndarray:
    width = max(map(len, rows))
    return _text([row + [""] * (width - len(row)) for row in rows])
