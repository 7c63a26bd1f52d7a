"""The task graph and the driver that sees it through. Workers import only `tasks` and
`worker_plugin`.
"""
