"""The ranking for a terminal: the columns that have something to say."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cvvb.text.tables import render

if TYPE_CHECKING:
    import pandas as pd

_ALWAYS = ("rank", "model", "elpd", "status")
_SHOWN = (
    *("rank", "model", "n_effects", "elpd", "elpd_per_fold", "mcse", "elpd_diff", "dse"),
    *("log_ml", "log_ml_se", "log_ml_method", "log_bf", "prob_screened_in", "stacking_weight"),
    *("status", "message"),
)
_BRIEF_OMITS = ("n_effects", "elpd_per_fold", "mcse", "log_bf", "stacking_weight", "message")
_DECIMALS = dict.fromkeys(("elpd", "elpd_per_fold", "elpd_diff", "dse", "log_ml", "log_bf"), 1) | {
    "prob_screened_in": 3,
    "stacking_weight": 3,
}


def leaderboard(table: pd.DataFrame, best: int | None = None) -> str:
    """Every row; or only the `best` ranked ones, in fewer columns."""
    names = list(_SHOWN)
    if best is not None:
        table = table[table["rank"].notna()].head(best)
        names = [name for name in names if name not in _BRIEF_OMITS]
    known = table.notna() & (table.astype(object).where(table.notna(), "") != "")
    shown = [name for name in names if name in _ALWAYS or known[name].any()]
    return render(table[shown], "table", _DECIMALS)
