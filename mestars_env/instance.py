"""One problem to solve: a scenario, its channel and a start layout."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mestars_env.errors import InputError, check_names, checked_array, checked_count, checked_number
from mestars_env.layout import geometry_violations, start_layout
from mestars_env.paths import Paths
from mestars_env.propagation import draw_direct, draw_direct_doppler, draw_gaussians, draw_paths, draw_users
from mestars_env.scenario import Scenario, draws_direct, draws_users, is_variant
from mestars_env.users import moved_to, places_of

if TYPE_CHECKING:
    from mestars_env.settings.placeholder_geometry import GivenScenario

Split = Literal["test", "validation", "train"]
SPLITS = ("test", "validation", "train")
# Each random part of an instance has a stream of its own. These numbers key the streams, so they must not change.
_NLOS = 0
_LAYOUT = 1
_PATHS = 2
_USERS = 3
_DIRECT = 4
_DIRECT_DOPPLER = 5


class Matrices(NamedTuple):
    """Both hops as given matrices. They are bound to the elements' indices, so moving changes nothing."""

    bs_to_surface: np.ndarray  # H, (N_S, N_B)
    surface_to_users: np.ndarray  # h, (K, N_S)


@dataclass(frozen=True, eq=False)
class Instance:
    """One problem to solve: a scenario, one draw of its channel, and the layout at which the elements start.

    You will usually make one with `draw`, `from_paths` or `from_channels`. It has exactly one of `nlos`, `paths` and
    `matrices`, and the other two are None.

    Args:
        scenario: The system. Its users must stand at fixed places.
        nlos: (N_S, N_B) complex with unit variance: Z, the scattered part of the paper's channel.
        start_positions: (N_S, 2) in wavelengths, from the region's centre.
        paths: The channel as a path list.
        direct: (K, N_B) complex rows from the base station straight to the users, with the path loss in them, or None.
        matrices: Both hops as given to `from_channels`.
        direct_doppler_hz: (K,) on a path list, the Doppler shift f of each direct row, which is multiplied by
            exp(j2π f t) at time t. With None, the rows do not change.

    Example:
        >>> from mestars_env import Instance, Scenario
        >>> instance = Instance.draw(Scenario(), seed=0)
        >>> instance.nlos.shape, instance.start_positions.shape
        ((16, 8), (16, 2))
        >>> instance == Instance.draw(Scenario(), seed=0, split="train")
        False
    """

    scenario: Scenario
    nlos: np.ndarray | None
    start_positions: np.ndarray
    paths: Paths | None = None
    direct: np.ndarray | None = None
    matrices: Matrices | None = None
    direct_doppler_hz: np.ndarray | None = None

    def __post_init__(self) -> None:
        if draws_users(_checked_scenario(self.scenario)):
            raise InputError(
                "an instance's users stand at fixed places, but this scenario gives ranges. Give numbers, or use "
                "Instance.draw, which draws the places and the channel together"
            )
        if self.matrices is not None:
            self._check_matrices(self.matrices)
        elif self.paths is not None:
            self._check_paths(self.paths)
        else:
            self._check_nlos()
        self._check_direct()
        self._check_direct_doppler()
        self._check_start_positions()

    def _freeze(self, name: str, dtype: type, shape: tuple[int, ...]) -> None:
        """Replace a field by a checked, read-only array."""
        array = checked_array(name, getattr(self, name), dtype, shape)
        object.__setattr__(self, name, array)

    def _check_nlos(self) -> None:
        scenario = self.scenario
        if self.nlos is None or scenario.channel_model == "multipath":
            raise InputError(
                "a multipath instance has paths, not nlos. Use Instance.from_paths(scenario, paths, start_positions)"
            )
        self._freeze("nlos", complex, (scenario.n_elements, scenario.n_antennas))

    def _check_direct(self) -> None:
        scenario = self.scenario
        if self.direct is not None:
            self._freeze("direct", complex, (scenario.n_users, scenario.n_antennas))
        elif draws_direct(scenario):
            raise InputError("the scenario has direct_gain_db, but direct is None. Give its rows, or use Instance.draw")

    def _check_direct_doppler(self) -> None:
        if self.direct_doppler_hz is None:
            return
        if self.direct is None or self.paths is None:
            raise InputError("direct_doppler_hz needs direct rows and a path list. Leave it out")
        self._freeze("direct_doppler_hz", float, (self.scenario.n_users,))

    def _check_start_positions(self) -> None:
        self._freeze("start_positions", float, (self.scenario.n_elements, 2))
        faults = geometry_violations(self.scenario, self.start_positions)
        if faults:
            raise InputError(f"start_positions break the constraint on {'; and on '.join(faults)}")

    def _check_matrices(self, matrices: Matrices) -> None:
        scenario = self.scenario
        if self.nlos is not None or self.paths is not None:
            raise InputError("an instance with matrices has neither nlos nor paths")
        if scenario.channel_model == "multipath":
            raise InputError("given matrices have no paths, so the scenario's channel_model must be 'paper'")
        # By index, since a plain pair will do too.
        inbound = checked_array("bs_to_surface", matrices[0], complex, (scenario.n_elements, scenario.n_antennas))
        outbound = checked_array("surface_to_users", matrices[1], complex, (scenario.n_users, scenario.n_elements))
        object.__setattr__(self, "matrices", Matrices(inbound, outbound))

    def _check_paths(self, paths: object) -> None:
        if not isinstance(paths, Paths):
            raise InputError(f"paths must be a Paths, got {type(paths).__name__}")
        if self.nlos is not None:
            raise InputError("an instance has either nlos or paths, not both")
        users = len(paths.outbound_gains)
        if users != self.scenario.n_users:
            raise InputError(f"the paths reach {users} users, but the scenario has {self.scenario.n_users}")

    @classmethod
    def draw(cls, scenario: Scenario, seed: int = 0, *, index: int = 0, split: Split = "test") -> "Instance":
        """Draw a random instance, which is the same on every machine.

        Entry (n, b) of Z, and each path, does not depend on the scenario, so instances of different sizes with the
        same seed and index share their draws.

        Args:
            scenario: The system. Where users have ranges, the instance's scenario holds the places that were drawn.
            seed: It chooses a stream of instances.
            index: The place in that stream. Channel i of a benchmark has index i.
            split: "test", "validation" or "train". The three never share a stream.
        """
        scenario = with_users_drawn(_checked_scenario(scenario), seed, index, split)
        layout = draw_layout(scenario, seed, index, split)
        direct = drawn_direct(scenario, seed, index, split)
        if scenario.channel_model == "multipath":
            paths = draw_paths(scenario, _stream(seed, index, split, _PATHS))
            doppler = None if direct is None else drawn_direct_doppler(scenario, seed, index, split)
            return cls(scenario, None, layout, paths=paths, direct=direct, direct_doppler_hz=doppler)
        nlos_bits = _stream(seed, index, split, _NLOS)
        nlos = draw_gaussians(nlos_bits, scenario.n_elements, scenario.n_antennas)
        return cls(scenario, nlos, layout, direct=direct)

    @classmethod
    def from_paths(
        cls,
        scenario: Scenario,
        paths: Paths,
        start_positions: np.ndarray | None = None,
        direct: np.ndarray | None = None,
        direct_doppler_hz: np.ndarray | None = None,
    ) -> "Instance":
        """Make an instance from a path list of your own.

        Args:
            scenario: It gives the sides, sizes, power, noise, floors and δ.
            paths: The plane waves of both hops.
            start_positions: (N_S, 2) in wavelengths. By default, the layout of seed 0.
            direct: (K, N_B) complex rows of a direct link, or None.
            direct_doppler_hz: (K,) the Doppler shift of each direct row, or None.
        """
        if paths is None:
            raise InputError("paths must be a Paths, got None")
        if start_positions is None:
            start_positions = _default_layout(scenario)
        return cls(scenario, None, start_positions, paths=paths, direct=direct, direct_doppler_hz=direct_doppler_hz)

    @classmethod
    def from_channels(
        cls,
        scenario: "GivenScenario",
        bs_to_surface: ArrayLike,
        surface_to_users: ArrayLike,
        direct: np.ndarray | None = None,
    ) -> "Instance":
        """Make an instance from your own matrices, with all path loss in them: g_u = direct[u] + h_uᴴ Ξ_uᴴ H.

        They are bound to the elements' indices, so moving gains nothing.

        Args:
            scenario: It gives the sides, power, noise, floors, δ, objective and surface. Its region, distances, angles
                and path loss play no part. So a dict of its fields, or a file, need give only each user's side.
            bs_to_surface: H, (N_S, N_B) complex.
            surface_to_users: h, (K, N_S) complex.
            direct: (K, N_B) complex, or None.
        """
        from mestars_env.settings.placeholder_geometry import as_scenario, for_matrices

        users_scenario = _checked_scenario(as_scenario(scenario, for_matrices))
        with_placeholders = for_matrices(users_scenario, {})
        layout = _default_layout(with_placeholders)
        matrices = Matrices(bs_to_surface, surface_to_users)  # type: ignore[arg-type]
        return cls(with_placeholders, None, layout, direct=direct, matrices=matrices)

    def at(self, seconds: float) -> "Instance":
        """The instance `seconds` later. Only paths and direct rows with a Doppler shift change."""
        checked_number("seconds", seconds)
        if self.paths is None:
            return self
        direct = self.direct
        if direct is not None and self.direct_doppler_hz is not None:
            phase_shifts = np.exp(2j * np.pi * self.direct_doppler_hz * seconds)
            direct = direct * phase_shifts[:, None]
        return dataclasses.replace(self, paths=self.paths.at(seconds), direct=direct)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Instance) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def digest(self) -> str:
        """A fingerprint of the scenario, the channel and the start layout."""
        scenario_text = json.dumps(self.scenario.to_dict(), sort_keys=True)
        digest = hashlib.sha256(scenario_text.encode())
        for array in self._channel_arrays():
            digest.update(_portable_bytes(array, "<c16"))
        if self.paths is not None:
            digest.update(repr(self.paths.outbound_gains.shape).encode())
        digest.update(_portable_bytes(self.start_positions, "<f8"))
        return digest.hexdigest()[:16]

    def _channel_arrays(self) -> list[np.ndarray]:
        """Return all arrays of the channel. Stored digests depend on their order."""
        arrays = [self.nlos]
        if self.paths is not None:
            arrays += vars(self.paths).values()
        if self.matrices is not None:
            arrays += self.matrices
        arrays += [self.direct, self.direct_doppler_hz]
        return [array for array in arrays if array is not None]


