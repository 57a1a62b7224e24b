"""SB3 does not save a model's wrappers. It saves its spaces and last observations, which show what they did."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from agents.sb3.preprocessing import FrameStack, Normalisation, Step
from agents.sb3.spaces import Interface
from mestars_env import InputError
from mestars_env.env.features import BOUND


class History:
    """`seen` is the policy's last input. `raw` went into VecNormalize, not necessarily in the same step.

    Off-policy algorithms fill `raw` without VecNormalize too.
    """

    def __init__(self, attributes: Mapping[str, Any]) -> None:
        self._space = attributes["observation_space"]
        self.seen, self.raw = (_rows(attributes.get(name)) for name in ("_last_obs", "_last_original_obs"))
        self.had_vecnormalize = self.raw is not None and "replay_buffer_class" not in attributes

    def normalised(self) -> bool | None:
        """Whether the policy's inputs were normalised, or None if nothing shows it."""
        if self.seen is None:
            return None
        if self.raw is None:
            return False
        # Entries that describe the scenario never change. Normalising alters each, unless it is zero or clipped.
        newest = self.seen[:, -self.raw.shape[1] :]
        informative = (newest != 0) & (np.abs(newest) != BOUND)
        return not (informative & (newest == self.raw[:, None])).any()

    def unnormalised(self) -> np.ndarray | None:
        return self.seen if self.raw is None or self.normalised() is False else self.raw

    def steps(self, interface: Interface, statistics: VecNormalize | None, source: object) -> list[Step]:
        """The steps from the bare environment's observation to the policy's input."""
        if not (np.all(self._space.high == BOUND) and np.all(self._space.low == -BOUND)):
            raise InputError(
                f"{source} was trained behind a wrapper that changes the observation. "
                "Enter it as a module:callable policy that applies the same change"
            )
        normalised = self.normalised()
        if statistics is None and (self.had_vecnormalize if normalised is None else normalised):
            raise InputError(
                f"{source} was trained on normalised observations. Save the VecNormalize statistics beside it "
                "as vecnormalize.pkl, or name their file with --vecnormalize"
            )
        if statistics is not None and normalised is not None and normalised != statistics.norm_obs:
            raise InputError(
                f"the statistics are another model's: they have norm_obs={statistics.norm_obs}, but {source} was "
                f"trained on observations that were {'' if normalised else 'not '}normalised"
            )
        stack = self._stack(interface.size, source)
        if statistics is None or not statistics.norm_obs:
            return stack
        shape = statistics.observation_space.shape
        covered = math.prod(shape or ())
        if shape not in (self._space.shape, (interface.size,)) or (
            self.raw is not None and self.raw.shape[1] != covered
        ):
            raise InputError(f"the normalisation statistics for {source} are not a VecNormalize of its observations")
        normalisation = Normalisation.of(statistics)
        return [normalisation, *stack] if covered == interface.size else [*stack, normalisation]

    def _stack(self, size: int, source: object) -> list[Step]:
        depth = math.prod(self._space.shape) // size
        if depth == 1:
            return []
        for rows in (self.raw, self.seen):
            if rows is not None and rows.shape[1] > size:
                oldest, second = rows[:, :size], rows[:, size : 2 * size]
                if not oldest.any(axis=1).all():
                    return [FrameStack(depth, "zero")]
                if (oldest == second).all(axis=1).any():
                    return [FrameStack(depth, "reset")]
        flat = len(self._space.shape) == 1
        warnings.warn(
            f"{source} stacks {depth} observations, and does not show how it fills the first stack. Assuming "
            + ("zeros, as in VecFrameStack" if flat else "copies of the first, as FrameStackObservation's default"),
            stacklevel=2,
        )
        return [FrameStack(depth, "zero" if flat else "reset")]


def _rows(observations: object) -> np.ndarray | None:
    return observations.reshape(len(observations), -1) if isinstance(observations, np.ndarray) else None
