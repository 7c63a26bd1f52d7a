"""A marginal likelihood in this one process, without Dask or a store."""

from cvvb_core.evidence import next_batches, summarise
from cvvb_core.evidence.tasks import run_batch


def evidence_after(pilot, model, trials, seed, settings):
    done = {}
    while wanted := next_batches(pilot, done, settings):
        for kind, index in wanted:
            done.setdefault(kind, []).append(run_batch(model, trials, pilot, kind, seed, index))
    return summarise(pilot, done, settings)
