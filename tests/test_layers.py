"""Imports go one way, and the core knows nothing of files, tables or Dask."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("cvvb_core", {"cvvb", "cvvb_cluster", "pandas", "xarray", "zarr", "dask", "distributed"}),
        ("cluster/cvvb_cluster", {"cvvb", "cvvb_core"}),
    ],
)
def test_a_lower_layer_does_not_import_a_higher_one(package, forbidden):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add((node.module or "").split(".")[0])
    assert imported and not imported & forbidden
