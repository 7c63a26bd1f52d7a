"""What can go wrong with a cluster, in words meant for the user."""


class ClusterError(RuntimeError):
    """The cluster cannot do the work. The message quotes SLURM or the worker."""


class SettingsError(ClusterError):
    """The user's profile or options are at fault, so trying again will not help."""


class UnavailableError(ClusterError):
    """Trouble that passes, such as a busy controller. The call may yet have taken effect."""


class QueueFullError(UnavailableError):
    """The user has as many jobs in the queue as the site allows."""
