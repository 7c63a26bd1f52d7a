"""Formulas: `1`, `E*M`, `E+W`, or a number for a constant."""

import math
from dataclasses import dataclass
from functools import lru_cache

from cvvb_core.errors import ModelError

# Factors of the accumulator rather than of the trial.
RESPONSE = "R"
MATCH = "M"
ACCUMULATOR_FACTORS = (RESPONSE, MATCH)


@dataclass(frozen=True)
class Formula:
    """Added terms, each a product of names; or a constant on the natural scale."""

    text: str
    terms: tuple[tuple[str, ...], ...] = ()
    constant: float | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms for name in term))

    @property
    def key(self) -> str:
        """The same for every spelling of one model.

        The first term is the baseline that later ones are offsets from, so the order of terms
        changes the prior and is kept; the order within a product does not.
        """
        if self.constant is not None:
            return f"={self.constant!r}"
        first, *others = ["*".join(sorted(term)) for term in self.terms] or ["1"]
        return "~" + "+".join([first, *sorted(others)])


@lru_cache(maxsize=4096, typed=True)
def parse_formula(written: str | float) -> Formula:
    """A string is a formula; a number is a constant."""
    if not isinstance(written, str):
        if not math.isfinite(written):
            raise ModelError(f"a constant must be a finite number, not {written}")
        return Formula(f"{written:.12g}", constant=float(written))
    text = written.strip()
    terms: dict[frozenset[str], tuple[str, ...]] = {}
    for term in text.split("+"):
        names = tuple(dict.fromkeys(name.strip() for name in term.split("*")))
        if "" in names:
            raise ModelError(
                f'formula "{written}" has an empty name: write "1", or names joined by * or +'
            )
        if names != ("1",):
            terms.setdefault(frozenset(names), names)
    return Formula(text, tuple(terms.values()))
