"""What NFS does to a run, imitated: it shows files late, and remembers old ones."""

import errno
import threading
import time
from pathlib import Path

import pytest
import xarray as xr

from cvvb.store import atomic
from cvvb.store.folder import Folder
from cvvb.store.journal import Journal
from support.instant_job import InstantJob, sweep, take_fits, wait_for


@pytest.mark.parametrize("code", [errno.ENOENT, errno.ESTALE])
def test_records_that_show_late_are_waited_for(tmp_path, client, reference, monkeypatch, code):
    read, first_asked = Path.read_bytes, {}

    def cached_as_missing(path):
        now, driver = time.monotonic(), threading.current_thread() is threading.main_thread()
        if (
            driver
            and path.parent.name == "journal"
            and now < first_asked.setdefault(path, now) + 0.4
        ):
            raise OSError(code, "not here yet")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", cached_as_missing)
    xr.testing.assert_equal(sweep(tmp_path, client).dataset, reference.dataset)
    assert (len(first_asked), len(take_fits(tmp_path))) == (12, 12)


def test_a_worker_that_remembers_an_earlier_journal_looks_again(tmp_path, reference, monkeypatch):
    stored = Folder(reference.directory)
    stored.refresh()
    record, write, errors = stored.load(min(stored.records)), Path.write_bytes, [errno.ESTALE]

    def stale_once(path, content):
        if errors:
            raise OSError(errors.pop(), "Stale file handle")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", stale_once)
    Journal(tmp_path).write(record)
    assert Journal(tmp_path).read(record.key).values == record.values


def test_a_file_that_windows_holds_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(), PermissionError()]

    def held(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(atomic, "SECONDS_OF_SHARING", 60)
    atomic.write_atomically(tmp_path / "file", b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"new"]


def test_a_task_that_hangs_is_named(tmp_path, client, monkeypatch):
    name, mark = "c~E, A~1, v~M, tau~1", tmp_path / "mentioned"

    class Hanging(InstantJob):
        def before_fit(self, model, fold):
            if (model.name, fold) == (name, 1):
                wait_for(mark.exists)

    def notify(notice):
        if f"{name} (warm-folds, part 2) on tcp://127.0.0.1" in notice:
            mark.touch()

    monkeypatch.setattr("cvvb.execution.stalls.SECONDS_TO_MENTION", 0.2)
    monkeypatch.setattr("cvvb.execution.stalls.notify", notify)
    assert sweep(tmp_path, client, Hanging).failed == []
    assert mark.exists()
