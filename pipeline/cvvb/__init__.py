"""Compare hierarchical cognitive models by cross-validated variational Bayes.

The names in `__all__` are the public interface. Each is imported when it is first used, so that
importing the package does not load pandas, Numba or Dask.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each public name and its module. A module must not share a function's name: importing it would
# replace the function on this package.
_EXPORTS = {
    "Family": "cvvb.custom.family",
    "Fit": "cvvb.posteriors.api",
    "InputError": "cvvb.errors",
    "Recovery": "cvvb.recovery.summary",
    "Results": "cvvb.ranking.api",
    "cancel": "cvvb.batch.api",
    "check": "cvvb.checking",
    "demo": "cvvb.example",
    "fit": "cvvb.posteriors.api",
    "figures": "cvvb.figures",
    "inclusion": "cvvb.findings.factors",
    "init": "cvvb.drafting",
    "recover": "cvvb.recovery.api",
    "report": "cvvb.page.api",
    "results": "cvvb.ranking.api",
    "run": "cvvb.sweep.api",
    "simulate": "cvvb.simulation.api",
    "status": "cvvb.sweep.watch",
    "submit": "cvvb.batch.api",
}

__all__ = sorted(_EXPORTS)

if TYPE_CHECKING:
    from cvvb import figures as figures
    from cvvb.batch.api import cancel as cancel
    from cvvb.batch.api import submit as submit
    from cvvb.checking import check as check
    from cvvb.custom.family import Family as Family
    from cvvb.drafting import init as init
    from cvvb.errors import InputError as InputError
    from cvvb.example import demo as demo
    from cvvb.findings.factors import inclusion as inclusion
    from cvvb.page.api import report as report
    from cvvb.posteriors.api import Fit as Fit
    from cvvb.posteriors.api import fit as fit
    from cvvb.ranking.api import Results as Results
    from cvvb.ranking.api import results as results
    from cvvb.recovery.api import recover as recover
    from cvvb.recovery.summary import Recovery as Recovery
    from cvvb.simulation.api import simulate as simulate
    from cvvb.sweep.api import run as run
    from cvvb.sweep.watch import status as status
else:

    def __getattr__(name: str) -> Any:
        if name not in _EXPORTS:
            raise AttributeError(f"module 'cvvb' has no attribute {name!r}")
        module = import_module(_EXPORTS[name])
        is_namespace = module.__name__ == f"{__name__}.{name}"
        value = globals()[name] = module if is_namespace else getattr(module, name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
