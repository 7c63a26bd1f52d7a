"""The task graph and the driver that sees it through. Workers import only `job` and `worker`."""
