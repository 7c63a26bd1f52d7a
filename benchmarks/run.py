"""Every speed figure, side by side on the same data and cores.

    python benchmarks/run.py DATA OUT [page | PART ...]

DATA is a folder with the files of docs/validation.md. OUT must be new. Run it on an idle
machine with at least two cores. The peers are optional:
`pip install ".[peers]"` for JAX and NumPyro, and R's rtdists.
"""

import os

# Before NumPy loads: idle BLAS threads would count as CPU time.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# An installed package has its bytecode cached.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import exact
import kernel
import posterior
import sweep
from studies import write_studies

# The parts that `page` stands for: the headline figures of docs/performance.md, in 20 minutes.
PAGE = ("kernel", "screen", "fit", "analysis", "nuts", "growth", "learner")


def script(name: str, *arguments: str) -> dict[str, object]:
    """A benchmark that needs a process of its own. Some judge their own figures."""
    command = [sys.executable, Path(__file__).with_name(name), *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    return {"output": done.stdout.splitlines(), "passed": not done.returncode}


def main(arguments: list[str]) -> None:
    data, out, *asked = arguments if len(arguments) >= 2 else sys.exit(__doc__)
    studies, folder = write_studies(Path(data), Path(out)), Path(out)
    forstmann, hddm = studies / "forstmann2008.toml", Path(data, "hddm_rlddm.csv")
    parts = {
        "kernel": kernel.figures,
        "start-up": sweep.start_up,
        "lexical": lambda: sweep.lexical(studies, folder),
        "forstmann": lambda: sweep.both_stages(forstmann, folder / "forstmann"),
        "rae": lambda: sweep.both_stages(studies / "rae2014.toml", folder / "rae"),
        "screen": lambda: sweep.screen(studies / "wagenmakers2008.toml", folder / "screen"),
        # A child's peak memory starts from its parent's, which JAX may have swollen.
        "fit": lambda: script("exact.py", data),
        "analysis": lambda: exact.analysis(Path(data), folder / "analysis"),
        "check": lambda: script("check_estimates.py", data),
        "optima": lambda: script("optima.py", data),
        "learner": lambda: script("learning.py", str(hddm), "cost") if hddm.exists() else None,
        "hybrid": lambda: posterior.against_hybrid(forstmann),
        "nuts": lambda: posterior.against_nuts(forstmann) if find_spec("numpyro") else None,
        "models": lambda: script("screening.py", data, "lexical", "rae", "options", "large"),
        "accuracy": lambda: script("screening.py", data, "accuracy"),
        "evidence": lambda: script("evidence.py", data),
        "learning": lambda: script("learning.py", str(hddm)) if hddm.exists() else None,
        "families": lambda: script("families.py"),
        "growth": lambda: script("growth.py"),
        "reading": lambda: script("reading.py"),
        "scaling": lambda: script("scaling.py"),
    }
    asked = [part for name in asked for part in (PAGE if name == "page" else [name])]
    if not set(asked) <= set(parts):
        sys.exit(f"The parts are page, {', '.join(parts)}.")
    for name in asked or parts:
        if (folder / name).exists():
            sys.exit(f"{folder / name} exists, and a resumed run would not be timed in full.")
    for name in asked or parts:
        figures = json.dumps(parts[name](), indent=2, default=float, ensure_ascii=False)
        (folder / f"{name}.json").write_text(figures + "\n", encoding="utf-8")
        print(name, figures, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
