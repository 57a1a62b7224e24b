"""The system's parameters. Defaults are the paper's numerical set-up."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from mestars_env.errors import (
    InputError,
    UnknownArgumentError,
    check_keywords,
    check_names,
    checked_count,
    checked_number,
)
from mestars_env.users import (
    ANGLE,
    DECIBEL,
    DISTANCE,
    PAPERS_USERS,
    RATE,
    User,
    as_user,
    of_users,
    one_users_field,
    placed_users,
    user_fields,
    with_field,
)

MAX_ANTENNAS = 512
MAX_ELEMENTS = 2048
MAX_USERS = 64
MAX_PATHS = 4096  # on each hop
MAX_PHASE_BITS = 8
MAX_REGION = 1e4  # wavelengths
OBJECTIVES = ("sum-rate", "max-min")
ACCESS_SCHEMES = ("rsma", "sdma")
SURFACES = ("energy-splitting", "coupled-phases", "mode-switching", "two-halves")
# Each model of the CSI error, with the field that gives the error's size in it.
CSI_MODELS = {"outer-product": "csi_error", "bounded": "csi_nmse_db", "gaussian": "csi_nmse_db"}
MULTIPATH_FIELDS = ("channel_model", "inbound_paths", "outbound_paths", "user_rician_factor", "user_speed_mps")
# The fields that go beyond the paper's problem.
_VARIANT_FIELDS = ("objective", "access", "surface", "phase_bits", "direct_gain_db", "csi_model", "csi_nmse_db")
SHORTHANDS = ("n_users", "n_paths", "weights")  # `replace` turns each into fields

_RANGES = {  # the lowest and the highest value of each real field
    "region_wavelengths": (1e-3, MAX_REGION),
    "min_spacing_wavelengths": (0.0, 1e4),
    "max_power_dbm": DECIBEL,
    "noise_dbm": DECIBEL,
    "min_rate": RATE,
    "carrier_ghz": (1e-3, 1e6),
    "bs_distance_m": DISTANCE,
    "departure_deg": ANGLE,
    "arrival_azimuth_deg": ANGLE,
    "arrival_elevation_deg": ANGLE,
    "rician_factor": (0.0, 1e100),
    "user_rician_factor": (0.0, 1e100),
    "user_speed_mps": (0.0, 1e4),
    "reference_gain_db": DECIBEL,
    "path_loss_exponent": (0.0, 8.0),
}


def field_names(record_type: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record_type)]


def is_unset(value: object) -> bool:
    """Return whether the value is None or "none". TOML has no null, so files use that word."""
    return value is None or (isinstance(value, str) and value == "none")


def _wrong_size_error(size_field: str, model: object) -> InputError:
    """Return the error for a field that gives the size of another model of the CSI error than this one."""
    fitting_models = [repr(name) for name, field in CSI_MODELS.items() if field == size_field]
    choices = " or ".join(fitting_models)
    instead = f", or give {CSI_MODELS[model]}" if model in CSI_MODELS else ""
    return InputError(
        f"csi_model={model!r} has no {size_field}, which is the size for csi_model={choices}. Leave it out{instead}"
    )


def _refuse_named_csi_error(arguments: Mapping[str, Any], model: object) -> None:
    """Refuse a `csi_error` among the arguments if the model has none.

    This also catches one at its default, which a finished scenario cannot tell from one that was left out.
    """
    if "csi_error" in arguments and model in ("bounded", "gaussian"):
        raise _wrong_size_error("csi_error", model)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Everything about the system except the random draw. The defaults are the paper's set-up.

    A scenario cannot be changed; `replace` makes a changed copy. Give all arguments by name.

    Args:
        n_antennas: N_B, the base station's antennas, in a line half a wavelength apart.
        n_elements: N_S, the surface's elements.
        region_wavelengths: The side of the square in which the elements move.
        min_spacing_wavelengths: The least distance between two elements.
        csi_error: δ, from 0 to below 1: the size of the channel error, relative to the channel's power.
        max_power_dbm: The base station's total transmit power.
        noise_dbm: The noise power at each user.
        min_rate: Each user's rate floor, in bit/s/Hz.
        users: The K users, as `User` objects or dicts of their fields.
        carrier_ghz: It sets the wavelength, which scales Doppler shifts and converts positions given in metres.
            It does not change the path loss.
        bs_distance_m: From the base station to the surface.
        departure_deg: The angle at which the line of sight leaves the base station.
        arrival_azimuth_deg: The azimuth at which it reaches the surface.
        arrival_elevation_deg: The elevation at which it reaches the surface.
        rician_factor: Line-of-sight over scattered power on the way to the surface; linear, not dB.
        reference_gain_db: The path gain at 1 m.
        path_loss_exponent: The path gain falls with this power of the distance.
        layout: How the start positions are drawn: "random" or "grid".
        channel_model: "paper", or "multipath" for a sum of plane waves on each hop. The next four need "multipath".
        inbound_paths: The scattered paths to the surface, beside the line of sight.
        outbound_paths: The scattered paths to each user.
        user_rician_factor: As `rician_factor`, on the way to each user.
        user_speed_mps: The speed of every user.
        objective: "sum-rate" is Σ w_u R_u with the users' weights, and "max-min" is min R_u. The floors hold in both.
        access: "rsma", or "sdma", which forbids the common stream.
        surface: "energy-splitting" has ρ² + τ² ≤ 1. "coupled-phases" has ρ² + τ² = 1 and phases that differ by ±π/2.
            With "mode-switching" each element only reflects or only transmits, and with "two-halves" the first
            ⌊N_S/2⌋ reflect and the others transmit.
        phase_bits: b, from 1 to 8, makes every phase a multiple of 2π / 2^b. With None, phases are continuous.
        direct_gain_db: The mean power per antenna of a Rayleigh link from the base station straight to each user.
            With None, there is no such link.
        csi_model: The errors that the rates allow for. "outer-product" is the paper's, and its size is `csi_error`.
            With "bounded" the rates hold whenever ‖e‖ ≤ ε‖ĝ‖, where ĝ + e is the true channel. With "gaussian" they
            are lower bounds on the mean rates for e ~ CN(0, ε²‖ĝ‖²/N_B · I).
        csi_nmse_db: ε² in dB, below 0: the size for "bounded" and "gaussian", which refuse `csi_error`.

    Example:
        >>> from mestars_env import Scenario
        >>> scenario = Scenario(n_elements=32, phase_bits=2).replace(max_power_dbm=30)
        >>> scenario.n_users, scenario.max_power_w
        (4, 1.0)
        >>> Scenario.from_file("mobile").user_speed_mps
        0.1
    """

    n_antennas: int = 8
    n_elements: int = 16
    region_wavelengths: float = 5.0
    min_spacing_wavelengths: float = 0.5
    csi_error: float = 0.05
    max_power_dbm: float = 35.0
    noise_dbm: float = -80.0
    min_rate: float = 1.0
    users: Sequence[User] = PAPERS_USERS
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
    objective: Literal["sum-rate", "max-min"] = "sum-rate"
    access: Literal["rsma", "sdma"] = "rsma"
    surface: Literal["energy-splitting", "coupled-phases", "mode-switching", "two-halves"] = "energy-splitting"
    phase_bits: int | None = None
    direct_gain_db: float | None = None
    csi_model: Literal["outer-product", "bounded", "gaussian"] = "outer-product"
    csi_nmse_db: float | None = None

    def __new__(cls, *_: Any, **fields: Any) -> Self:
        # Only here can we see which arguments were named, and explain an unknown one before Python refuses it.
        for name, value in fields.items():
            if name in SHORTHANDS:
                raise UnknownArgumentError(
                    f"{name} is a shorthand, and no field. Write Scenario(...).replace({name}={value!r})"
                )
        if cls is Scenario:  # a subclass may take other arguments
            check_keywords("scenario field", fields, cls.__dataclass_fields__)
        if len(fields) < len(cls.__dataclass_fields__):  # `dataclasses.replace` names them all
            _refuse_named_csi_error(fields, fields.get("csi_model"))
        return super().__new__(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled scenario. One that was pickled before a field existed gets its default."""
        defaults = {name: _default(name) for name in field_names(Scenario)}
        vars(self).update(defaults | state)

    def __post_init__(self) -> None:
        self._set("n_antennas", checked_count("n_antennas", self.n_antennas, high=MAX_ANTENNAS))
        self._set("n_elements", checked_count("n_elements", self.n_elements, high=MAX_ELEMENTS))
        for name, limits in _RANGES.items():
            self._set(name, checked_number(name, getattr(self, name), *limits))
        self._check_csi_model()
        check_names("layout", [self.layout], ("random", "grid"))
        self._check_users()
        self._check_capacity()
        self._check_multipath()
        self._check_variant()

    def _set(self, name: str, value: object) -> None:
        """Store the checked form of a field, although the scenario is frozen."""
        object.__setattr__(self, name, value)

    def _is_default(self, name: str) -> bool:
        return getattr(self, name) == _default(name)

    def _check_csi_model(self) -> None:
        check_names("csi_model", [self.csi_model], CSI_MODELS)
        self._set("csi_error", checked_number("csi_error", self.csi_error))
        if not 0 <= self.csi_error < 1:
            raise InputError(f"csi_error must be in [0, 1), got {self.csi_error}")
        nmse_db = None
        if not is_unset(self.csi_nmse_db):
            nmse_db = checked_number("csi_nmse_db", self.csi_nmse_db)
        self._set("csi_nmse_db", nmse_db)

        for size_field in CSI_MODELS.values():
            if size_field != CSI_MODELS[self.csi_model] and not self._is_default(size_field):
                raise _wrong_size_error(size_field, self.csi_model)
        has_valid_nmse = nmse_db is not None and -200 <= nmse_db < 0
        if self.csi_model != "outer-product" and not has_valid_nmse:
            raise InputError(f"csi_model={self.csi_model!r} needs csi_nmse_db, from -200 to below 0, got {nmse_db}")

    def _check_variant(self) -> None:
        check_names("objective", [self.objective], OBJECTIVES)
        if self.access == "noma":
            raise InputError("NOMA is an option of a method, not of the scenario. Use joint/access=noma")
        check_names("access", [self.access], ACCESS_SCHEMES)
        check_names("surface", [self.surface], SURFACES)

        bits = None
        if not is_unset(self.phase_bits):
            bits = checked_count("phase_bits", self.phase_bits, 1, MAX_PHASE_BITS)
        self._set("phase_bits", bits)
        gain_db = None
        if not is_unset(self.direct_gain_db):
            gain_db = checked_number("direct_gain_db", self.direct_gain_db, *DECIBEL)
        self._set("direct_gain_db", gain_db)

        if bits == 1 and self.surface == "coupled-phases":
            raise InputError("phase_bits=1 cannot give the surface 'coupled-phases', whose phases differ by ±π/2")
        if self.objective == "max-min" and _has_weights(self):
            raise InputError("the objective 'max-min' has no weights. Leave them at 1, or use 'sum-rate'")

    def _check_multipath(self) -> None:
        check_names("channel_model", [self.channel_model], ("paper", "multipath"))
        for name in ("inbound_paths", "outbound_paths"):
            self._set(name, checked_count(name, getattr(self, name), 0, MAX_PATHS - 1))
        changed = [name for name in MULTIPATH_FIELDS if not self._is_default(name)]
        if changed and self.channel_model == "paper":
            shorthand = " or n_paths" if changed[0].endswith("_paths") else ""
            raise InputError(
                f"the paper's channel model has no {changed[0]}{shorthand}. Set channel_model to 'multipath', or "
                "start from the scenario 'multipath' or 'mobile'"
            )

    def _check_users(self) -> None:
        if isinstance(self.users, str | Mapping) or not isinstance(self.users, Iterable):
            raise InputError(f"users must be a list of users, got {self.users!r}")
        users = tuple(self.users)
        if not 1 <= len(users) <= MAX_USERS:
            raise InputError(f"users must hold between 1 and {MAX_USERS} users, got {len(users)}")
        self._set("users", tuple(as_user(index, user) for index, user in enumerate(users)))

    def _check_capacity(self) -> None:
        """Refuse more elements than any layout can hold."""
        if self.min_spacing_wavelengths < 1e-9:
            return
        side = self.region_wavelengths / self.min_spacing_wavelengths  # in spacings
        bound = 2 / math.sqrt(3) * side**2 + 2 * side + 1  # Oler's packing bound
        capacity = math.floor(bound + 1e-9)
        if self.n_elements > capacity:
            raise InputError(
                f"n_elements={self.n_elements} cannot fit: with region_wavelengths={self.region_wavelengths:g} and "
                f"min_spacing_wavelengths={self.min_spacing_wavelengths:g} no layout holds more than {capacity}"
            )

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Scenario":
        """Read a scenario. Fields that it omits keep their defaults.

        Args:
            path: A TOML or JSON file, or the name of an example, such as "multipath".
        """
        from mestars_env.files.scenario_fields import read_fields

        fields = read_fields(path)
        try:
            return cls().replace(**fields)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def replace(self, /, **changes: Any) -> "Scenario":
        """Make a copy with some fields changed.

        Args:
            **changes: Any fields, and three shorthands: `n_users` places that many users, `n_paths` sets the paths of
                both hops, and `weights` lists each user's weight. A new `csi_model` drops a size that it lacks.
                A name such as "users[0].distance_m" changes one user's field.
        """
        single_user_changes = _pop_single_user_changes(changes)
        check_names("scenario field", changes, setting_names())
        self._reset_unused_csi_size(changes)

        # Each step below rewrites `changes`, until it holds only fields.
        if "n_users" in changes:
            self._expand_n_users(changes)
        if "n_paths" in changes:
            _expand_n_paths(changes)
        if "weights" in changes:
            changes["users"] = _weighted(self._users_after(changes), changes.pop("weights"))
        for index, field, value in single_user_changes:
            changes["users"] = with_field(self._users_after(changes), index, field, value)
        return dataclasses.replace(self, **changes)

    def _reset_unused_csi_size(self, changes: dict[str, Any]) -> None:
        """If the `changes` choose a CSI model whose size is another field, let them reset the present size."""
        new_model = changes.get("csi_model", self.csi_model)
        check_names("csi_model", [new_model], CSI_MODELS)
        _refuse_named_csi_error(changes, new_model)
        size_field = CSI_MODELS[self.csi_model]
        if size_field != CSI_MODELS[new_model]:
            changes.setdefault(size_field, _default(size_field))

    def _expand_n_users(self, changes: dict[str, Any]) -> None:
        """Replace `n_users` in the `changes` by that many users, unless this would discard users that were listed."""
        count = checked_count("n_users", changes.pop("n_users"), high=MAX_USERS)
        users = dataclasses.replace(self, users=changes.get("users", self.users)).users
        if count != len(users):
            are_listed = "users" in changes or list(users) != placed_users(len(users))
            if are_listed:
                raise InputError(f"n_users={count} would discard the scenario's own {len(users)} users. Edit that list")
            users = placed_users(count)
        changes["users"] = users

    def _users_after(self, changes: Mapping[str, Any]) -> Sequence[User]:
        """Return the users that the `changes` leave, as checked `User` objects."""
        return Scenario(users=changes.get("users", self.users)).users

    def to_dict(self) -> dict[str, Any]:
        """Plain values, such that `Scenario(**scenario.to_dict()) == scenario`.

        Fields that go beyond the paper are left out unless they are in use, which keeps the digests of instances.
        """
        unused = [name for name in _VARIANT_FIELDS if self._is_default(name)]
        if self.channel_model == "paper":
            unused += MULTIPATH_FIELDS
        if self.csi_model != "outer-product":
            unused.append("csi_error")
        fields = {name: value for name, value in vars(self).items() if name not in unused}
        fields["users"] = [user_fields(user) for user in self.users]
        return fields

    @property
    def n_users(self) -> int:
        """K, the number of users."""
        return len(self.users)

    @property
    def wavelength_m(self) -> float:
        """With c = 3e8 m/s, as in the paper. It converts positions in metres, and speeds to Doppler shifts."""
        return 0.3 / self.carrier_ghz

    @property
    def max_power_w(self) -> float:
        """The total transmit power in watts."""
        return float(10 ** (self.max_power_dbm / 10 - 3))

    @property
    def noise_w(self) -> np.ndarray:
        """(K,) noise power at each user, in watts."""
        dbm = np.array([_own_or(user.noise_dbm, self.noise_dbm) for user in self.users])
        return 10 ** (dbm / 10 - 3)

    @property
    def rate_floors(self) -> np.ndarray:
        """(K,) minimum rate of each user, in bit/s/Hz."""
        return np.array([_own_or(user.min_rate, self.min_rate) for user in self.users])

    @property
    def weights(self) -> np.ndarray:
        """(K,) weight of each user's rate."""
        return np.array([user.weight for user in self.users])


def _default(name: str) -> Any:
    return getattr(Scenario, name)


def _own_or(users_value: float | None, scenarios_value: float | None) -> float | None:
    """Return a user's own value of a field, or the scenario's if it has none."""
    return scenarios_value if users_value is None else users_value


def _pop_single_user_changes(changes: dict[str, Any]) -> list[tuple[int, str, Any]]:
    """Take names such as "users[0].distance_m" out of the `changes`. Return the index, field and value of each."""
    popped = []
    for name in list(changes):
        target = one_users_field(name)
        if target is not None:
            index, field = target
            popped.append((index, field, changes.pop(name)))
    return popped


def _expand_n_paths(changes: dict[str, Any]) -> None:
    """Replace `n_paths` in the `changes` by the number of paths on each hop."""
    count = changes.pop("n_paths")
    for name in ("inbound_paths", "outbound_paths"):
        if name in changes:
            raise InputError(f"n_paths sets both hops, so it cannot be given with {name}")
        changes[name] = count


def _weighted(users: Sequence[User], weights: Any) -> list[User]:
    """Return the users with these weights."""
    is_flat_list = isinstance(weights, list | tuple | np.ndarray) and np.array(weights, object).ndim == 1
    if not is_flat_list:
        raise InputError(f"weights must be a list such as [2, 1], got {weights!r}")
    if len(weights) != len(users):
        raise InputError(f"weights must have one entry for each of the {len(users)} users, got {len(weights)}")
    return [dataclasses.replace(user, weight=weight) for user, weight in zip(users, weights, strict=True)]


def _has_weights(scenario: Scenario) -> bool:
    return any(user.weight != 1 for user in scenario.users)


def draws_users(scenario: Scenario) -> bool:
    """Return whether a user has a range for a place, so that each instance has a scenario of its own."""
    for user in scenario.users:
        for coordinate in (user.distance_m, user.azimuth_deg, user.elevation_deg):
            if isinstance(coordinate, tuple):
                return True
    return False


def direct_gains_db(scenario: Scenario) -> list[float | None]:
    """Return the mean power of each user's direct link, or None for a user without one."""
    return [_own_or(user.direct_gain_db, scenario.direct_gain_db) for user in scenario.users]


def draws_direct(scenario: Scenario) -> bool:
    """Return whether any user has a random direct link."""
    return any(gain is not None for gain in direct_gains_db(scenario))


def is_variant(scenario: Scenario) -> bool:
    """Return whether the scenario uses any setting that goes beyond the paper's problem."""
    has_variant_field = not all(scenario._is_default(name) for name in _VARIANT_FIELDS)
    return has_variant_field or draws_direct(scenario) or draws_users(scenario) or _has_weights(scenario)


@functools.lru_cache(maxsize=64)
def on_matrices(scenario: Scenario) -> Scenario:
    """Return the scenario without the fields of a path list, which an instance of given matrices refuses."""
    defaults = {name: _default(name) for name in MULTIPATH_FIELDS}
    return scenario.replace(**defaults)


def setting_names() -> list[str]:
    """Return the names that `Scenario.replace` takes."""
    return [*field_names(Scenario), *SHORTHANDS]


def values_of(scenario: Scenario) -> dict[str, Any]:
    """Return each field by name. Each of the users' fields is a tuple with one entry for each user."""
    values = {name: value for name, value in vars(scenario).items() if name != "users"}
    for name in field_names(User):
        values[of_users(name)] = tuple(getattr(user, name) for user in scenario.users)
    return values


def differences(scenario: Scenario, other: Scenario) -> list[str]:
    """Return the names, as in `values_of`, of the fields in which the two scenarios differ."""
    other_values = values_of(other)
    return [name for name, value in values_of(scenario).items() if value != other_values[name]]
