"""What a user's functions consist of: to notice edits, and to send them to workers whole.

The user's own code is all that is not installed. Installed code is known by its name.
"""

import dis
import site
import sys
import sysconfig
import threading
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, partial
from hashlib import sha256
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from cvvb.errors import InputError

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
# cloudpickle's list of modules to pickle by value is global.
_lock = threading.Lock()


def fingerprint_of(stated: Any, source: str | None, functions: Mapping[str, Any]) -> str:
    """A file is known by its text, and functions by their code and all that it refers to."""
    walk = _Walk()
    walk.add(stated)
    walk.add(functions if source is None else source)
    return walk.hash.hexdigest()[:16]


def pickle_by_value(state: Mapping[str, Any]) -> bytes:
    import cloudpickle

    walk = _Walk()
    walk.add(state)
    with _lock:
        names = sorted(walk.modules - cloudpickle.list_registry_pickle_by_value())
        modules = [sys.modules[name] for name in names if name in sys.modules]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(dict(state))
        except Exception as error:
            raise InputError(
                f"the family {state['name']} cannot be sent to workers ({error}): keep open "
                "files, locks and the like out of its functions, or put it in a .py file"
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


@cache
def _installed_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    folders = [paths[key] for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    return (*folders, *site.getsitepackages(), site.getusersitepackages())


def _is_users(module_name: str | None) -> bool:
    name = module_name or ""
    if name.partition(".")[0] in {"cvvb", "cvvb_core", *sys.stdlib_module_names}:
        return False
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    # A cluster's modules, or a .pth file, can bring in the packages of another environment.
    installed = path.startswith(_installed_folders()) or "site-packages" in PurePath(path).parts
    return name == "__main__" or not installed


class _Walk:
    """Hashes code without its file names and line numbers, which differ between notebook runs."""

    def __init__(self) -> None:
        self.hash, self.modules = sha256(), set[str]()
        self._seen: dict[int, Any] = {}

    def add(self, item: Any) -> None:
        self.hash.update(type(item).__name__.encode() + b":")
        for part in self._parts(item):
            self.add(part)
        self.hash.update(b";")

    def _parts(self, item: Any) -> list[Any]:
        if isinstance(item, _PLAIN):
            self.hash.update(repr(item).encode())
            return []
        if isinstance(item, tuple):
            return list(item)
        if isinstance(item, set | frozenset):
            return sorted(item, key=repr)
        if isinstance(item, np.ndarray):
            numeric = item.dtype.kind != "O"
            return [item.dtype, item.shape, item.tobytes() if numeric else item.tolist()]
        if isinstance(item, CodeType):
            return [item.co_code, item.co_consts, item.co_names, item.co_varnames]
        if id(item) in self._seen:
            return []
        self._seen[id(item)] = item  # Kept alive, so that its id is not used again.
        if isinstance(item, list):
            return item
        if isinstance(item, Mapping):
            return list(item.items())
        if isinstance(item, partial):
            return [item.func, item.args, item.keywords]
        if isinstance(item, MethodType):
            return [item.__func__, item.__self__]
        if isinstance(item, property):
            return [item.fget]
        if isinstance(item, ModuleType | FunctionType | type):
            return self._definition(item)
        # A decorated function is known by the one inside: its wrapper may hold a changing cache.
        for inner in ("py_func", "pyfunc", "__wrapped__"):
            if hasattr(item, inner):
                return [getattr(item, inner)]
        if type(item).__module__.startswith("pandas") and hasattr(item, "to_csv"):
            return [item.to_csv()]
        with suppress(Exception):
            reduced = item.__reduce_ex__(4)
            return [type(item), reduced if isinstance(reduced, str) else reduced[1:3]]
        return [type(item)]

    def _definition(self, item: Any) -> list[Any]:
        module = item.__name__ if isinstance(item, ModuleType) else item.__module__
        if not _is_users(module):
            return [module, item.__name__]
        self.modules.add(module)
        if not isinstance(item, FunctionType):
            members = [
                (name, x) for name, x in vars(item).items() if name[:2] != "__" or callable(x)
            ]
            return [members, getattr(item, "__bases__", ())]
        enclosed = []
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # It has no value yet.
                enclosed.append(cell.cell_contents)
        names = sorted(_global_names(item.__code__) & item.__globals__.keys())
        used = [(name, item.__globals__[name]) for name in names]
        return [item.__code__, item.__defaults__, item.__kwdefaults__, enclosed, used]


def _global_names(code: CodeType) -> set[str]:
    loads = ("LOAD_GLOBAL", "LOAD_NAME")
    own = {step.argval for step in dis.get_instructions(code) if step.opname in loads}
    return own.union(*(_global_names(x) for x in code.co_consts if isinstance(x, CodeType)))
