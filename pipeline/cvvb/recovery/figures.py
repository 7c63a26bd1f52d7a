"""Figures of a recovery study."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from cvvb.recovery.summary import Recovery
from cvvb.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 6.4


def recovery_curve(recovery: Recovery | str | os.PathLike[str]) -> Figure:
    """How often each generating model is among the best r, with 95% intervals."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    recovery = _opened(recovery)
    curves = list(recovery.curve.groupby("truth", sort=False))
    figure = Figure(figsize=(_WIDTH, 3.8 + 0.22 * len(curves)), layout="constrained")
    axes = figure.subplots()
    # Far enough to show every curve reach the top, and no further.
    short = recovery.curve.query("count < scored")["top"]
    last = max(10, short.max() + 2 if len(short) else 0)
    for truth, curve in curves:
        curve = curve[curve["top"] <= last]
        label = f"{truth} ({counted(curve['scored'].iloc[0], 'data set')})"
        (line,) = axes.plot(curve["top"], curve["share"], marker="o", markersize=4, label=label)
        axes.fill_between(
            curve["top"], curve["lower"], curve["upper"], color=line.get_color(), alpha=0.15, lw=0
        )
    axes.set(xlabel="Rank r by ELPD", ylabel="Generating model in the best r", ylim=(0, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    for text in figure.legend(loc="outside lower center", frameon=False).get_texts():
        text.set_parse_math(False)
    _flag(figure, recovery)
    return figure


def confusion_matrix(recovery: Recovery | str | os.PathLike[str]) -> Figure:
    """Which model came first on each generating model's data sets.

    Candidates that neither generated data nor ever came first are left out.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    recovery = _opened(recovery)
    wins = recovery.confusion
    rivals = wins.drop(columns=wins.index).sum().sort_values(ascending=False, kind="stable")
    wins = wins[[*wins.index, *rivals.index[rivals > 0]]]
    shares = wins.div(wins.sum(axis=1), axis=0).to_numpy(float)
    rows, columns = wins.shape
    margin = 0.075 * max(map(len, wins.columns))
    size = (max(_WIDTH, 2 + margin + 0.55 * columns), 1.4 + 0.7 * margin + 0.55 * rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for i in range(rows):
        for j in range(columns):
            colour = "white" if shares[i, j] > 0.55 else "black"
            axes.text(j, i, str(wins.iat[i, j]), ha="center", va="center", color=colour)
    axes.set_yticks(range(rows), wins.index, parse_math=False)
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(columns), wins.columns, parse_math=False, **slanted)
    axes.set(xlabel="Ranked first", ylabel="Generating model")
    figure.colorbar(image, format=PercentFormatter(1), label="Share of data sets")
    _flag(figure, recovery)
    return figure


def _opened(recovery: Recovery | str | os.PathLike[str]) -> Recovery:
    return recovery if isinstance(recovery, Recovery) else Recovery(recovery)


def _flag(figure: Figure, recovery: Recovery) -> None:
    """A figure travels without the notes that go with its numbers."""
    asked = recovery.replications * len(recovery.confusion)
    if missing := asked - int(recovery.confusion.to_numpy().sum()):
        note = f"{missing:,} of {asked:,} data sets are left out: failed or not yet done"
        figure.suptitle(note, fontsize="medium", color="firebrick")
