"""The users of a scenario: where they stand, and their own rate floors, noise and weights."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mestars_env.errors import InputError, check_names, checked_number

SIDES = ("reflect", "transmit")
# The lowest and the highest value that a setting of each kind may have.
ANGLE = (-720.0, 720.0)
DECIBEL = (-200.0, 200.0)
DISTANCE = (1e-3, 1e8)
RATE = (0.0, 1e4)
# The fields that place a user, and those that take the place of the scenario's, each with its limits.
PLACE = {"distance_m": DISTANCE, "azimuth_deg": ANGLE, "elevation_deg": ANGLE}
OVERRIDES = {"min_rate": RATE, "noise_dbm": DECIBEL, "direct_gain_db": DECIBEL}
Coordinate = float | tuple[float, float]  # a number, or a range
_REQUIRED_FIELDS = ("side", "distance_m", "azimuth_deg")
# The irrational steps of the sequences in `placed_users`.
_DISTANCE_STEP = math.sqrt(2) - 1
_AZIMUTH_STEP = (math.sqrt(5) - 1) / 2
# It matches "users[2].distance_m" and "users.2.distance_m".
_ONE_USERS_FIELD = re.compile(r"users(\[(?P<bracketed>\d+)\]|\.(?P<dotted>\d+))\.(?P<field>\w+)")


def _checked_coordinate(name: str, value: Any) -> Coordinate:
    """Return a number or a range (low, high). A range with equal ends becomes a number."""
    limits = PLACE[name]
    is_sequence = isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1) > 0
    if not is_sequence:
        return checked_number(name, value, *limits)
    ends = [checked_number(name, end, *limits) for end in value]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be a number, or a range [low, high] with low ≤ high, got {ends}")
    low, high = ends
    return low if low == high else (low, high)


@dataclass(frozen=True)
class User:
    """A user with one antenna, placed relative to the surface.

    Each of the three coordinates is a number, or a range `[low, high]` from which each instance draws uniformly.

    Args:
        side: "reflect" on the base station's side of the surface, or "transmit" behind it.
        distance_m: From the surface.
        azimuth_deg: The horizontal angle from the surface's normal.
        elevation_deg: The angle above the horizontal.
        min_rate: Its rate floor in bit/s/Hz, in place of the scenario's.
        noise_dbm: Its noise power, in place of the scenario's.
        weight: A positive factor on its rate in the objective.
        direct_gain_db: The mean power per antenna of its direct link, in place of the scenario's.

    Example:
        >>> from mestars_env import Scenario, User
        >>> users = [User("reflect", 20, [-60, 60]), User("transmit", 4, 180, min_rate=2)]
        >>> Scenario(users=users).rate_floors
        array([1., 2.])
    """

    side: Literal["reflect", "transmit"]
    distance_m: Coordinate
    azimuth_deg: Coordinate
    elevation_deg: Coordinate = -30.0
    min_rate: float | None = None
    noise_dbm: float | None = None
    weight: float = 1.0
    direct_gain_db: float | None = None

    def __post_init__(self) -> None:
        check_names("side", [self.side], SIDES)
        for name in PLACE:
            coordinate = _checked_coordinate(name, getattr(self, name))
            object.__setattr__(self, name, coordinate)
        for name, limits in OVERRIDES.items():
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, checked_number(name, value, *limits))
        if checked_number("weight", self.weight) <= 0:
            raise InputError(f"weight must be positive, got {self.weight}")
        object.__setattr__(self, "weight", checked_number("weight", self.weight, 1e-12, 1e12))


def one_users_field(setting: object) -> tuple[int, str] | None:
    """Return the user's index and the field that a setting such as `users[2].distance_m` names, or else None."""
    match = _ONE_USERS_FIELD.fullmatch(str(setting))
    if match is None:
        return None
    index = int(match["bracketed"] or match["dotted"])
    return index, match["field"]


