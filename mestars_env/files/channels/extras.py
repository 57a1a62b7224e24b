"""What a sample may have besides its two hops: a direct link, and its users' places."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mestars_env.errors import InputError
from mestars_env.instance import Split, drawn_direct, drawn_direct_doppler, with_users_drawn
from mestars_env.scenario import Scenario, draws_direct, draws_users
from mestars_env.users import moved_to, place_ranges


class DrawKey(NamedTuple):
    """What selects the random numbers for the parts of an instance that are drawn."""

    seed: int
    instance_index: int
    split: Split


@dataclass(frozen=True, eq=False)
class Extras:
    """A file's direct links and users' places. What it does not hold is drawn, if the scenario asks for it."""

    direct: np.ndarray | None = None  # (samples, K, N_B)
    places: np.ndarray | None = None  # (samples, K, 3)
    stored: Scenario | None = None  # the scenario of an export
    direct_doppler_hz: np.ndarray | None = None  # (samples, K)

    def scenario_of(self, row: int, scenario: Scenario, key: DrawKey | None) -> Scenario:
        """Return the scenario of one sample, with its users at fixed places instead of ranges.

        `key` is None if places must not be drawn, because the file's channels would not follow them.
        """
        if not draws_users(scenario):
            return scenario
        if self.places is not None and _are_within_ranges(self.places, scenario):
            return scenario.replace(users=moved_to(scenario.users, self.places[row]))
        if key is None:
            raise InputError(
                "the file fixes the users' channels, so ranges for distance_m, azimuth_deg or elevation_deg would have "
                "no effect. Give numbers"
            )
        return with_users_drawn(scenario, *key)

    def direct_of(self, row: int, scenario: Scenario, key: DrawKey) -> np.ndarray | None:
        """Return the (K, N_B) direct link of one sample, or None if there is none."""
        if self.direct is not None:
            return self.direct[row]
        return drawn_direct(scenario, *key)

    def direct_doppler_of(self, row: int, scenario: Scenario, key: DrawKey) -> np.ndarray | None:
        """Return the (K,) Doppler shifts of one sample's direct link, or None if there are none."""
        if self.direct_doppler_hz is not None:
            return self.direct_doppler_hz[row]
        if self.draws_direct_doppler(scenario):
            return drawn_direct_doppler(scenario, *key)
        return None

    def draws_direct_doppler(self, scenario: Scenario) -> bool:
        """Return whether there is a direct link whose Doppler shifts follow from the scenario's speed."""
        has_direct = self.direct is not None or draws_direct(scenario)
        return has_direct and self.direct_doppler_hz is None


def _are_within_ranges(places: np.ndarray, scenario: Scenario) -> bool:
    """Return whether the (samples, K, 3) places could have been drawn for the scenario's users."""
    low, high = np.moveaxis(place_ranges(scenario.users), 2, 0)
    if places.shape[1:] != low.shape:
        return False
    return bool(np.all((low <= places) & (places <= high)))
