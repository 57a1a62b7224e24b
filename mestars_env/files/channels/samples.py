"""What all channel sets share: their samples, the three splits, and the start layout for each index.

A *row* is a sample's place in the file. An *index* numbers the instances, and may go round the rows more than once.
"""

from collections.abc import Iterable, Sequence
from typing import ClassVar

import numpy as np

from mestars_env.errors import InputError, checked_count
from mestars_env.files.channels.extras import Extras
from mestars_env.files.channels.fingerprints import fingerprint_of
from mestars_env.instance import SPLITS, Matrices, Split, draw_layout
from mestars_env.paths import Paths
from mestars_env.scenario import Scenario
from mestars_env.users import of_users


class Samples:
    """The base of all channel sets. Without start layouts, indices past the end go round the samples again."""

    samples: Sequence[Paths] | Sequence[Matrices] | np.ndarray
    start_positions: np.ndarray | None  # (samples, N_S, 2), or None to draw them
    extras: Extras
    has_doppler: bool
    in_metres: bool  # whether the start layouts were converted with the carrier's wavelength
    SHAPED_BY: ClassVar[tuple[str, ...]]  # the settings that must match the file, so that no study can vary them

    def fixes(self, over_time: bool) -> dict[str, str]:
        """Return the settings whose place the file takes, each with the reason."""
        fixed = {}
        if self.start_positions is not None:
            fixed["layout"] = "the file has its own start layouts"
        if self.extras.direct is not None:
            for name in ("direct_gain_db", of_users("direct_gain_db")):
                fixed[name] = "the file has its own direct link"
        return fixed

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def repeatable(self) -> bool:
        """Whether a sample can be used again, with another drawn layout."""
        return self.start_positions is None

    @property
    def divisible(self) -> bool:
        """Whether there is at least one sample for each split."""
        return len(self) >= len(SPLITS)

    def fingerprints(self, rows: Iterable[int]) -> frozenset[str]:
        return frozenset(fingerprint_of(self.samples[row]) for row in rows)

    def rows(self, split: Split | None) -> range:
        """Return the rows of a split, or all rows for None.

        In every file the last tenth tests, the tenth before it validates, and the rest trains.
        """
        count = len(self)
        if split is None:
            return range(count)
        if not self.divisible:
            raise InputError(f"the file holds {count} channels, too few for three disjoint splits. Leave split out")
        tenth = max(count // 10, 1)
        test_start = count - tenth
        validation_start = test_start - tenth
        rows_by_split = {
            "train": range(validation_start),
            "validation": range(validation_start, test_start),
            "test": range(test_start, count),
        }
        return rows_by_split[split]

    def indices(self, rows: Sequence[int], count: int) -> list[int]:
        """Return the first `count` indices that stay within `rows`. There are fewer if the rows cannot be repeated."""
        if not self.repeatable:
            count = min(count, len(rows))
        indices = []
        for number in range(count):
            repetition, place = divmod(number, len(rows))
            indices.append(rows[place] + repetition * len(self))
        return indices

    def _row_and_layout(self, index: int, scenario: Scenario, seed: int, split: Split) -> tuple[int, np.ndarray]:
        """Return the row of the sample for an index, and its start layout: the file's, or else a drawn one."""
        index = checked_count("index", index, low=0)
        if self.start_positions is None:
            return index % len(self), draw_layout(scenario, seed, index, split)
        if index >= len(self):
            raise InputError(
                f"there is no channel {index} in a file of {len(self)} with start layouts or matrices. "
                "To repeat NLoS draws or paths with drawn layouts, give --positions-variable none"
            )
        return index, self.start_positions[index]
