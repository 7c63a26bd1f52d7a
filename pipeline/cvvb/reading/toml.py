"""TOML as editors, word processors and web pages leave it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from cvvb.errors import InputError
from cvvb.limits import MAX_TOML_BYTES
from cvvb.reading.encoding import detect
from cvvb.reading.files import read_bytes

_STRING_OR_ODD_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[^\S\n\t ]|[\u200b\ufeff]""")
_HINTS = {
    "[“”‘’„]": 'Replace the curly quotes with straight ones (").',
    r'"[^"]*\\': "Write paths with /, or in single quotes: \\ is an escape between double quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*\d+,\d+\s*(#|$)": "Write numbers with a decimal point.",
    r'=\s*(\[(\s*("[^"]*"|[\d.]+)\s*,)*)?\s*(?!true|false)[^\W\d]': "Text needs quotes around it.",
    r"^[^=\[]*,.*,": "Is this a data file? `cvvb init` drafts a study from one.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file, or raise `InputError` with the line and the likely fix."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a TOML file is needed")
    content = read_bytes(path, MAX_TOML_BYTES)
    encoding = detect(content, str(path))
    text = content.decode(encoding.name, encoding.errors)
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"\A\s*```\w*[ \t]*(\n.*\n)```\s*\Z", r"\1", text, flags=re.DOTALL)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        text = _STRING_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}{_explain(text, error)}") from None


def _explain(text: str, error: Exception) -> str:
    if not (place := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()[:200]
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    return f"\n  {line}\n{hint}".rstrip()
