"""The names and places of the entries of full control's actions and observations.

Arrays are flattened row by row, and a complex number is its real and then its imaginary part.
"""

import functools
import math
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
        """Return the sizes that a flat observation states in its last entries, if it has the length for them."""
        n_sizes = len(cls._fields)
        last_entries = np.nan_to_num(observation[-n_sizes:])
        logs = np.clip(last_entries, 0, 4).tolist()
        if len(logs) < n_sizes:
            return None
        sizes = cls(*(round(10**log) for log in logs))
        return sizes if _flat_length(observation_shapes(sizes)) == len(observation) else None


class Lengths(NamedTuple):
    observation: int
    action: int


def action_shapes(sizes: Sizes) -> Shapes:
    pairs = (sizes.elements, 2)
    return {
        "move": pairs,
        "reflection": pairs,
        "transmission": pairs,
        "precoders": (sizes.users + 1, sizes.antennas, 2),
    }


def observation_shapes(sizes: Sizes) -> Shapes:
    elements, users, antennas = sizes
    design = action_shapes(sizes)
    return {
        "bs_to_surface": (elements, antennas, 2),
        "surface_to_users": (users, elements, 2),
        "direct": (users, antennas, 2),
        "positions": (elements, 2),
        "reflection": design["reflection"],
        "transmission": design["transmission"],
        "precoders": design["precoders"],
        **dict.fromkeys(_PER_USER, (users,)),
        **dict.fromkeys(_OVERALL, (1,)),
    }


def _flat_length(shapes: Shapes) -> int:
    return sum(math.prod(shape) for shape in shapes.values())


def lengths(sizes: Sizes) -> Lengths:
    return Lengths(_flat_length(observation_shapes(sizes)), _flat_length(action_shapes(sizes)))


def slices(shapes: Shapes) -> dict[str, slice]:
    """Return where each array lies when they are flattened and joined in this order."""
    layout = {}
    start = 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        layout[name] = slice(start, stop)
        start = stop
    return layout


@functools.cache
def sizes_with_actions_of(action_length: int) -> tuple[Sizes, ...]:
    """Return all sizes whose actions have this length."""
    entries_per_element = 6  # a move, a reflection and a transmission
    matching = []
    for users in range(1, MAX_USERS + 1):
        for antennas in range(1, MAX_ANTENNAS + 1):
            precoder_entries = 2 * (users + 1) * antennas
            elements, remainder = divmod(action_length - precoder_entries, entries_per_element)
            if elements > 0 and not remainder:
                matching.append(Sizes(elements, users, antennas))
    return tuple(matching)
