"""A draft as commented TOML."""

import textwrap
from collections.abc import Iterator

from cvvb.drafting.candidates import Proposal
from cvvb.drafting.guess import Guess
from cvvb.reading.derived import subject_parts
from cvvb.reading.toml import toml_line
from cvvb.text.terminal import printable
from cvvb.text.wording import listing

_ORDER = (
    *("path", "path_pattern", "table", "columns", "combine", "subject", "subject_table"),
    *("response", "correct_response", "correct_column", "correct_if", "key_map", "other_key_maps"),
    *("rt", "rt_unit", "block", "trial", "keep", "exclude", "omissions", "withheld", "deadline"),
    *("rt_min", "rt_max"),
)
_NOTES = {
    "correct_response": "The response that means correct.",
    "correct_column": "The column that tells each trial's correct response.",
    "key_map": "The correct response to each stimulus.",
    "other_key_maps": "These keys are renamed, so that a response means the same for all.",
    "block": "What tells a subject's blocks apart. Formulas may use such a column too.",
    "trial": "What puts a subject's trials in order.",
    "exclude": "Rows that look like practice, other screens or stray keys.",
    "omissions": "Trials with no response. They are left out unless you set deadline.",
}
_MEANINGS = {
    "c": "caution: the threshold's height above the highest start point",
    "A": "range of start points",
    "a": "caution: the distance between the boundaries",
    "z": "start point, as a share of that distance",
    "v": "mean drift rate",
    "s": "variability of the drift rate",
    "u": "a response's attraction",
    "tau": "non-decision time",
}


def as_toml(guess: Guess, proposal: Proposal) -> str:
    parts = [*_top(guess), *_data(guess, proposal), *_models(proposal), *_passed_over(guess)]
    return "\n".join(parts) + "\n"


def _top(guess: Guess) -> Iterator[str]:
    yield "# Drafted by `cvvb init`. Confirm it with `cvvb check`."
    if guess.doubts:
        yield "#\n# These guesses are uncertain. A line to write replaces any with its key."
    for number, doubt in enumerate(guess.doubts, 1):
        yield from _comment(f"{number}. {doubt.text}", "   ")
        yield from (f"#      {printable(line)}" for line in doubt.lines)


def _data(guess: Guess, proposal: Proposal) -> Iterator[str]:
    yield "\n[data]"
    keys = dict(guess.keys)
    if len(parts := subject_parts(keys["subject"])) > 1 and all(map(guess.table.has, parts)):
        keys["subject"] = parts
    for key in _ORDER:
        if key in keys:
            yield from _comment(guess.notes.get(key) or _NOTES.get(key, ""))
            yield toml_line(key, keys[key])
    if "rt" in keys and not {"rt_min", "rt_max"} & set(keys):
        yield "# No time is stray, so rt_min and rt_max are not set."
    if proposal.numeric:
        yield "# Numeric columns that formulas may use as slopes:"
        yield f"# {toml_line('covariates', proposal.numeric[:6])}"
    for header, (comment, table) in proposal.tables.items():
        yield from ["", *_comment(comment), f"[{header}]"]
        yield from (toml_line(key, value) for key, value in table.items())


def _models(proposal: Proposal) -> Iterator[str]:
    yield ""
    yield from _comment(
        'Each combination of one formula per parameter is a model. "1" is one value for each '
        'subject, "X*Y" one for each cell of X and Y, and "X+Y" adds their effects. R is the '
        "response that an accumulator stands for, and M whether that response is the correct one."
    )
    yield f"[models]\n{toml_line('family', proposal.family)}"
    for name, formulas in proposal.models.items():
        yield f"{toml_line(name, formulas)}  # {_MEANINGS[name]}"
    if proposal.max_models is not None:
        yield "\n# Each subset of an `any` is a candidate. They are too many, so are searched."
        yield f"[search]\n{toml_line('max_models', proposal.max_models)}"
    yield "\n[cv]\nfolds = 5\nseed = 0"
    yield "\n[evidence]\ntop = 10  # how many of the best models get a marginal likelihood"


def _passed_over(guess: Guess) -> Iterator[str]:
    by_reason: dict[str, list[str]] = {}
    for name in guess.table.all_names:
        if name not in guess.roles and (name in guess.passed_over or not guess.table.has(name)):
            reason = guess.passed_over.get(name, "it is not in every file, or is there twice")
            by_reason.setdefault(reason, []).append(name)
    if by_reason:
        yield "\n# Columns that were passed over:"
    for reason, names in by_reason.items():
        yield from _comment(f"- {listing(names, most=200)}: {reason}.", "  ")


def _comment(text: str, indent: str = "") -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), 88, subsequent_indent=indent)]
