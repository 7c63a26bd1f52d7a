"""Reading a cluster profile."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cvvb.errors import InputError
from cvvb.reading.toml import read_toml
from cvvb_cluster import SettingsError
from cvvb_cluster.slurm.profile import Profile, parse_profile

ProfileSource = str | os.PathLike[str] | Mapping[str, Any] | Profile


def read_profile(source: ProfileSource) -> Profile:
    """A validated profile, from a TOML file or a mapping of the same shape."""
    if isinstance(source, Profile):
        return source
    if isinstance(source, Mapping):
        tables, name, base = source, "The cluster profile", Path()
    else:
        path = Path(source).expanduser()
        tables, name, base = read_toml(path), str(path), path.parent
    try:
        profile = parse_profile(tables, name)
    except SettingsError as error:
        raise InputError(str(error)) from None
    if profile.slurm.log_directory is None:
        return profile
    logs = (base / Path(profile.slurm.log_directory).expanduser()).resolve()
    site = profile.slurm.model_copy(update={"log_directory": str(logs)})
    return profile.model_copy(update={"slurm": site})
