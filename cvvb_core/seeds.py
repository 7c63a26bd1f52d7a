"""Random streams that depend on what a piece of work is, not on when or where it runs."""

import hashlib

import numpy as np


def stream(*identity: str | int) -> np.random.Generator:
    digest = hashlib.sha256("\0".join(map(str, identity)).encode()).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest, "little")))
