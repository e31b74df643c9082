"""Random streams that depend on one seed and a job's identity, and on nothing else."""

import hashlib

import numpy as np


def stream(seed: int, *identity: object) -> np.random.Generator:
    digest = hashlib.sha256("/".join(map(str, identity)).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16], "little")])
