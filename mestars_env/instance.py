"""One problem to solve: a scenario, its channel and a start layout."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mestars_env.errors import InputError, check_names, checked_array, checked_count, checked_number
from mestars_env.layout import geometry_faults, start_layout
from mestars_env.paths import Paths
from mestars_env.propagation import draw_gaussians, draw_paths
from mestars_env.scenario import Scenario

Split = Literal["test", "validation", "train"]
SPLITS = ("test", "validation", "train")
_NLOS, _LAYOUT, _PATHS = range(3)  # the independent parts of a channel's stream


@dataclass(frozen=True, eq=False)
class Instance:
    """The channel is either `nlos`, the paper's Z, (N_S, N_B) with unit variance, or `paths`. The other is None.

    `start_positions` is (N_S, 2), in wavelengths.
    """

    scenario: Scenario
    nlos: np.ndarray | None
    start_positions: np.ndarray
    paths: Paths | None = None

    def __post_init__(self) -> None:
        scenario = self.scenario
        if not isinstance(scenario, Scenario):
            raise InputError(f"scenario must be a Scenario, got {type(scenario).__name__}")
        if self.paths is not None:
            self._check_paths(self.paths)
        elif self.nlos is None or scenario.channel_model == "multipath":
            raise InputError(
                "a multipath instance has paths, not nlos. Use Instance.from_paths(scenario, paths, start_positions)"
            )
        else:
            nlos = checked_array("nlos", self.nlos, complex, (scenario.n_elements, scenario.n_antennas))
            object.__setattr__(self, "nlos", nlos)
        positions = checked_array("start_positions", self.start_positions, float, (scenario.n_elements, 2))
        if faults := geometry_faults(scenario, positions):
            raise InputError(f"start_positions break the constraint on {'; and on '.join(faults)}")
        object.__setattr__(self, "start_positions", positions)

    def _check_paths(self, paths: object) -> None:
        if not isinstance(paths, Paths):
            raise InputError(f"paths must be a Paths, got {type(paths).__name__}")
        if self.nlos is not None:
            raise InputError("an instance has either nlos or paths, not both")
        if (users := len(paths.outbound_gains)) != self.scenario.n_users:
            raise InputError(f"the paths reach {users} users, but the scenario has {self.scenario.n_users}")

    @classmethod
    def draw(cls, scenario: Scenario, seed: int = 0, *, index: int = 0, split: Split = "test") -> "Instance":
        """Channel `index` of the stream (`split`, `seed`), the same on every machine.

        The three splits never share a stream. Entry (n, b) of Z, and each path, does not depend on the
        scenario, so instances of different sizes with the same seed and index share their draws.
        """
        layout = draw_layout(scenario, seed, index, split)
        if scenario.channel_model == "multipath":
            return cls(scenario, None, layout, draw_paths(scenario, _stream(seed, index, split, _PATHS)))
        bits = _stream(seed, index, split, _NLOS)
        return cls(scenario, draw_gaussians(bits, scenario.n_elements, scenario.n_antennas), layout)

    @classmethod
    def from_paths(cls, scenario: Scenario, paths: Paths, start_positions: np.ndarray | None = None) -> "Instance":
        """The scenario gives sides, sizes, power, noise, floors and δ. The default layout is that of seed 0."""
        if paths is None:
            raise InputError("paths must be a Paths, got None")
        layout = draw_layout(scenario, 0, 0, "test") if start_positions is None else start_positions
        return cls(scenario, None, layout, paths)

    def at(self, seconds: float) -> "Instance":
        """The instance `seconds` later. Only paths with a Doppler shift change."""
        checked_number("seconds", seconds)
        return self if self.paths is None else dataclasses.replace(self, paths=self.paths.at(seconds))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Instance) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def digest(self) -> str:
        """A fingerprint of the scenario, the channel and the start layout."""
        digest = hashlib.sha256(json.dumps(self.scenario.to_dict(), sort_keys=True).encode())
        for array in [self.nlos] if self.paths is None else vars(self.paths).values():
            digest.update((np.asarray(array) + 0.0).astype("<c16").tobytes())
        if self.paths is not None:
            digest.update(repr(self.paths.outbound_gains.shape).encode())
        digest.update((self.start_positions + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()[:16]


def draw_layout(scenario: Scenario, seed: int, index: int, split: Split) -> np.ndarray:
    return start_layout(scenario, _stream(seed, index, split, _LAYOUT))


def _stream(seed: int, index: int, split: Split, part: int) -> np.random.PCG64:
    check_names("split", [split], SPLITS)
    # The seed is capped below SeedSequence's 128-bit pool, so it cannot spill into the key's words.
    key = (SPLITS.index(split), part, checked_count("index", index, low=0))
    return np.random.PCG64(np.random.SeedSequence(checked_count("seed", seed, 0, 2**64 - 1), spawn_key=key))
