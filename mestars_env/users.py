"""The users of a scenario: where they stand, and what each is owed."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mestars_env.errors import InputError, check_names, checked_number

SIDES = ("reflect", "transmit")
ANGLE, DECIBEL, DISTANCE, RATE = (-720.0, 720.0), (-200.0, 200.0), (1e-3, 1e8), (0.0, 1e4)
PLACE = {"distance_m": DISTANCE, "azimuth_deg": ANGLE, "elevation_deg": ANGLE}
OVERRIDES = {"min_rate": RATE, "noise_dbm": DECIBEL, "direct_gain_db": DECIBEL}
Coordinate = float | tuple[float, float]
_ONE_USERS_FIELD = re.compile(r"users(\[(?P<bracketed>\d+)\]|\.(?P<dotted>\d+))\.(?P<field>\w+)")


def _checked_coordinate(name: str, value: Any) -> Coordinate:
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return checked_number(name, value, *PLACE[name])
    ends = [checked_number(name, end, *PLACE[name]) for end in value]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be a number, or a range [low, high] with low ≤ high, got {ends}")
    return ends[0] if ends[0] == ends[1] else (ends[0], ends[1])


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
            object.__setattr__(self, name, _checked_coordinate(name, getattr(self, name)))
        for name, limits in OVERRIDES.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked_number(name, getattr(self, name), *limits))
        if not checked_number("weight", self.weight) > 0:
            raise InputError(f"weight must be positive, got {self.weight}")
        object.__setattr__(self, "weight", checked_number("weight", self.weight, 1e-12, 1e12))


def one_users_field(setting: object) -> tuple[int, str] | None:
    """The user's index and the field that a setting such as `users[2].distance_m` names. None for other settings."""
    match = _ONE_USERS_FIELD.fullmatch(str(setting))
    return None if match is None else (int(match["bracketed"] or match["dotted"]), match["field"])


def with_field(users: Sequence[User], index: int, field: str, value: Any) -> list[User]:
    """The users, with one field of one of them changed. The word "none" stands for None, as TOML has no null."""
    if index >= len(users):
        raise InputError(f"there is no users[{index}]: the scenario has {len(users)} users, counted from 0")
    value = None if isinstance(value, str) and value == "none" else value
    changed = as_user(index, vars(users[index]) | {field: value})
    return [*users[:index], changed, *users[index + 1 :]]


def of_users(name: str) -> str:
    """How messages name a user's field."""
    return f"the users' {name}"


def user_fields(user: User) -> dict[str, Any]:
    """Plain values. What is not set is left out, which keeps the digests of instances."""
    unset = {"weight": 1.0}
    fields = {name: value for name, value in vars(user).items() if value != unset.get(name)}
    return {name: list(value) if isinstance(value, tuple) else value for name, value in fields.items()}


def as_user(index: int, entry: object) -> User:
    if isinstance(entry, User):
        return entry
    try:
        if not isinstance(entry, Mapping):
            raise InputError(f"expected a User or a table of its fields, got {entry!r}")
        check_names("user field", entry, [field.name for field in dataclasses.fields(User)])
        if missing := [name for name in ("side", "distance_m", "azimuth_deg") if name not in entry]:
            raise InputError(f"missing {', '.join(missing)}")
        return User(**entry)
    except InputError as error:
        raise InputError(f"users[{index}]: {error}") from None


def reflected(users: Sequence[User]) -> np.ndarray:
    """(K, 1): whether each user is served by reflection."""
    return np.array([[user.side == "reflect"] for user in users])


def place_ranges(users: Sequence[User]) -> np.ndarray:
    """(K, 3, 2): the lowest and highest distance, azimuth and elevation of each user."""
    values = [[getattr(user, name) for name in PLACE] for user in users]
    return np.array([[value if isinstance(value, tuple) else (value, value) for value in place] for place in values])


def places_of(users: Sequence[User]) -> np.ndarray:
    """(K, 3), for users who have no ranges."""
    return place_ranges(users)[..., 0]


def moved_to(users: Sequence[User], places: np.ndarray) -> list[User]:
    """The users at (K, 3) `places`, or within (K, 3, 2) ranges."""
    return [
        dataclasses.replace(user, **dict(zip(PLACE, place, strict=True)))
        for user, place in zip(users, places.tolist(), strict=True)
    ]


PAPERS_USERS = (
    User("reflect", 15.0, -45.0),
    User("reflect", 30.0, 30.0),
    User("transmit", 5.0, 140.0),
    User("transmit", 3.0, 210.0),
)


def placed_users(count: int) -> list[User]:
    """The paper's users, a side at a time with the nearer first, then more in the same ranges.

    Further users alternate between the sides. Their distances and azimuths follow two additive sequences with
    irrational steps, so they spread evenly, and a smaller set is always part of a larger one.
    """
    users = [PAPERS_USERS[index] for index in sorted((3, 0, 2, 1)[:count])]
    for extra in range(count - len(users)):
        far, turn = ((0.5 + step * (extra // 2)) % 1 for step in (math.sqrt(2) - 1, (math.sqrt(5) - 1) / 2))
        if extra % 2:
            users.append(User("reflect", round(15 + 15 * far, 2), round(120 * turn - 60, 1)))
        else:
            users.append(User("transmit", round(3 + 2 * far, 2), round(120 * turn + 120, 1)))
    return users
