"""A run's folder: what was asked, what is done, and the Zarr store that holds both.

Each finished task is one checksummed record in a journal, and the journal is compacted into
`results.zarr` when a run ends. Workers import only `records`, `journal` and `atomic`.
"""
