"""Lets the objects in a last step's `info` pass through Gymnasium's `NumpyToTorch` and its kin as they are."""

from contextlib import suppress

import numpy as np
from gymnasium.error import DependencyNotInstalled

from mestars_env.design import Design
from mestars_env.instance import Instance


class Objects(np.ndarray):
    """A batch's designs or instances."""


with suppress(ImportError, DependencyNotInstalled):  # without them, those wrappers do not run either
    from gymnasium.wrappers.array_conversion import array_conversion

    for _kind in (Design, Instance, Objects):
        array_conversion.register(_kind, lambda value, *_, **__: value)
