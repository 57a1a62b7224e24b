"""The system's parameters. Defaults are the paper's numerical set-up."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mestars_env.errors import InputError, check_names, checked_count, checked_number
from mestars_env.files.scenario_fields import read_fields

SIDES = ("reflect", "transmit")
MAX_ANTENNAS = 512
MAX_ELEMENTS = 2048
MAX_USERS = 64
MAX_PATHS = 4096  # on each hop
MULTIPATH_FIELDS = ("channel_model", "inbound_paths", "outbound_paths", "user_rician_factor", "user_speed_mps")
SHORTHANDS = ("n_users", "n_paths")  # `replace` turns each into fields

_ANGLE = (-720.0, 720.0)
_DECIBEL = (-200.0, 200.0)
_DISTANCE = (1e-3, 1e8)
_RANGES = {
    "region_wavelengths": (1e-3, 1e4),
    "min_spacing_wavelengths": (0.0, 1e4),
    "max_power_dbm": _DECIBEL,
    "noise_dbm": _DECIBEL,
    "min_rate": (0.0, 1e4),
    "carrier_ghz": (1e-3, 1e6),
    "bs_distance_m": _DISTANCE,
    "departure_deg": _ANGLE,
    "arrival_azimuth_deg": _ANGLE,
    "arrival_elevation_deg": _ANGLE,
    "rician_factor": (0.0, 1e100),
    "user_rician_factor": (0.0, 1e100),
    "user_speed_mps": (0.0, 1e4),
    "reference_gain_db": _DECIBEL,
    "path_loss_exponent": (0.0, 8.0),
    "distance_m": _DISTANCE,
    "azimuth_deg": _ANGLE,
    "elevation_deg": _ANGLE,
}


def _check_ranges(record: Any, optional: tuple[str, ...] = ()) -> None:
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.name in _RANGES and not (value is None and field.name in optional):
            object.__setattr__(record, field.name, checked_number(field.name, value, *_RANGES[field.name]))


def field_names(record_type: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record_type)]


@dataclass(frozen=True)
class User:
    """A single-antenna user, placed relative to the surface.

    `min_rate` and `noise_dbm` override the scenario's values for this user.
    """

    side: Literal["reflect", "transmit"]
    distance_m: float
    azimuth_deg: float
    elevation_deg: float = -30.0
    min_rate: float | None = None
    noise_dbm: float | None = None

    def __post_init__(self) -> None:
        check_names("side", [self.side], SIDES)
        _check_ranges(self, optional=("min_rate", "noise_dbm"))


def _as_user(index: int, entry: object) -> User:
    if isinstance(entry, User):
        return entry
    try:
        if not isinstance(entry, Mapping):
            raise InputError(f"expected a User or a table of its fields, got {entry!r}")
        check_names("user field", entry, field_names(User))
        if missing := [name for name in ("side", "distance_m", "azimuth_deg") if name not in entry]:
            raise InputError(f"missing {', '.join(missing)}")
        return User(**entry)
    except InputError as error:
        raise InputError(f"users[{index}]: {error}") from None


_PAPERS_USERS = (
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
    users = [_PAPERS_USERS[index] for index in sorted((3, 0, 2, 1)[:count])]
    for extra in range(count - len(users)):
        far, turn = ((0.5 + step * (extra // 2)) % 1 for step in (math.sqrt(2) - 1, (math.sqrt(5) - 1) / 2))
        if extra % 2:
            users.append(User("reflect", round(15 + 15 * far, 2), round(120 * turn - 60, 1)))
        else:
            users.append(User("transmit", round(3 + 2 * far, 2), round(120 * turn + 120, 1)))
    return users


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Everything about the system except the random draw. Rates are in bit/s/Hz.

    `csi_error` is the paper's δ. `users` takes `User` objects or dicts of their fields.
    `layout` says how start positions are drawn. With `channel_model="multipath"`, each hop has its line of
    sight plus `inbound_paths` or `outbound_paths` scattered paths, and users move at `user_speed_mps`.
    """

    n_antennas: int = 8
    n_elements: int = 16
    region_wavelengths: float = 5.0
    min_spacing_wavelengths: float = 0.5
    csi_error: float = 0.05
    max_power_dbm: float = 35.0
    noise_dbm: float = -80.0
    min_rate: float = 1.0
    users: Sequence[User] = _PAPERS_USERS
    carrier_ghz: float = 10.0
    bs_distance_m: float = 70.0
    departure_deg: float = 120.0
    arrival_azimuth_deg: float = 330.0
    arrival_elevation_deg: float = 30.0
    rician_factor: float = 3.0
    reference_gain_db: float = -30.0
    path_loss_exponent: float = 2.0
    layout: Literal["random", "grid"] = "random"
    channel_model: Literal["paper", "multipath"] = "paper"
    inbound_paths: int = 4
    outbound_paths: int = 4
    user_rician_factor: float = 3.0
    user_speed_mps: float = 0.0

    def __post_init__(self) -> None:
        for name, limit in (("n_antennas", MAX_ANTENNAS), ("n_elements", MAX_ELEMENTS)):
            object.__setattr__(self, name, checked_count(name, getattr(self, name), high=limit))
        _check_ranges(self)
        object.__setattr__(self, "csi_error", checked_number("csi_error", self.csi_error))
        if not 0 <= self.csi_error < 1:
            raise InputError(f"csi_error must be in [0, 1), got {self.csi_error}")
        check_names("layout", [self.layout], ("random", "grid"))
        self._check_users()
        self._check_capacity()
        self._check_multipath()

    def _check_multipath(self) -> None:
        check_names("channel_model", [self.channel_model], ("paper", "multipath"))
        for name in ("inbound_paths", "outbound_paths"):
            object.__setattr__(self, name, checked_count(name, getattr(self, name), 0, MAX_PATHS - 1))
        changed = [name for name in MULTIPATH_FIELDS if getattr(self, name) != getattr(Scenario, name)]
        if changed and self.channel_model == "paper":
            raise InputError(
                f"the paper's channel model has no {changed[0]}. Set channel_model to 'multipath', or start from "
                "the scenario 'multipath' or 'mobile'"
            )

    def _check_users(self) -> None:
        if isinstance(self.users, str | Mapping) or not isinstance(self.users, Iterable):
            raise InputError(f"users must be a list of users, got {self.users!r}")
        users = tuple(self.users)
        if not 1 <= len(users) <= MAX_USERS:
            raise InputError(f"users must hold between 1 and {MAX_USERS} users, got {len(users)}")
        object.__setattr__(self, "users", tuple(_as_user(index, user) for index, user in enumerate(users)))

    def _check_capacity(self) -> None:
        if self.min_spacing_wavelengths < 1e-9:
            return
        side = self.region_wavelengths / self.min_spacing_wavelengths
        capacity = math.floor(2 / math.sqrt(3) * side**2 + 2 * side + 1 + 1e-9)  # Oler's packing bound
        if self.n_elements > capacity:
            raise InputError(
                f"n_elements={self.n_elements} cannot fit: with region_wavelengths={self.region_wavelengths:g} and "
                f"min_spacing_wavelengths={self.min_spacing_wavelengths:g} no layout holds more than {capacity}"
            )

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Scenario":
        """Read a TOML or JSON file, or an example by name, such as "multipath". Omitted fields keep their defaults."""
        fields = read_fields(path)
        try:
            return cls().replace(**fields)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def replace(self, /, **changes: Any) -> "Scenario":
        """A copy with some fields changed. `n_users` places that many users, and `n_paths` sets both hops."""
        check_names("scenario field", changes, setting_names())
        if "n_users" in changes:
            count = checked_count("n_users", changes.pop("n_users"), high=MAX_USERS)
            listed = dataclasses.replace(self, users=changes.get("users", self.users))
            changes["users"] = listed._with_user_count(count, "users" in changes)
        if "n_paths" in changes:
            if clash := {"inbound_paths", "outbound_paths"} & set(changes):
                raise InputError(f"n_paths sets both hops, so it cannot be given with {min(clash)}")
            changes["inbound_paths"] = changes["outbound_paths"] = changes.pop("n_paths")
        return dataclasses.replace(self, **changes)

    def _with_user_count(self, count: int, listed: bool) -> Sequence[User]:
        if count == self.n_users:
            return self.users
        if listed or list(self.users) != placed_users(self.n_users):
            raise InputError(f"n_users={count} would discard the scenario's own {self.n_users} users. Edit that list")
        return placed_users(count)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, such that `Scenario(**scenario.to_dict()) == scenario`.

        The paper's model leaves out the multipath fields, which keeps the digests of its instances.
        """
        users = [{key: value for key, value in vars(user).items() if value is not None} for user in self.users]
        unused = MULTIPATH_FIELDS if self.channel_model == "paper" else ()
        return {name: value for name, value in vars(self).items() if name not in unused} | {"users": users}

    @property
    def n_users(self) -> int:
        return len(self.users)

    @property
    def wavelength_m(self) -> float:
        """With c = 3e8 m/s, as in the paper. It converts positions in metres, and speeds to Doppler shifts."""
        return 0.3 / self.carrier_ghz

    @property
    def max_power_w(self) -> float:
        return float(10 ** (self.max_power_dbm / 10 - 3))

    @property
    def noise_w(self) -> np.ndarray:
        """(K,) noise power at each user."""
        dbm = np.array([self.noise_dbm if user.noise_dbm is None else user.noise_dbm for user in self.users])
        return 10 ** (dbm / 10 - 3)

    @property
    def rate_floors(self) -> np.ndarray:
        """(K,) minimum rate of each user."""
        return np.array([self.min_rate if user.min_rate is None else user.min_rate for user in self.users])


def setting_names() -> list[str]:
    """What `Scenario.replace` takes."""
    return [*field_names(Scenario), *SHORTHANDS]
