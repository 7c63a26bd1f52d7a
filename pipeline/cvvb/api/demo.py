"""The whole job on the simulated data shipped with the package."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from cvvb_core.families import FAMILIES
from cvvb_core.model.specification import Model

if TYPE_CHECKING:
    from distributed import Client

    from cvvb.api.results import Results

GENERATING_MODEL = Model(FAMILIES["lba"](), {"c": "E", "v": "D*M"})


def demo(
    out: str | os.PathLike[str] | None = None,
    *,
    client: Client | None = None,
    workers: int | None = None,
) -> Results:
    """Compare 12 models on data simulated from one of them, `c~E, A~1, v~D*M, tau~1`.

    `out`, by default a new temporary folder, receives the results and a copy of the study and its
    data to start from. `client` and `workers` are as in `cvvb.run`.
    """
    from cvvb.api.run import run

    study = example_study()
    out = tempfile.mkdtemp(prefix="cvvb-demo-") if out is None else out
    results = run(study, out, client=client, workers=workers)
    for file in (study, study.with_suffix(".csv")):
        if not (copy := results.directory / file.name).exists():
            shutil.copyfile(file, copy)
    return results


def example_study() -> Path:
    """A wheel has the example inside the package; a checkout has it at the top."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "data" / "example.toml"
    return shipped if shipped.exists() else package.parents[1] / "data" / "example.toml"
