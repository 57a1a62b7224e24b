"""Inferring from a model's last observations whether its wrappers normalised or stacked them.

SB3 does not save a model's wrappers. It does save the model's spaces, and two batches of observations:

- `_last_obs` is the policy's last input, after all wrappers.
- `_last_original_obs` went into `VecNormalize`, though not necessarily in the same step. An on-policy algorithm has it
  only behind `VecNormalize`. An off-policy algorithm fills it without `VecNormalize` too.

Each is an array with one observation for each copy of the environment, or a dict of such arrays.
"""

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
    """The traces that training left in a model's `attributes`, which are those of its file or of the live object.

    In the methods, `source` names the model in messages, and `wrapped` says whether the user gave wrappers as `wrap=`.
    """

    def __init__(self, attributes: Mapping[str, Any]) -> None:
        self._input_space = attributes["observation_space"]
        self._last_inputs = attributes.get("_last_obs")
        self._last_originals = attributes.get("_last_original_obs")

        # The same as (copies, size) arrays. They are None if the observations are missing, or are dicts.
        self._input_rows = _as_rows(self._last_inputs)
        self._original_rows = _as_rows(self._last_originals)

        is_off_policy = "replay_buffer_class" in attributes
        self._surely_had_vecnormalize = self._last_originals is not None and not is_off_policy

        action_space = attributes.get("action_space", self._input_space)
        self._is_compact = label_of(self._input_space, action_space).env == COMPACT_ID

    def inputs_were_normalised(self) -> bool | None:
        """Return whether the policy's inputs look normalised, or None if nothing shows it.

        They do if no entry has kept its original value. An observation that has no constant entry can look the same
        without being normalised, and a user's own observation may be one.
        """
        inputs = self._last_inputs
        originals = self._last_originals
        if inputs is None:
            return None
        if originals is None:
            return False
        if self._is_compact and _time_left_counts_down(self._input_rows, self._original_rows):
            return False
        if isinstance(inputs, dict):
            return any(_every_entry_differs(inputs[key], originals[key]) for key in inputs)
        return _every_entry_differs(inputs, originals)

    def needs_statistics(self, source: object, wrapped: bool) -> bool:
        """Return whether a model that came without `VecNormalize` statistics needs them. In doubt, warn instead."""
        normalised = self.inputs_were_normalised()
        if normalised is None:
            return self._surely_had_vecnormalize
        if normalised and wrapped and not self._surely_had_vecnormalize:
            # The user's own observation may only look normalised.
            warnings.warn(f"if {source} was trained behind VecNormalize, give its statistics", stacklevel=2)
            return False
        return normalised

    def unnormalised_observations(self) -> np.ndarray | None:
        """Return the last observations before any normalising, as (copies, size), or None if there are none."""
        if self._original_rows is None or self.inputs_were_normalised() is False:
            return self._input_rows
        return self._original_rows

    def preprocessing_steps(
        self, frame_space: Space, statistics: VecNormalize | None, source: object, wrapped: bool
    ) -> list[Step]:
        """Return the steps that lead from one observation in `frame_space` to the policy's input."""
        if statistics is not None:
            self._check_norm_obs(statistics, source, wrapped)
        elif self.needs_statistics(source, wrapped):
            raise InputError(
                f"{source} was trained on normalised observations. Save the VecNormalize statistics beside it "
                "as vecnormalize.pkl, or name their file with --vecnormalize (vecnormalize=)"
            )

        frame_size = flatdim(frame_space)
        stacking = self._stacking_steps(frame_size, source)
        if statistics is None or not statistics.norm_obs:
            return stacking

        self._check_statistics_size(statistics, frame_size, source)
        normalisation = normalisation_of(statistics)
        normalises_single_frames = flatdim(statistics.observation_space) == frame_size
        if normalises_single_frames:
            return [normalisation, *stacking]
        return [*stacking, normalisation]

    def _check_norm_obs(self, statistics: VecNormalize, source: object, wrapped: bool) -> None:
        """Raise `InputError` if the statistics and the last observations disagree on whether to normalise."""
        normalised = self.inputs_were_normalised()
        if normalised is None:
            return
        if normalised and wrapped:  # the user's own observation may only look normalised, so the statistics decide
            return
        if normalised != statistics.norm_obs:
            state = "normalised" if normalised else "not normalised"
            raise InputError(
                f"the statistics are another model's: they have norm_obs={statistics.norm_obs}, but {source} was "
                f"trained on observations that were {state}"
            )

    def _check_statistics_size(self, statistics: VecNormalize, frame_size: int, source: object) -> None:
        """Raise `InputError` unless the statistics are of one frame, or of the whole stack of frames."""
        statistics_size = flatdim(statistics.observation_space)
        fits_frame_or_stack = statistics_size in (frame_size, flatdim(self._input_space))
        has_same_type = type(statistics.observation_space) is type(self._input_space)
        fits_originals = self._original_rows is None or self._original_rows.shape[1] == statistics_size
        if not (fits_frame_or_stack and has_same_type and fits_originals):
            raise InputError(f"the normalisation statistics for {source} are not a VecNormalize of its observations")

    def _stacking_steps(self, frame_size: int, source: object) -> list[Step]:
        """Return a list with the model's frame stack, or an empty list if it sees one frame at a time."""
        if not isinstance(self._input_space, Box):
            return []
        depth = flatdim(self._input_space) // frame_size
        if depth <= 1:
            return []

        for rows in (self._original_rows, self._input_rows):
            if rows is None or rows.shape[1] <= frame_size:
                continue
            # The padding shows only in a copy whose episode has just begun.
            oldest_frames = rows[:, :frame_size]
            second_frames = rows[:, frame_size : 2 * frame_size]
            oldest_is_zero = ~oldest_frames.any(axis=1)
            if oldest_is_zero.any():
                return [FrameStack(depth, "zero")]
            oldest_is_repeated = (oldest_frames == second_frames).all(axis=1)
            if oldest_is_repeated.any():
                return [FrameStack(depth, "reset")]

        # VecFrameStack joins the frames into one row, whereas FrameStackObservation gives them an axis of their own.
        if len(self._input_space.shape) == 1:
            stack = FrameStack(depth, "zero")
            assumption = "zeros, as in VecFrameStack"
        else:
            stack = FrameStack(depth, "reset")
            assumption = "copies of the first, as FrameStackObservation's default"
        warnings.warn(
            f"{source} stacks {depth} observations, and does not show how it fills the first stack. "
            f"Assuming {assumption}",
            stacklevel=2,
        )
        return [stack]


