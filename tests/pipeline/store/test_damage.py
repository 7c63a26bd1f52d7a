import errno
import json
import os
import shutil
from pathlib import Path

import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import cvvb
from cvvb.store.atomic import StoreError
from support.instant_job import sweep, take_fits

GROWN = {"models": {"c": ["1", "E", "W"]}}


def truncate(path):
    path.write_bytes(path.read_bytes()[:-3])


@pytest.mark.parametrize(
    ("harm", "chunk"),
    [(truncate, "elpd/c.0.0"), (Path.unlink, "elpd/c.0.0"), (Path.unlink, "alpha_mean/c.0.0.0.0")],
)
def test_a_damaged_chunk_is_never_a_score(finished, client, reference, harm, chunk):
    harm(finished / "results.zarr" / chunk)
    table = cvvb.results(finished)
    assert table.elpd.isna().all()
    assert chunk in table.attrs["notes"][0]
    assert cvvb.status(finished)["state"] == "stopped"

    assert_frame_equal(sweep(finished, client).table, reference.table)
    assert len(take_fits(finished)) == 12
    assert cvvb.status(finished)["damaged"] == []


@pytest.mark.parametrize(
    "name",
    [
        "inputs.record",
        "results.zarr/trials/rt/c.0",
        "results.zarr/elpd/zarr.json",
        "results.zarr/rank/c.0",
    ],
)
def test_what_is_kept_twice_is_mended_without_fitting(finished, client, reference, name):
    whole = (finished / name).read_bytes()
    truncate(finished / name)
    assert_frame_equal(cvvb.results(finished), reference.table)
    sweep(finished, client)
    assert take_fits(finished) == []
    assert (finished / name).read_bytes() == whole


def test_damaged_root_metadata_is_recomputed(finished, client, reference):
    truncate(finished / "results.zarr/zarr.json")
    assert cvvb.results(finished).elpd.isna().all()
    assert_frame_equal(sweep(finished, client).table, reference.table)


def test_plain_xarray_refuses_a_truncated_chunk(finished):
    truncate(finished / "results.zarr/elpd/c.0.0")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(finished / "results.zarr", chunks=None).elpd.load()


def test_someone_elses_store_is_not_overwritten(tmp_path, client):
    theirs = tmp_path / "results.zarr"
    xr.Dataset({"x": ("i", [1, 2])}).to_zarr(theirs, consolidated=False)
    with pytest.raises(cvvb.InputError, match="not made by cvvb"):
        sweep(tmp_path, client)
    assert xr.open_zarr(theirs, consolidated=False).x.values.tolist() == [1, 2]


def test_a_later_format_is_refused(finished):
    root = finished / "results.zarr/zarr.json"
    metadata = json.loads(root.read_text())
    metadata["attributes"]["format_version"] = 2
    root.write_text(json.dumps(metadata))
    with pytest.raises(cvvb.InputError, match="upgrade cvvb"):
        cvvb.results(finished)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("moment", ["results.zarr", "results.zarr.new", "journal"])
def test_dying_during_the_swap_loses_nothing(finished, client, monkeypatch, moment):
    """`moment` is the folder that was about to be renamed or removed."""

    def dying(function):
        def wrapped(path, *arguments, **keywords):
            if Path(path).name == moment:
                raise Killed
            return function(path, *arguments, **keywords)

        return wrapped

    with monkeypatch.context() as patched, pytest.raises(Killed):
        patched.setattr(Path, "replace", dying(Path.replace))
        patched.setattr(shutil, "rmtree", dying(shutil.rmtree))
        sweep(finished, client, **GROWN)
    take_fits(finished)
    seen = cvvb.results(finished)
    assert seen.status.tolist() == ["ok"] * 6

    assert_frame_equal(sweep(finished, client, **GROWN).table, seen)
    assert sorted(os.listdir(finished)) == ["inputs.record", "results.zarr"]


def full_disk(*arguments, **keywords):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_disk_that_fills_under_the_workers_stops_the_run(
    tmp_path, client, reference, monkeypatch
):
    write_bytes = Path.write_bytes

    def write_while_there_is_room(path, content):
        if len(list(path.parent.glob("fold-*.record"))) >= 5:
            write_bytes(path, content[:10])
            full_disk()
        write_bytes(path, content)

    with monkeypatch.context() as patched:
        patched.setattr(Path, "write_bytes", write_while_there_is_room)
        with pytest.raises(StoreError, match="disk or quota is full"):
            sweep(tmp_path, client)
    status = cvvb.status(tmp_path)
    assert status["folds_done"] >= 5
    assert status["folds_failed"] == 0
    take_fits(tmp_path)
    assert_frame_equal(sweep(tmp_path, client).table, reference.table)
    assert len(take_fits(tmp_path)) <= 12 - status["folds_done"]


def test_a_disk_that_fills_during_compaction_keeps_all_work(finished, client, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr("zarr.consolidate_metadata", full_disk)
        with pytest.raises(StoreError, match="disk or quota is full"):
            sweep(finished, client, **GROWN)
    assert not (finished / "results.zarr.new").exists()
    take_fits(finished)
    assert sweep(finished, client, **GROWN).table.status.tolist() == ["ok"] * 6
    assert take_fits(finished) == []