def _portable_bytes(array: np.ndarray, dtype: str) -> bytes:
    """Return the array's bytes, such that equal values give equal bytes on every machine."""
    without_negative_zeros = np.asarray(array) + 0.0
    return without_negative_zeros.astype(dtype).tobytes()


def goes_beyond_paper(instance: Instance) -> bool:
    """Return whether the scenario or the channel has anything that the paper's problem lacks."""
    return is_variant(instance.scenario) or instance.direct is not None or instance.matrices is not None


def common_scenario(instances: Sequence[Instance], purpose: str) -> Scenario:
    """Return the one scenario that the instances share. `purpose` says in the error who needs it.

    Where the users' places differ between the instances, it has the ranges that they span.
    """
    scenarios = {instance.scenario for instance in instances}
    user_counts = {scenario.n_users for scenario in scenarios}
    if len(user_counts) == 1:
        places = np.array([places_of(scenario.users) for scenario in scenarios])
        spans = np.stack([places.min(axis=0), places.max(axis=0)], axis=-1)
        scenarios = {scenario.replace(users=moved_to(scenario.users, spans)) for scenario in scenarios}
    channel_kinds = {_kind_of_channel(instance) for instance in instances}
    if len(scenarios) != 1 or len(channel_kinds) != 1:
        raise InputError(f"{purpose} needs one or more instances, all with the same scenario and kind of channel")
    return scenarios.pop()


