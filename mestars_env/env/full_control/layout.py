"""The names and places of the entries of its actions and observations.

Arrays are flattened row by row, and a complex number is its real and then its imaginary part.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mestars_env.scenario import MAX_ANTENNAS, MAX_USERS, Scenario

Shapes = dict[str, tuple[int, ...]]
RATE_SCALE = 10.0  # bit/s/Hz
DECADES = 4.0  # a signal-to-noise ratio is shown as its log₁₀ over this
_PER_USER = ("snr", "direct_snr", "common_rates", "private_rates", "reflects", "floors", "weights")
_OVERALL = (
    "time_left", "steps_left", "csi_error", "log_width", "spacing", "max_step", "max_min", "sdma", "surface",
    "phase_bits", "log_elements", "log_users", "log_antennas",
)  # fmt: skip


class Sizes(NamedTuple):
    elements: int
    users: int
    antennas: int

    @classmethod
    def of(cls, scenario: Scenario) -> "Sizes":
        return cls(scenario.n_elements, scenario.n_users, scenario.n_antennas)

    @classmethod
    def shown_in(cls, observation: np.ndarray) -> "Sizes | None":
        """The sizes that a flat observation states in its last entries, if it has the length for them."""
        logs = np.clip(np.nan_to_num(observation[-len(cls._fields) :]), 0, 4).tolist()
        if len(logs) < len(cls._fields):
            return None
        sizes = cls(*(round(10**log) for log in logs))
        return sizes if length(observation_shapes(sizes)) == len(observation) else None


def action_shapes(sizes: Sizes) -> Shapes:
    pairs = (sizes.elements, 2)
    return {
        "move": pairs,
        "reflection": pairs,
        "transmission": pairs,
        "precoders": (sizes.users + 1, sizes.antennas, 2),
    }


def observation_shapes(sizes: Sizes) -> Shapes:
    (elements, users, antennas), design = sizes, action_shapes(sizes)
    return {
        "bs_to_surface": (elements, antennas, 2),
        "surface_to_users": (users, elements, 2),
        "direct": (users, antennas, 2),
        "positions": design.pop("move"),
        **design,
        **dict.fromkeys(_PER_USER, (users,)),
        **dict.fromkeys(_OVERALL, (1,)),
    }


def length(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def lengths(sizes: Sizes) -> tuple[int, int]:
    """Of an observation and of an action."""
    return length(observation_shapes(sizes)), length(action_shapes(sizes))


def slices(shapes: Shapes) -> dict[str, slice]:
    ends = list(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
    return dict(zip(shapes, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))


@functools.cache
def sizes_with_actions_of(action_length: int) -> tuple[Sizes, ...]:
    def candidates() -> Iterator[Sizes]:
        for users, antennas in itertools.product(range(1, MAX_USERS + 1), range(1, MAX_ANTENNAS + 1)):
            elements, rest = divmod(action_length - 2 * (users + 1) * antennas, 6)
            if elements > 0 and not rest:
                yield Sizes(elements, users, antennas)

    return tuple(candidates())
