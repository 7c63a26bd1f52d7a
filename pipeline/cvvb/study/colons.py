"""A column's name may have a colon, which in a formula otherwise joins two names."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from cvvb_core.model.formula import LITERAL_COLON

_AFTER_TILDE = re.compile(r"(?<=~)[^,;]*")


def protect(text: str, is_column: Callable[[str], bool]) -> str:
    """A formula, or a model's name, with the colons of those columns made literal."""
    if "~" in text:
        return _AFTER_TILDE.sub(lambda found: protect(found[0].replace("~", ""), is_column), text)

    def literal(found: re.Match[str]) -> str:
        name = found[0]
        whole = ":" in name and LITERAL_COLON not in name and is_column(name.strip())
        return name.replace(":", LITERAL_COLON) if whole else name

    return re.sub(r"[^*+]+", literal, text)


def protect_study(raw: Mapping[str, Any], is_column: Callable[[str], bool]) -> dict[str, Any]:
    def within(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {k: item if k == "family" else within(item) for k, item in value.items()}
        if isinstance(value, list | tuple):
            return [within(item) for item in value]
        return protect(value, is_column) if isinstance(value, str) else value

    return {k: within(item) if k in ("models", "evidence") else item for k, item in raw.items()}
