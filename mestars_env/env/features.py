"""The names and places of the observation's entries: one block per element, then one global block."""

from mestars_env.errors import InputError

ELEMENT_FEATURES = (
    "x", "y",
    "gradient_x", "gradient_y",
    "scatter_cos", "scatter_sin_x", "scatter_sin_y", "scatter_strength",
    "reflect_cos", "reflect_sin_x", "reflect_sin_y", "reflect_strength",
    "transmit_cos", "transmit_sin_x", "transmit_sin_y", "transmit_strength",
    "reflect_share", "leverage",
    "push_x", "push_y", "nearest_x", "nearest_y", "wall_x", "wall_y",
    "last_move_x", "last_move_y",
)  # fmt: skip
GLOBAL_FEATURES = (
    "time_left", "sum_rate", "common_rate", "headroom", "common_power", "private_streams", "csi_error", "snr",
    "log_width",
)  # fmt: skip
SENSED = 0.5  # wavelengths of free space within which a neighbour or a wall is felt
BOUND = 5.0  # every entry is clipped to ±BOUND


def observation_size(n_elements: int) -> int:
    return n_elements * len(ELEMENT_FEATURES) + len(GLOBAL_FEATURES)


def elements_in(size: int) -> int:
    """The number of elements that an observation of this size describes."""
    count, rest = divmod(size - len(GLOBAL_FEATURES), len(ELEMENT_FEATURES))
    if rest or count < 1:
        raise InputError(f"an observation of {size} entries does not come from MEStarsRSMA-v0")
    return count


def observation_layout(n_elements: int) -> dict[str, slice]:
    """`observation[layout[name]]` is that feature: one value per element, or one for a global feature."""
    width = len(ELEMENT_FEATURES)
    end = n_elements * width
    layout = {name: slice(i, end, width) for i, name in enumerate(ELEMENT_FEATURES)}
    return layout | {name: slice(end + i, end + i + 1) for i, name in enumerate(GLOBAL_FEATURES)}
