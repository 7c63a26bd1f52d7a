"""Formulas: `1`, `E*M`, `E+W`, `x:E`, `0+x`, or a number for a constant."""

import math
from dataclasses import dataclass
from functools import lru_cache

from cvvb_core.errors import ModelError

# Factors of the accumulator rather than of the trial.
RESPONSE = "R"
MATCH = "M"
ACCUMULATOR_FACTORS = (RESPONSE, MATCH)

# Stands for a colon that is part of a column's name, so that it joins nothing.
LITERAL_COLON = "\\:"

# Names joined by `:`, and such groups joined by `*`.
Product = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Formula:
    """Added products; or a constant on the natural scale. `0+` takes away the `intercept`."""

    text: str
    products: tuple[Product, ...] = ()
    constant: float | None = None
    intercept: bool = True

    @property
    def terms(self) -> tuple[tuple[str, ...], ...]:
        """The names in each product, however they are joined."""
        return tuple(_names(product) for product in self.products)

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
        first, *others = [_spelled(product) for product in self.products] or ["1"]
        return ("~" if self.intercept else "~0+") + "+".join([first, *sorted(others)])


@lru_cache(maxsize=4096, typed=True)
def parse_formula(written: str | float) -> Formula:
    """A string is a formula; a number is a constant."""
    if not isinstance(written, str):
        if not math.isfinite(written):
            raise ModelError(f"a constant must be a finite number, not {written}")
        return Formula(f"{written:.12g}", constant=float(written))
    text = written.strip()
    products: dict[str, Product] = {}
    for term in text.replace(LITERAL_COLON, "\0").split("+"):
        product = tuple(dict.fromkeys(map(_group, term.split("*"))))
        if "" in _names(product):
            raise ModelError(
                f'formula "{written}" has an empty name: write "1", or names joined by *, : or +'
            )
        if product != (("1",),):
            products.setdefault(_spelled(product), product)
    # A lone 0 stays a name, so that the reader can say that constants take no quotes.
    intercept = len(products) < 2 or products.pop("0", None) is None
    return Formula(text, tuple(products.values()), intercept=intercept)


def _group(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.strip().replace("\0", ":") for name in text.split(":")))


def _names(product: Product) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in product for name in group))


def _spelled(product: Product) -> str:
    return "*".join(sorted(":".join(sorted(group)) for group in product))
