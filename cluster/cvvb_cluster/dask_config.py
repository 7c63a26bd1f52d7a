"""Dask settings for many short tasks with small results."""

DASK_SETTINGS = {
    # Dask's self-observation otherwise takes the GIL from a fit some 200 times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.diagnostics.nvml": False,
    "distributed.client.scheduler-info-interval": "10s",
    "distributed.scheduler.dashboard.bokeh-application.keep_alive_milliseconds": 15_000,
    "distributed.scheduler.dashboard.bokeh-application.check_unused_sessions_milliseconds": 5_000,
    "distributed.worker.http.routes": [],
    # Dropping "spare" copies of the data would only have them sent again.
    "distributed.scheduler.active-memory-manager.start": False,
    # A death counts against every task queued on that worker, not only the one it was running.
    "distributed.scheduler.allowed-failures": 10,
    # How long a worker keeps trying a peer that has died.
    "distributed.comm.timeouts.connect": "10s",
    # Scratch folders are private to a run, and may be on a file system without locks.
    "distributed.worker.use-file-locking": False,
}
