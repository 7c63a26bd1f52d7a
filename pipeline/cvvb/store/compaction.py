"""Rewriting a folder's records as `results.zarr`."""

from __future__ import annotations

import json
import shutil
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from cvvb.store.archive import INDEX, TRIALS, checksum
from cvvb.store.atomic import replace, sync, writing_to
from cvvb.store.folder import ARCHIVE, LAST_ARCHIVE, NEXT_ARCHIVE, Folder
from cvvb.store.inputs import Inputs
from cvvb.store.records import ESTIMATE, FOLD, PILOT, Record, digest
from cvvb.store.zarr_table import Rows, write_array, write_table

Variables = Mapping[str, tuple[tuple[str, ...], Any]]

# Folds of models that have left the study, kept in case they return.
_RETIRED = "retired"
_SYNC_THREADS = 16
_PART_DIMS = {FOLD: "fold", PILOT: None, ESTIMATE: None}


def compact(
    folder: Folder, inputs: Inputs, derived: Variables, check_lock: Callable[[], None]
) -> None:
    """Replace the archive, and only then drop the journal. `derived` goes beside the folds.

    Whenever this is cut short, the journal and one whole archive still hold everything.
    """
    fingerprint = digest(
        inputs.fingerprint, sorted((*k, r.failure) for k, r in folder.records.items())
    )
    archive = folder.archive
    if archive is None or archive.damaged or archive.fingerprint != fingerprint:
        fresh = folder.directory / NEXT_ARCHIVE
        with writing_to(folder.directory):
            try:
                _write(fresh, folder, inputs, derived, fingerprint)
            except BaseException:
                shutil.rmtree(fresh, ignore_errors=True)
                raise
            check_lock()
            _swap(folder.directory)
    folder.journal.discard()


def _write(
    path: Path, folder: Folder, inputs: Inputs, derived: Variables, fingerprint: str
) -> None:
    attributes = {**inputs.manifest["provenance"], "study": json.dumps(inputs.manifest["spec"])}
    root = zarr.create_group(path, zarr_format=3, attributes=attributes)
    subjects = inputs.trials.subject.levels
    tables = {}
    for name, rows in _tables(folder, inputs).items():
        group = root.create_group(name) if name else root
        tables[name] = write_table(group, rows, folder.load_all)
        if name in ("", PILOT):
            write_array(group, "subject", ["subject"], subjects)
    for name, (dims, values) in derived.items():
        if name not in tables[""]["values"] + tables[""]["arrays"]:
            write_array(root, name, dims, values)
    _write_trials(root, inputs.to_record())

    files = sorted(found for found in path.rglob("*") if found.is_file())
    checksums = {found.relative_to(path).as_posix(): checksum(found) for found in files}
    # The root's metadata is about to gain a copy of these, so it cannot be among them.
    del checksums["zarr.json"]
    index = {"fingerprint": fingerprint, "tables": tables, "checksums": checksums}
    root.create_group(INDEX, attributes=index)
    with warnings.catch_warnings():
        # Zarr warns that this is an extension; xarray warns every reader if it is left out.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(root.store)
    # Together, so that the file system can serve many with one flush.
    with ThreadPoolExecutor(_SYNC_THREADS) as pool:
        list(pool.map(sync, [*path.rglob("*"), path]))


def _tables(folder: Folder, inputs: Inputs) -> dict[str, Rows]:
    names = {candidate.fingerprint: candidate.name for candidate in inputs.candidates}
    grouped: dict[str, list[Record]] = {"": []}
    for key in sorted(folder.records):
        name = key.kind if key.kind != FOLD else "" if key.fingerprint in names else _RETIRED
        grouped.setdefault(name, []).append(folder.records[key])
    tables = {"": Rows(FOLD, names, grouped.pop(""), "fold", inputs.folds)}
    for name, records in grouped.items():
        kind, parts = records[0].key.kind, 1 + max(record.key.part for record in records)
        labels = {record.key.fingerprint: record.label for record in records}
        tables[name] = Rows(kind, labels, records, _PART_DIMS.get(kind, "batch"), parts)
    return tables


def _write_trials(root: zarr.Group, record: Record) -> None:
    attributes = dict(record.values)
    manifest = np.array(attributes.pop("manifest"), dtype=object)
    group = root.create_group(TRIALS, attributes=attributes)
    write_array(group, "manifest", [], manifest)
    for name, values in record.arrays.items():
        write_array(group, name, list(record.layout[name].dims), values)


def _swap(directory: Path) -> None:
    current, last = directory / ARCHIVE, directory / LAST_ARCHIVE
    if current.exists():
        replace(current, last)
    replace(directory / NEXT_ARCHIVE, current)
    sync(directory)
    shutil.rmtree(last, ignore_errors=True)
