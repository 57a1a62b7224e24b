"""Telling whether two sets hold the same channel, wherever each came from."""

import hashlib

import numpy as np

from mestars_env.instance import Instance, Matrices
from mestars_env.paths import Paths


def fingerprint_of(channel: np.ndarray | Paths | Matrices) -> str:
    """Return a digest of the propagation alone, which is the same in another scenario, layout, scale or precision."""
    if isinstance(channel, Paths):
        parts = [np.abs(channel.inbound_gains), channel.outbound_gains]  # inbound phases depend on the antenna array
    elif isinstance(channel, Matrices):
        parts = list(channel)
    else:
        parts = [channel[:2, :2]]  # the corner of the NLoS draws that smaller surfaces and arrays share

    digest = hashlib.sha256()
    for part in parts:
        largest = np.abs(part).max() or 1
        rounded = np.round(part / largest, 4)
        canonical = (rounded + 0j).astype("<c16")  # adding zero turns -0.0 into 0.0
        digest.update(canonical.tobytes())
    return digest.hexdigest()[:12]


def channel_fingerprint(instance: Instance) -> str:
    """Return the fingerprint of an instance's channel, in whichever form it has one."""
    channel = instance.paths or instance.matrices or instance.nlos
    assert channel is not None
    return fingerprint_of(channel)
