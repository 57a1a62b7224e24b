"""The start layouts that come with a channel file."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from mestars_env.errors import InputError, checked_array, checked_count
from mestars_env.files.channels.channel_options import ChannelOptions
from mestars_env.files.channels.extras import Extras
from mestars_env.files.channels.fingerprints import fingerprint_of
from mestars_env.files.channels.search import find_positions
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import ORIGINS, UNIT_LENGTHS_M, arranged, in_wavelengths
from mestars_env.instance import SPLITS, Matrices, Split, draw_layout
from mestars_env.layout import geometry_faults
from mestars_env.paths import Paths
from mestars_env.scenario import Scenario
from mestars_env.users import of_users

_LOG = logging.getLogger(__name__)


class Samples:
    """What all channel sets share. Without start layouts, indices past the end go round the samples again."""

    samples: Sequence[Paths] | Sequence[Matrices] | np.ndarray
    start_positions: np.ndarray | None  # (samples, N_S, 2), or None to draw them
    extras: Extras
    has_doppler: bool
    in_metres: bool  # whether the start layouts were converted with the carrier's wavelength
    SHAPED_BY: ClassVar[tuple[str, ...]]  # the settings that must match the file, so that no study can vary them

    def fixes(self, over_time: bool) -> dict[str, str]:
        """The settings whose place the file takes, each with the reason."""
        fixed = {} if self.start_positions is None else {"layout": "the file has its own start layouts"}
        if self.extras.direct is not None:
            fixed |= dict.fromkeys(("direct_gain_db", of_users("direct_gain_db")), "the file has its own direct link")
        return fixed

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def repeatable(self) -> bool:
        return self.start_positions is None

    def fingerprints(self, rows: Iterable[int]) -> frozenset[str]:
        return frozenset(fingerprint_of(self.samples[row]) for row in rows)

    @property
    def divisible(self) -> bool:
        return len(self) >= len(SPLITS)

    def rows(self, split: Split | None) -> range:
        """The one rule for files: the last tenth tests, the tenth before it validates, and the rest trains."""
        count = len(self)
        if split is None:
            return range(count)
        if not self.divisible:
            raise InputError(f"the file holds {count} channels, too few for three disjoint splits. Leave split out")
        held = max(count // 10, 1)
        validation, test = count - 2 * held, count - held
        return {"train": range(validation), "validation": range(validation, test), "test": range(test, count)}[split]

    def indices(self, rows: Sequence[int], count: int) -> list[int]:
        """The first `count` indices that stay within `rows`. There are fewer if the rows cannot be repeated."""
        available = count if self.repeatable else min(count, len(rows))
        return [rows[k % len(rows)] + len(self) * (k // len(rows)) for k in range(available)]

    def _row_and_layout(self, index: int, scenario: Scenario, seed: int, split: Split) -> tuple[int, np.ndarray]:
        index = checked_count("index", index, low=0)
        if self.start_positions is None:
            return index % len(self), draw_layout(scenario, seed, index, split)
        if index >= len(self):
            raise InputError(
                f"there is no channel {index} in a file of {len(self)} with start layouts or matrices. "
                "To repeat NLoS draws or paths with drawn layouts, give --positions-variable none"
            )
        return index, self.start_positions[index]


def layout_options(given: Mapping[str, Any]) -> list[str]:
    """The given options that mean nothing without start layouts."""
    names = ("positions_file", "position_axes", "position_unit", "position_origin")
    return [name for name in names if given.get(name) not in (None, getattr(ChannelOptions, name))]


def positions_name(file: ArrayFile, scenario: Scenario, options: ChannelOptions, used: set[str]) -> str | None:
    name = options.positions_variable
    if name is None:
        required = bool(layout_options(vars(options)))
        name = find_positions(file, {"element": scenario.n_elements, "xy": 2}, options.position_axes, used, required)
    if name is None or name == "none":
        _LOG.info("%s: no start layouts, so they are drawn at random", file.path)
        return None
    return file.listed_name(name)


def read_positions(file: ArrayFile, name: str, scenario: Scenario, options: ChannelOptions, samples: int) -> np.ndarray:
    sizes = {"element": scenario.n_elements, "xy": 2}
    stored = arranged(file, name, file.numbers(name), sizes, options.position_axes, "--position-axes ")[0]
    stored = checked_array(f"{file.path}: {name}", stored, float, stored.shape)
    if len(stored) not in (1, samples):
        raise file.problem(
            f"{name} has {len(stored)} layouts for {samples} draws. Give --positions-variable NAME or none"
        )

    def first_fault(unit: str, origin: str) -> str | None:
        for sample, layout in enumerate(in_wavelengths(stored, scenario, unit, origin)):
            if faults := geometry_faults(scenario, layout):
                return f"sample {sample} breaks {faults[0]}"
        return None

    unit, origin = options.position_unit or "wavelength", options.position_origin
    if fault := first_fault(unit, origin):
        legal = [pair for pair in itertools.product(UNIT_LENGTHS_M, ORIGINS) if not first_fault(*pair)]
        hint = "To draw layouts instead, give --positions-variable none"
        if legal:
            hint = "It is legal with --position-unit {} --position-origin {}".format(*legal[0])
        raise InputError(f"{file.path}: in {name}, {fault}. {hint}")
    if options.position_unit is None and stored.any() and not first_fault("m", origin):
        raise InputError(f"{file.path}: {name} is legal both in wavelengths and in metres. Give --position-unit")
    _LOG.info("%s: start layouts from %s, in the unit %s", file.path, name, unit)
    return np.broadcast_to(in_wavelengths(stored, scenario, unit, origin), (samples, *stored.shape[1:]))
