"""Workers and drivers as SLURM jobs: the profile, the job scripts and how many jobs to keep."""
