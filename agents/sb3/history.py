"""SB3 does not save a model's wrappers. It saves its spaces and last observations, which show what they did."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space, flatdim
from stable_baselines3.common.vec_env import VecNormalize

from agents.sb3.preprocessing import FrameStack, Step, normalisation_of
from mestars_env import COMPACT_ID, InputError
from mestars_env.env.setup.labels import label_of
from mestars_env.tasks.features import BOUND


class History:
    """`seen` is the policy's last input. `raw` went into VecNormalize, not necessarily in the same step.

    Off-policy algorithms fill `raw` without VecNormalize too.
    """

    def __init__(self, attributes: Mapping[str, Any]) -> None:
        self._space = attributes["observation_space"]
        self._last = attributes.get("_last_obs"), attributes.get("_last_original_obs")
        self.seen, self.raw = map(_rows, self._last)
        self._had_vecnormalize = self._last[1] is not None and "replay_buffer_class" not in attributes
        self._compact = label_of(self._space, attributes.get("action_space", self._space)).env == COMPACT_ID

    def normalised(self) -> bool | None:
        """Whether the policy's inputs were normalised, or None if nothing shows it."""
        seen, raw = self._last
        if seen is None:
            return None
        if raw is None or (self._compact and _counts_down(self.seen, self.raw)):
            return False
        pairs = [(seen[key], raw[key]) for key in seen] if isinstance(seen, dict) else [(seen, raw)]
        return any(_differs_throughout(*map(_rows, pair)) for pair in pairs)

    def needs_statistics(self, source: object, wrapped: bool) -> bool:
        """For a model that came with none. A user's own observation may have no constant entry, which looks alike."""
        normalised = self.normalised()
        if normalised and wrapped and not self._had_vecnormalize:
            warnings.warn(f"if {source} was trained behind VecNormalize, give its statistics", stacklevel=2)
            return False
        return self._had_vecnormalize if normalised is None else normalised

    def unnormalised(self) -> np.ndarray | None:
        return self.seen if self.raw is None or self.normalised() is False else self.raw

    def steps(self, frame: Space, statistics: VecNormalize | None, source: object, wrapped: bool) -> list[Step]:
        """The steps from one observation in the space `frame` to the policy's input."""
        normalised = self.normalised()
        if statistics is None and self.needs_statistics(source, wrapped):
            raise InputError(
                f"{source} was trained on normalised observations. Save the VecNormalize statistics beside it "
                "as vecnormalize.pkl, or name their file with --vecnormalize (vecnormalize=)"
            )
        if wrapped and normalised:  # a user's observation may have no constant entry, so the statistics know better
            normalised = None
        if statistics is not None and normalised is not None and normalised != statistics.norm_obs:
            raise InputError(
                f"the statistics are another model's: they have norm_obs={statistics.norm_obs}, but {source} was "
                f"trained on observations that were {'' if normalised else 'not '}normalised"
            )
        size = flatdim(frame)
        stack = self._stack(size, source) if isinstance(self._space, Box) else []
        if statistics is None or not statistics.norm_obs:
            return stack
        covered = flatdim(statistics.observation_space)
        fits = covered in (size, flatdim(self._space)) and type(statistics.observation_space) is type(self._space)
        if not fits or (self.raw is not None and self.raw.shape[1] != covered):
            raise InputError(f"the normalisation statistics for {source} are not a VecNormalize of its observations")
        normalisation = normalisation_of(statistics)
        return [normalisation, *stack] if covered == size else [*stack, normalisation]

    def _stack(self, size: int, source: object) -> list[Step]:
        depth = flatdim(self._space) // size
        if depth <= 1:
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


def _differs_throughout(seen: Any, raw: Any) -> bool:
    """Entries that describe the scenario never change. Normalising alters each, unless it is zero or clipped."""
    newest = seen[:, -raw.shape[1] :]
    informative = (newest != 0) & (np.abs(newest) != BOUND)
    return not (informative & (newest == raw[:, None])).any()


def _counts_down(seen: np.ndarray | None, raw: np.ndarray | None) -> bool:
    """The compact observation has no constant entry. Unless normalised, its time left is one step on from `raw`'s."""
    if seen is None or raw is None:
        return False
    for now, before in zip(seen[:, -1].tolist(), raw[:, -1].tolist(), strict=True):
        step = before - now
        steps = np.divide([now, 1], step) if step > 0 else np.zeros(2)  # those left, and those of an episode
        if not (now == 1 or (steps[0] > 0.5 and np.allclose(steps, steps.round(), rtol=1e-4))):
            return False
    return True


def _rows(observations: object) -> np.ndarray | None:
    return observations.reshape(len(observations), -1) if isinstance(observations, np.ndarray) else None
