"""Workers, and drivers, in SLURM jobs."""
