"""The names and places of an observation's entries: one block per element, then one global block."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

SENSED = 0.5  # wavelengths of free space within which a neighbour or a wall is felt
BOUND = 5.0  # every entry is clipped to ±BOUND
RECALLED_SLOTS = 6
HORIZON = 16  # `steps_left` is in units of this many steps, and at most one

SURROUNDINGS = ("push_x", "push_y", "nearest_x", "nearest_y", "wall_x", "wall_y", "last_move_x", "last_move_y")
SUMMARY = (
    "time_left", "sum_rate", "common_rate", "headroom", "common_power", "private_streams", "csi_error", "snr",
    "log_width",
)  # fmt: skip
TERMS = ("steps_left", "max_step", "move_cost", "total_worth")
OWN = ("x", "y", *SURROUNDINGS, "reflect_share", "worth")
# The path list, which ends the global block. It has room for so many users, and for so many paths on each hop.
SHOWN_USERS = 8
SHOWN_PATHS = 16
HARDWARE = ("log_antennas", "spacing")
INBOUND_PATH = ("real", "imag", "direction_x", "direction_y", "bs_direction")
USER = ("side", "snr", "min_rate", "weight", "private_rate")
OUTBOUND_PATH = ("real", "imag", "direction_x", "direction_y")
PATH_LIST = (
    *HARDWARE,
    *(f"inbound_{path}_{name}" for path in range(SHOWN_PATHS) for name in INBOUND_PATH),
    *(f"user_{user}_{name}" for user in range(SHOWN_USERS) for name in USER),
    *(
        f"outbound_{user}_{path}_{name}"
        for user in range(SHOWN_USERS)
        for path in range(SHOWN_PATHS)
        for name in OUTBOUND_PATH
    ),
)
_RINGS = ((0.0, 1), (0.12, 8), (0.3, 8), (0.55, 12), (0.85, 16), (1.2, 20), (1.6, 23))  # wavelengths, places


@dataclass(frozen=True)
class Features:
    """An element's block is its `scalars`, then each of the `maps` with one value for each of the `places`."""

    scalars: tuple[str, ...]
    overall: tuple[str, ...]
    maps: tuple[str, ...] = ()
    rings: tuple[tuple[float, int], ...] = ()

    @functools.cached_property
    def places(self) -> np.ndarray:
        """(places, 2) offsets from the element, in wavelengths. The first is its own place."""
        turns = [radius * np.exp(2j * np.pi * k / count) for radius, count in self.rings for k in range(count)]
        return np.array(turns, complex).view(float).reshape(-1, 2).round(12)

    @functools.cached_property
    def element(self) -> tuple[str, ...]:
        return (*self.scalars, *(f"{name}_{place}" for name in self.maps for place in range(len(self.places))))

    @property
    def has_gradient(self) -> bool:
        return "gradient_x" in self.scalars

    @property
    def shows_obstacles(self) -> bool:
        """Whether an element sees its position, its neighbours and the walls."""
        return "nearest_x" in self.scalars

    @property
    def shows_paths(self) -> bool:
        return self.overall[-1:] == PATH_LIST[-1:]

    @property
    def summary(self) -> tuple[str, ...]:
        """The global features that come before any path list."""
        return self.overall[: -len(PATH_LIST)] if self.shows_paths else self.overall

    def size(self, n_elements: int) -> int:
        return n_elements * len(self.element) + len(self.overall)

    def elements_in(self, size: int) -> int | None:
        """The number of elements that an observation of this size describes, if it fits at all."""
        count, rest = divmod(size - len(self.overall), len(self.element))
        return None if rest or count < 1 else count

    def layout(self, n_elements: int) -> dict[str, slice]:
        """`observation[layout[name]]` is that feature: one value per element, or one for a global feature."""
        width = len(self.element)
        end = n_elements * width
        layout = {name: slice(i, end, width) for i, name in enumerate(self.element)}
        return layout | {name: slice(end + i, end + i + 1) for i, name in enumerate(self.overall)}

    def split(self, observations: Any) -> tuple[Any, Any]:
        """(..., N_S, features) element blocks and the (..., features) global block, from an array or a tensor."""
        blocks, overall = observations[..., : -len(self.overall)], observations[..., -len(self.overall) :]
        return blocks.reshape(*blocks.shape[:-1], -1, len(self.element)), overall

    def pair(self, blocks: Any, name: str) -> Any:
        """The features `name_x` and `name_y`."""
        first = self.scalars.index(f"{name}_x")
        return blocks[..., first : first + 2]

    def map(self, blocks: Any, name: str) -> Any:
        first = len(self.scalars) + self.maps.index(name) * len(self.places)
        return blocks[..., first : first + len(self.places)]

    def overall_value(self, overall: Any, name: str) -> Any:
        """Shaped to broadcast against element blocks."""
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
COMPACT = Features(("gradient_x", "gradient_y"), ("time_left",))
FIELD = Features((*OWN, "gradient_x", "gradient_y"), SUMMARY + TERMS, ("clearance", "worth"), _RINGS)
FIELD_AND_PATHS = Features(FIELD.scalars, FIELD.overall + PATH_LIST, FIELD.maps, _RINGS)
DRIFTING_FIELD = Features(FIELD.scalars, FIELD.overall, (*FIELD.maps, "change"), _RINGS[:-1])
MEASUREMENTS = Features(
    (*OWN, *(f"past_{lag}_{part}" for lag in range(1, RECALLED_SLOTS + 1) for part in ("x", "y", "worth"))),
    FIELD.overall,
    ("clearance", "estimate", "doubt"),
    _RINGS[:-2],
)