def _kind_of_channel(instance: Instance) -> tuple[bool, bool, bool]:
    """Return which parts the channel lacks, for comparing with another."""
    return instance.paths is None, instance.nlos is None, instance.direct is None


def _checked_scenario(scenario: object) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    return scenario


def with_users_drawn(scenario: Scenario, seed: int, index: int, split: Split) -> Scenario:
    """Return the scenario with this instance's places in place of the users' ranges."""
    if not draws_users(scenario):
        return scenario
    return draw_users(scenario, _stream(seed, index, split, _USERS))


def drawn_direct(scenario: Scenario, seed: int, index: int, split: Split) -> np.ndarray | None:
    """Return this instance's (K, N_B) direct rows, or None if the scenario has no direct link."""
    if not draws_direct(scenario):
        return None
    return draw_direct(scenario, _stream(seed, index, split, _DIRECT))


def drawn_direct_doppler(scenario: Scenario, seed: int, index: int, split: Split) -> np.ndarray | None:
    """Return the (K,) Doppler shifts of this instance's direct rows, or None if the users stand still."""
    if not scenario.user_speed_mps:
        return None
    return draw_direct_doppler(scenario, _stream(seed, index, split, _DIRECT_DOPPLER))


def draw_layout(scenario: Scenario, seed: int, index: int, split: Split) -> np.ndarray:
    """Return this instance's (N_S, 2) start layout."""
    return start_layout(scenario, _stream(seed, index, split, _LAYOUT))


def _default_layout(scenario: Scenario) -> np.ndarray:
    return draw_layout(scenario, seed=0, index=0, split="test")


def _stream(seed: int, index: int, split: Split, part: int) -> np.random.PCG64:
    """Return the random bits for one part of one instance."""
    check_names("split", [split], SPLITS)
    index = checked_count("index", index, low=0)
    # The seed is capped below SeedSequence's 128-bit pool, so it cannot spill into the key's words.
    seed = checked_count("seed", seed, 0, 2**64 - 1)
    key = (SPLITS.index(split), part, index)
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
