"""Runs whose driver is itself a SLURM job: starting, watching and stopping them."""

from cvvb.batch.description import describe, describe_lines
from cvvb.batch.profiles import read_profile

__all__ = ["describe", "describe_lines", "read_profile"]
