"""Placeholders for the values that a scenario must have, but that play no part where the channels are given."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mestars_env.errors import InputError, checked_number
from mestars_env.files.scenario_fields import read_fields
from mestars_env.layout import start_layout
from mestars_env.scenario import MAX_REGION, Scenario
from mestars_env.users import PLACE, placed_users

GivenScenario = Scenario | Mapping[str, Any] | str | os.PathLike[str] | None
# Applies settings to a scenario, and returns the result: `as_given`, `for_paths` or `for_matrices`.
ApplyFields = Callable[[Scenario, Mapping[str, Any]], Scenario]


def as_given(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """Return the scenario with the settings applied, and with no placeholders."""
    return scenario.replace(**settings)


def for_paths(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """Return the scenario with the settings applied. Users who are listed without a place get a placeholder."""
    users = settings.get("users")
    if isinstance(users, list | tuple):
        settings = {**settings, "users": _with_placeholder_places(users)}
    return scenario.replace(**settings)


def _with_placeholder_places(users: Sequence[Any]) -> list[Any]:
    """Return the users, with a default distance and default angles in each dict that lacks them."""
    completed = []
    for user, default_user in zip(users, placed_users(len(users)), strict=True):
        if isinstance(user, Mapping):
            default_place = {name: getattr(default_user, name) for name in PLACE}
            completed.append({**default_place, **user})
        else:
            completed.append(user)
    return completed


def for_matrices(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """Return the scenario as `for_paths` does, but with a larger region if the given one cannot hold the elements."""
    # The other settings are applied in the largest region, so that no number of elements is refused for lack of room.
    in_largest_region = for_paths(scenario, {**settings, "region_wavelengths": MAX_REGION})
    region = settings.get("region_wavelengths", scenario.region_wavelengths)
    region = checked_number("region_wavelengths", region, 1e-3, MAX_REGION)
    if not _elements_fit(in_largest_region.n_elements, region, in_largest_region.min_spacing_wavelengths):
        region = ample_region(in_largest_region)
    return in_largest_region.replace(region_wavelengths=region)


def ample_region(scenario: Scenario) -> float:
    """Return the side, in wavelengths, of a region that holds the elements on a grid at twice the least spacing."""
    elements_per_side = math.ceil(math.sqrt(scenario.n_elements))
    return 2 * scenario.min_spacing_wavelengths * elements_per_side


@functools.lru_cache(maxsize=16)
def _elements_fit(n_elements: int, region: float, spacing: float) -> bool:
    """Return whether a start layout can be drawn in such a region."""
    try:
        geometry = Scenario(n_elements=n_elements, region_wavelengths=region, min_spacing_wavelengths=spacing)
        start_layout(geometry, np.random.PCG64(0))
    except InputError:
        return False
    return True


def as_scenario(given: object, apply_fields: ApplyFields = as_given) -> Scenario | None:
    """Return the scenario that a user gave as a file's path, as a dict of its fields or as itself. None stays None."""
    if isinstance(given, str | os.PathLike):
        fields = read_fields(given)
        try:
            return apply_fields(Scenario(), fields)
        except InputError as error:
            raise InputError(f"{given}: {error}") from None
    if isinstance(given, Mapping):  # as in a spec that has been through JSON
        return apply_fields(Scenario(), given)
    if not isinstance(given, Scenario | None):
        raise InputError(
            f"scenario must be a Scenario, a dict of its fields or a file's path, got {type(given).__name__}"
        )
    return given
