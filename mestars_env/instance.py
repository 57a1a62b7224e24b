"""One problem to solve: a scenario, its NLoS draw and a start layout."""

import hashlib
import json
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mestars_env.errors import InputError, check_names, checked_array, checked_count
from mestars_env.layout import geometry_faults, start_layout, uniform
from mestars_env.scenario import Scenario

Split = Literal["test", "validation", "train"]
SPLITS = ("test", "validation", "train")
_STREAM_STRIDE = 2**40


@dataclass(frozen=True, eq=False)
class Instance:
    """`nlos` is the paper's Z, (N_S, N_B) with unit variance. `start_positions` is (N_S, 2), in wavelengths."""

    scenario: Scenario
    nlos: np.ndarray
    start_positions: np.ndarray

    def __post_init__(self) -> None:
        scenario = self.scenario
        if not isinstance(scenario, Scenario):
            raise InputError(f"scenario must be a Scenario, got {type(scenario).__name__}")
        nlos = checked_array("nlos", self.nlos, complex, (scenario.n_elements, scenario.n_antennas))
        positions = checked_array("start_positions", self.start_positions, float, (scenario.n_elements, 2))
        if faults := geometry_faults(scenario, positions):
            raise InputError(f"start_positions break the constraint on {'; and on '.join(faults)}")
        object.__setattr__(self, "nlos", nlos)
        object.__setattr__(self, "start_positions", positions)

    @classmethod
    def draw(cls, scenario: Scenario, seed: int = 0, *, index: int = 0, split: Split = "test") -> "Instance":
        """Channel `index` of the stream (`split`, `seed`), the same on every machine.

        The three splits never share a stream. Entry (n, b) of Z does not depend on the scenario, so
        instances of different sizes with the same seed and index share their draws.
        """
        bits = _stream(seed, index, split, part=0)
        columns = []
        for _ in range(scenario.n_antennas):
            columns.append(uniform(bits, scenario.n_elements, 2))
            bits.advance(_STREAM_STRIDE - 2 * scenario.n_elements)
        radius, turn = np.array(columns).T
        nlos = np.sqrt(-np.log(radius)) * np.exp(2j * np.pi * turn)
        # Maths libraries differ in the last bit of log and exp; rounding hides that.
        return cls(scenario, np.round(nlos * 2**26) / 2**26, draw_layout(scenario, seed, index, split))

    @property
    def digest(self) -> str:
        """A fingerprint of the scenario, the draw and the start layout."""
        digest = hashlib.sha256(json.dumps(self.scenario.to_dict(), sort_keys=True).encode())
        digest.update((self.nlos + 0.0).astype("<c16").tobytes())
        digest.update((self.start_positions + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()[:16]


def draw_layout(scenario: Scenario, seed: int, index: int, split: Split) -> np.ndarray:
    return start_layout(scenario, _stream(seed, index, split, part=1))


def _stream(seed: int, index: int, split: Split, part: int) -> np.random.PCG64:
    check_names("split", [split], SPLITS)
    # The seed is capped below SeedSequence's 128-bit pool, so it cannot spill into the key's words.
    key = (SPLITS.index(split), part, checked_count("index", index, low=0))
    return np.random.PCG64(np.random.SeedSequence(checked_count("seed", seed, 0, 2**64 - 1), spawn_key=key))