def with_field(users: Sequence[User], index: int, field: str, value: Any) -> list[User]:
    """Return the users, with one field of one of them changed. The word "none" stands for None, as TOML has no null."""
    if index >= len(users):
        raise InputError(f"there is no users[{index}]: the scenario has {len(users)} users, counted from 0")
    if isinstance(value, str) and value == "none":
        value = None
    changed = list(users)
    changed[index] = as_user(index, vars(users[index]) | {field: value})
    return changed


def of_users(name: str) -> str:
    """Return how messages name this field of the users."""
    return f"the users' {name}"


def user_fields(user: User) -> dict[str, Any]:
    """Return the user's fields as plain values. What is not set is left out, which keeps the digests of instances."""
    fields = {}
    for name, value in vars(user).items():
        unset_value = 1.0 if name == "weight" else None
        if value != unset_value:
            fields[name] = list(value) if isinstance(value, tuple) else value
    return fields


def as_user(index: int, entry: object) -> User:
    """Return an entry of a list of users as a `User`. Its `index` is for the error message."""
    if isinstance(entry, User):
        return entry
    try:
        if not isinstance(entry, Mapping):
            raise InputError(f"expected a User or a table of its fields, got {entry!r}")
        check_names("user field", entry, [field.name for field in dataclasses.fields(User)])
        missing = [name for name in _REQUIRED_FIELDS if name not in entry]
        if missing:
            raise InputError(f"missing {', '.join(missing)}")
        return User(**entry)
    except InputError as error:
        raise InputError(f"users[{index}]: {error}") from None


def reflected(users: Sequence[User]) -> np.ndarray:
    """Return whether each user is served by reflection, as (K, 1)."""
    return np.array([[user.side == "reflect"] for user in users])


def place_ranges(users: Sequence[User]) -> np.ndarray:
    """Return the lowest and highest distance, azimuth and elevation of each user, as (K, 3, 2)."""
    ranges = []
    for user in users:
        ranges.append([_as_range(getattr(user, name)) for name in PLACE])
    return np.array(ranges)


def _as_range(coordinate: Coordinate) -> tuple[float, float]:
    return coordinate if isinstance(coordinate, tuple) else (coordinate, coordinate)


def places_of(users: Sequence[User]) -> np.ndarray:
    """Return the distance, azimuth and elevation of users who have no ranges, as (K, 3)."""
    return place_ranges(users)[..., 0]


def moved_to(users: Sequence[User], places: np.ndarray) -> list[User]:
    """Return the users at (K, 3) `places`, or within (K, 3, 2) ranges."""
    moved = []
    for user, place in zip(users, places.tolist(), strict=True):
        coordinates = dict(zip(PLACE, place, strict=True))
        moved.append(dataclasses.replace(user, **coordinates))
    return moved


PAPERS_USERS = (
    User("reflect", 15.0, -45.0),
    User("reflect", 30.0, 30.0),
    User("transmit", 5.0, 140.0),
    User("transmit", 3.0, 210.0),
)
_JOINING_ORDER = (3, 0, 2, 1)  # of the paper's users: the sides take turns, with the nearer user first


def placed_users(count: int) -> list[User]:
    """Return this many users: the paper's, and then more in the same ranges.

    Further users alternate between the sides. Their distances and azimuths follow two additive sequences with
    irrational steps, so they spread evenly, and a smaller set is always part of a larger one.
    """
    users = [PAPERS_USERS[index] for index in sorted(_JOINING_ORDER[:count])]
    for number in range(count - len(users)):
        users.append(_further_user(number))
    return users


def _further_user(number: int) -> User:
    """Return user `number` after the paper's, counted from 0."""
    number_on_side = number // 2
    distance_fraction = (0.5 + _DISTANCE_STEP * number_on_side) % 1
    azimuth_fraction = (0.5 + _AZIMUTH_STEP * number_on_side) % 1
    if number % 2:
        distance = 15 + 15 * distance_fraction
        azimuth = 120 * azimuth_fraction - 60
        return User("reflect", round(distance, 2), round(azimuth, 1))
    distance = 3 + 2 * distance_fraction
    azimuth = 120 * azimuth_fraction + 120
    return User("transmit", round(distance, 2), round(azimuth, 1))
