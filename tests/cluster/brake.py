"""A Dask preload that lets a test hold a run at a chosen point, without using CPU.

Workers list each task they begin in the ledger, and begin none while the journal holds as many
records as the file `allowance` says.
"""

import os
import time
from pathlib import Path


def dask_setup(worker):
    from cvvb.execution.tasks import Job

    control, compute = Path(os.environ["BRAKE"]), Job.compute

    def braked(job, step, *arguments):
        while len(job.journal.keys()) >= int((control / "allowance").read_text()):
            time.sleep(0.1)
        with open(control / "ledger", "a") as ledger:
            ledger.write(f"{os.getpid()} {os.environ.get('SLURM_JOB_ID')} {tuple(step.key)}\n")
        return compute(job, step, *arguments)

    Job.compute = braked
