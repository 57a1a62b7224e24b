"""What a sample may have besides its two hops: a direct link, and its users' places."""

from dataclasses import dataclass

import numpy as np

from mestars_env.errors import InputError
from mestars_env.instance import Split, drawn_direct, drawn_direct_doppler, with_users_drawn
from mestars_env.scenario import Scenario, draws_direct, draws_users
from mestars_env.users import moved_to, place_ranges


@dataclass(frozen=True, eq=False)
class Extras:
    """What the file does not hold is drawn, if the scenario asks for it."""

    direct: np.ndarray | None = None  # (samples, K, N_B)
    places: np.ndarray | None = None  # (samples, K, 3)
    stored: Scenario | None = None  # an export's
    direct_doppler_hz: np.ndarray | None = None  # (samples, K)

    def scenario_of(self, row: int, scenario: Scenario, stream: tuple[int, int, Split] | None) -> Scenario:
        """With its users at fixed places. `stream` is None if the file's channels would not follow drawn ones."""
        if not draws_users(scenario):
            return scenario
        low, high = np.moveaxis(place_ranges(scenario.users), 2, 0)
        places = self.places
        if places is not None and places.shape[1:] == low.shape and np.all((low <= places) & (places <= high)):
            return scenario.replace(users=moved_to(scenario.users, places[row]))
        if stream is None:
            raise InputError(
                "the file fixes the users' channels, so ranges for distance_m, azimuth_deg or elevation_deg would have "
                "no effect. Give numbers"
            )
        return with_users_drawn(scenario, *stream)

    def direct_of(self, row: int, scenario: Scenario, stream: tuple[int, int, Split]) -> np.ndarray | None:
        return drawn_direct(scenario, *stream) if self.direct is None else self.direct[row]

    def direct_doppler_of(self, row: int, scenario: Scenario, stream: tuple[int, int, Split]) -> np.ndarray | None:
        if self.direct_doppler_hz is not None:
            return self.direct_doppler_hz[row]
        return drawn_direct_doppler(scenario, *stream) if self.draws_direct_doppler(scenario) else None

    def draws_direct_doppler(self, scenario: Scenario) -> bool:
        """Whether there are direct rows whose Doppler shifts follow from the scenario's speed."""
        has_direct = self.direct is not None or draws_direct(scenario)
        return has_direct and self.direct_doppler_hz is None
