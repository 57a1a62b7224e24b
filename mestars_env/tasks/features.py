"""The names and places of an observation's entries: one block per element, then one global block.

docs/environment.md says what each entry means. In their names, "worth" is the marginal rate of an element at a place.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

SENSING_RANGE = 0.5  # wavelengths of free space within which a neighbour or a wall is felt
BOUND = 5.0  # every entry is clipped to ±BOUND
RECALLED_SLOTS = 6  # the past time slots whose measurements a blind observation shows
HORIZON = 16  # `steps_left` is in units of this many steps, and at most one

# SURROUNDINGS and ELEMENT_SCALARS are in an element's block, and SUMMARY and TERMS in the global one.
SURROUNDINGS = ("push_x", "push_y", "nearest_x", "nearest_y", "wall_x", "wall_y", "last_move_x", "last_move_y")
SUMMARY = (
    "time_left", "sum_rate", "common_rate", "headroom", "common_power", "private_streams", "csi_error", "snr",
    "log_width",
)  # fmt: skip
TERMS = ("steps_left", "max_step", "move_cost", "total_worth")
ELEMENT_SCALARS = ("x", "y", *SURROUNDINGS, "reflect_share", "worth")

# The path list, which ends the global block. It has room for so many users, and for so many paths on each hop.
SHOWN_USERS = 8
SHOWN_PATHS = 16
HARDWARE = ("log_antennas", "spacing")
INBOUND_PATH = ("real", "imag", "direction_x", "direction_y", "bs_direction")
USER = ("side", "snr", "min_rate", "weight", "private_rate")
OUTBOUND_PATH = ("real", "imag", "direction_x", "direction_y")
# A map's places lie on rings around the element. Each ring is (its radius in wavelengths, its number of places).
_RINGS = ((0.0, 1), (0.12, 8), (0.3, 8), (0.55, 12), (0.85, 16), (1.2, 20), (1.6, 23))


def _path_list_names() -> tuple[str, ...]:
    names = list(HARDWARE)
    for path in range(SHOWN_PATHS):
        names += [f"inbound_{path}_{name}" for name in INBOUND_PATH]
    for user in range(SHOWN_USERS):
        names += [f"user_{user}_{name}" for name in USER]
    for user in range(SHOWN_USERS):
        for path in range(SHOWN_PATHS):
            names += [f"outbound_{user}_{path}_{name}" for name in OUTBOUND_PATH]
    return tuple(names)


def _past_measurement_names() -> tuple[str, ...]:
    names = []
    for lag in range(1, RECALLED_SLOTS + 1):
        names += [f"past_{lag}_x", f"past_{lag}_y", f"past_{lag}_worth"]
    return tuple(names)


PATH_LIST = _path_list_names()


@dataclass(frozen=True)
class Features:
    """The entries of one kind of observation.

    An element's block is its `scalars`, then each of the `maps` with one value for each of the `places`. The global
    block, which follows those of all elements, is `overall`.
    """

    scalars: tuple[str, ...]
    overall: tuple[str, ...]
    maps: tuple[str, ...] = ()
    rings: tuple[tuple[float, int], ...] = ()

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The (places, 2) offsets from the element, in wavelengths. The first is its own place."""
        points = []
        for radius, count in self.rings:
            points += [radius * np.exp(2j * np.pi * index / count) for index in range(count)]
        offsets = np.array(points, complex).view(float).reshape(-1, 2)
        return offsets.round(12)

    @functools.cached_property
    def element(self) -> tuple[str, ...]:
        """The names of all entries in an element's block."""
        names = list(self.scalars)
        for map_name in self.maps:
            names += [f"{map_name}_{place}" for place in range(len(self.places))]
        return tuple(names)

    @property
    def has_gradient(self) -> bool:
        return "gradient_x" in self.scalars

    @property
    def shows_obstacles(self) -> bool:
        """Whether an element sees its position, its neighbours and the walls."""
        return "nearest_x" in self.scalars

    @property
    def shows_paths(self) -> bool:
        """Whether the global block ends with the path list."""
        return self.overall[-1:] == PATH_LIST[-1:]

    @property
    def summary(self) -> tuple[str, ...]:
        """The global features that come before any path list."""
        return self.overall[: -len(PATH_LIST)] if self.shows_paths else self.overall

    def size(self, n_elements: int) -> int:
        """Return the length of an observation."""
        return n_elements * len(self.element) + len(self.overall)

    def elements_in(self, size: int) -> int | None:
        """Return the number of elements that an observation of this size describes, or None if it does not fit."""
        count, remainder = divmod(size - len(self.overall), len(self.element))
        if remainder or count < 1:
            return None
        return count

    def layout(self, n_elements: int) -> dict[str, slice]:
        """Return the slice of the observation for each name. It has one value per element, or one if it is global."""
        block_size = len(self.element)
        global_start = n_elements * block_size
        slices = {}
        for index, name in enumerate(self.element):
            slices[name] = slice(index, global_start, block_size)
        for index, name in enumerate(self.overall, start=global_start):
            slices[name] = slice(index, index + 1)
        return slices

    def split(self, observations: Any) -> tuple[Any, Any]:
        """Return the (..., N_S, features) element blocks and the (..., features) global block of an array or tensor."""
        global_size = len(self.overall)
        flat_blocks = observations[..., :-global_size]
        overall = observations[..., -global_size:]
        blocks = flat_blocks.reshape(*flat_blocks.shape[:-1], -1, len(self.element))
        return blocks, overall

    def pair(self, blocks: Any, name: str) -> Any:
        """Return the features `name_x` and `name_y` of each element, as (..., N_S, 2)."""
        first = self.scalars.index(f"{name}_x")
        return blocks[..., first : first + 2]

    def map(self, blocks: Any, name: str) -> Any:
        """Return the map of this name around each element, as (..., N_S, places)."""
        first = len(self.scalars) + self.maps.index(name) * len(self.places)
        return blocks[..., first : first + len(self.places)]

    def overall_value(self, overall: Any, name: str) -> Any:
        """Return one global feature as (..., 1, 1), which broadcasts against element blocks."""
        return overall[..., self.overall.index(name), None, None]


PHASES = Features(
    scalars=(
        "x", "y",
        "gradient_x", "gradient_y",
        "scatter_cos", "scatter_sin_x", "scatter_sin_y", "scatter_strength",
        "reflect_cos", "reflect_sin_x", "reflect_sin_y", "reflect_strength",
        "transmit_cos", "transmit_sin_x", "transmit_sin_y", "transmit_strength",
        "reflect_share", "leverage",
        *SURROUNDINGS,
    ),
    overall=SUMMARY,
)  # fmt: skip
COMPACT = Features(scalars=("gradient_x", "gradient_y"), overall=("time_left",))
FIELD = Features(
    scalars=(*ELEMENT_SCALARS, "gradient_x", "gradient_y"),
    overall=SUMMARY + TERMS,
    maps=("clearance", "worth"),
    rings=_RINGS,
)
FIELD_AND_PATHS = replace(FIELD, overall=FIELD.overall + PATH_LIST)
DRIFTING_FIELD = replace(FIELD, maps=(*FIELD.maps, "change"), rings=_RINGS[:-1])
MEASUREMENTS = Features(
    scalars=ELEMENT_SCALARS + _past_measurement_names(),
    overall=FIELD.overall,
    maps=("clearance", "estimate", "doubt"),
    rings=_RINGS[:-2],
)
