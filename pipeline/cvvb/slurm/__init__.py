"""Runs whose driver is itself a SLURM job: starting, watching and stopping them."""

from cvvb.slurm.profiles import read_profile
from cvvb.slurm.status import describe, describe_lines

__all__ = ["describe", "describe_lines", "read_profile"]
