"""Telling whether two sets hold the same channel, wherever each came from."""

import hashlib

import numpy as np

from mestars_env.instance import Instance, Matrices
from mestars_env.paths import Paths


def fingerprint_of(channel: np.ndarray | Paths | Matrices) -> str:
    """A digest of the propagation alone, which outlasts another scenario, layout, scale or precision.

    Of NLoS draws it takes a corner, which smaller surfaces and arrays share. Inbound phases depend on the array.
    """
    if isinstance(channel, Paths):
        parts = [np.abs(channel.inbound_gains), channel.outbound_gains]
    else:
        parts = list(channel) if isinstance(channel, Matrices) else [channel[:2, :2]]
    digest = hashlib.sha256()
    for part in parts:
        digest.update((np.round(part / (np.abs(part).max() or 1), 4) + 0j).astype("<c16").tobytes())
    return digest.hexdigest()[:12]


def channel_fingerprint(instance: Instance) -> str:
    channel = instance.paths or instance.matrices or instance.nlos
    assert channel is not None
    return fingerprint_of(channel)
