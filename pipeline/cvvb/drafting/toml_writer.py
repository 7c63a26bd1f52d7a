"""A draft as commented TOML."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from cvvb.drafting.candidates import Proposal
from cvvb.drafting.columns import Guess
from cvvb.text.terminal import printable
from cvvb.text.wording import listing

_ORDER = (
    *("path", "table", "subject", "response", "correct_response", "correct_column"),
    *("rt", "rt_unit", "exclude", "omissions"),
)
_NOTES = {
    "correct_response": "The response that means correct.",
    "correct_column": "The column that holds each trial's correct response.",
    "exclude": "Rows that look like practice, other screens or stray keys.",
    "omissions": "Trials with no response. They are left out unless you set deadline.",
}
_MEANINGS = {
    "c": "caution: the threshold's height above the highest start point",
    "A": "range of start points",
    "v": "mean drift rate",
    "tau": "non-decision time",
}


def as_toml(guess: Guess, proposal: Proposal) -> str:
    return "\n".join([*_data(guess, proposal), *_models(proposal)]) + "\n"


def _data(guess: Guess, proposal: Proposal) -> Iterator[str]:
    yield "# Drafted by `cvvb init`. Everything here is a guess: confirm it with `cvvb check`."
    yield "[data]"
    for key in _ORDER:
        if key in guess.keys:
            yield from _comment(guess.notes.get(key) or _NOTES.get(key, ""))
            yield f"{key} = {_value(guess.keys[key])}"
    yield "# To leave out fast guesses and very slow responses (always in seconds):"
    yield "# rt_min = 0.2"
    yield "# rt_max = 3.0"
    if proposal.numeric:
        yield "# Numeric columns that formulas may use as slopes:"
        yield f"# covariates = {_value(proposal.numeric[:6])}"
    for name, (column, levels) in proposal.renamed.items():
        yield "\n# This column's own name cannot stand in a formula."
        yield f"[factors.{_key(name)}]\nfrom = {_value(column)}"
        yield f"levels = {_value({level: [level] for level in levels})}"


def _models(proposal: Proposal) -> Iterator[str]:
    yield ""
    yield from _comment(
        'Each combination of one formula per parameter is a model. "1" is one value for each '
        'subject, and "X*Y" one for each cell of X and Y. R is the response that an accumulator '
        "stands for, and M whether that response is the correct one."
    )
    if proposal.unused:
        yield from _comment(f"Other columns that could be factors: {listing(proposal.unused)}.")
    yield '[models]\nfamily = "lba"'
    for name, formulas in proposal.models.items():
        yield f"{name} = {_value(formulas)}  # {_MEANINGS[name]}"
    yield "\n[cv]\nfolds = 5\nseed = 0"
    yield "\n[evidence]\ntop = 10  # how many of the best models get a marginal likelihood"


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), 88)]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    # JSON's strings are TOML's, but for the control characters from 0x7f up.
    text = json.dumps(value, ensure_ascii=False)
    return re.sub("[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", text)
