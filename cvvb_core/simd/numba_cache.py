"""Numba compilation with a disk cache that is safe to share between different machines."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from cvvb_core.simd.machine import cpu

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def source_digest(package: Path) -> bytes:
    """Numba notices a change to a function's own file, but not to code that it inlines.

    That code, and every constant that it reads, is in `simd`, `arrays` or a file that uses Numba.
    """
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        name, source = path.relative_to(package).as_posix(), path.read_bytes()
        if b"numba" in source or name.startswith(("simd/", "arrays.py")):
            digest.update(name.encode() + b"\0" + source)
    return digest.digest()


@cache
def cache_folder() -> Path | None:
    """A folder of the user's for this CPU alone, or None if none can be written.

    Numba tells CPUs apart in its index, but numbers the files without a lock, so two kinds of
    node compiling at once in one folder could end up running each other's instructions.
    """
    digest = hashlib.sha256(repr((cpu(), numba.__version__)).encode())
    digest.update(source_digest(_PACKAGE))
    try:
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cvvb"
        root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache)
        folder = root / f"{cpu()[0]}-{digest.hexdigest()[:16]}"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


class _OptionalCache(FunctionCache):
    """Numba raises if it cannot load or save machine code, though it could do without."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # Unpickling a damaged file can raise anything. All the function's files go, since a
            # new index would number them afresh.
            with suppress(OSError):
                for path in Path(self.cache_path).iterdir():
                    if path.name.startswith(f"{self._impl.filename_base}."):
                        path.unlink(missing_ok=True)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # Saving first reads the index, which may be damaged and impossible to remove.
        with suppress(Exception):
            super().save_overload(sig, data)


def inlined(function: Function) -> Function:
    """For a short helper of `compiled` code, whose call would cost as much as its work."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def compiled(function: Function) -> Function:
    """`numba.njit`, releasing the GIL so that a worker keeps talking to its scheduler."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    if folder := cache_folder():
        config = cast(Any, numba.config)
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            # What `cache=True` does. It raises if it finds no folder that it can write.
            with suppress(OSError, RuntimeError):
                dispatcher._cache = _OptionalCache(function)
        finally:
            config.CACHE_DIR = previous
    return cast(Function, dispatcher)
