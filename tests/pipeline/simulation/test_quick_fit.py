import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cvvb.simulation.quick_fit import estimate
from cvvb_core.errors import FitError
from cvvb_core.vi import fit as vb
from support.toy import MODEL, blank


def threads():
    return {pool["num_threads"] for pool in threadpool_info()}


def test_it_fits_on_one_thread_so_that_rounding_is_repeatable(monkeypatch):
    seen = []

    def watch(*arguments, **options):
        seen.append(threads())
        raise FitError("seen")

    monkeypatch.setattr(vb, "fit", watch)
    with threadpool_limits(2):
        if 2 not in threads():
            pytest.skip("no library here can use two threads")
        with pytest.raises(FitError, match="seen"):
            estimate(MODEL, blank(3, 20), seed=0)
        assert 2 in threads()
    assert seen == [{1}]
