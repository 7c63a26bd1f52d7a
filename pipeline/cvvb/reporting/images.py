"""Figures as images inside the page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.figure import Figure

from cvvb.errors import InputError

# The browser sets the text, so it can show scripts that Matplotlib's font lacks.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "cvvb",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.labelsize": 9.5,
}


class Image(NamedTuple):
    """A data address, or else the reason for having none."""

    address: str
    reason: str = ""


def image(draw: Callable[..., Figure], *arguments: Any) -> Image:
    file = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        try:
            draw(*arguments).savefig(file, format="svg", dpi=150, metadata={"Date": None})
        except InputError as error:
            return Image("", str(error))
    return Image(f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}")