def _every_entry_differs(inputs: Any, originals: Any) -> bool:
    """Return whether no entry of the policy's `inputs` has the value that it has in any copy's `originals`.

    Entries that describe the scenario are the same in every step, so they differ only if they were normalised.
    Entries that are zero or clipped can survive normalising, and so do not count.
    """
    input_rows = inputs.reshape(len(inputs), -1)
    original_rows = originals.reshape(len(originals), -1)
    original_size = original_rows.shape[1]
    newest_frames = input_rows[:, -original_size:]  # frames may have been stacked after they were normalised
    is_informative = (newest_frames != 0) & (np.abs(newest_frames) != BOUND)
    is_unchanged = newest_frames == original_rows[:, None]  # (copies, copies, size)
    return not (is_informative & is_unchanged).any()


def _time_left_counts_down(input_rows: np.ndarray | None, original_rows: np.ndarray | None) -> bool:
    """Return whether, in every copy, the time left in the input is one step on from that in the original.

    That shows a compact observation to be unnormalised, although it has no constant entry. Its last entry is the share
    of the episode that is left.
    """
    if input_rows is None or original_rows is None:
        return False
    times_before = original_rows[:, -1].tolist()
    times_after = input_rows[:, -1].tolist()
    return all(_is_one_step_on(before, after) for before, after in zip(times_before, times_after, strict=True))


def _is_one_step_on(time_left_before: float, time_left_after: float) -> bool:
    """Return whether one step of an episode, of any length, can lead from the first time left to the second."""
    if time_left_after == 1:  # a new episode has begun
        return True
    step_duration = time_left_before - time_left_after
    if not step_duration > 0:
        return False
    steps_left = time_left_after / step_duration
    episode_steps = 1 / step_duration
    counts = np.array([steps_left, episode_steps])
    are_whole_numbers = np.allclose(counts, counts.round(), rtol=1e-4)
    return steps_left > 0.5 and are_whole_numbers


def _as_rows(observations: object) -> np.ndarray | None:
    """Return an array of observations as (copies, size), and None for anything else."""
    if not isinstance(observations, np.ndarray):
        return None
    return observations.reshape(len(observations), -1)
