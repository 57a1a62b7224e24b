"""Values that a scenario must have, but that play no part where the channels are given."""

import functools
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mestars_env.errors import InputError, checked_number
from mestars_env.files.scenario_fields import read_fields
from mestars_env.layout import start_layout
from mestars_env.scenario import MAX_REGION, Scenario
from mestars_env.users import PLACE, placed_users

GivenScenario = Scenario | Mapping[str, Any] | str | os.PathLike[str] | None
Change = Callable[[Scenario, Mapping[str, Any]], Scenario]  # a scenario with some settings applied


def as_given(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    return scenario.replace(**settings)


def for_paths(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """Users need no places."""
    if isinstance(users := settings.get("users"), list | tuple):
        places = ({name: getattr(user, name) for name in PLACE} for user in placed_users(len(users)))
        completed = [
            {**place, **user} if isinstance(user, Mapping) else user for place, user in zip(places, users, strict=True)
        ]
        settings = {**settings, "users": completed}
    return scenario.replace(**settings)


def for_matrices(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """Users need no places, and a region that cannot hold the elements grows."""
    roomy = for_paths(scenario, {**settings, "region_wavelengths": MAX_REGION})
    wanted = settings.get("region_wavelengths", scenario.region_wavelengths)
    region = checked_number("region_wavelengths", wanted, 1e-3, MAX_REGION)
    fits = _holds(roomy.n_elements, region, roomy.min_spacing_wavelengths)
    return roomy.replace(region_wavelengths=region if fits else ample_region(roomy))


def ample_region(scenario: Scenario) -> float:
    return 2 * scenario.min_spacing_wavelengths * math.ceil(math.sqrt(scenario.n_elements))


@functools.lru_cache(maxsize=16)
def _holds(elements: int, region: float, spacing: float) -> bool:
    try:
        geometry = Scenario(n_elements=elements, region_wavelengths=region, min_spacing_wavelengths=spacing)
        start_layout(geometry, np.random.PCG64(0))
    except InputError:
        return False
    return True


def as_scenario(given: object, change: Change = as_given) -> Scenario | None:
    if isinstance(given, str | os.PathLike):
        fields = read_fields(given)
        try:
            return change(Scenario(), fields)
        except InputError as error:
            raise InputError(f"{given}: {error}") from None
    if isinstance(given, Mapping):  # as in a spec that has been through JSON
        return change(Scenario(), given)
    if not isinstance(given, Scenario | None):
        raise InputError(
            f"scenario must be a Scenario, a dict of its fields or a file's path, got {type(given).__name__}"
        )
    return given
