"""The Dask graph, and the *driver*: the process that sees a run through.

A *task* makes one record: a fold, a pilot or a batch. A *job* is all that a worker needs to do any
task of a run.
"""
