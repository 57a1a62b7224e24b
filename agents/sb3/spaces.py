"""Which environment an SB3 model was trained on. Nothing else about loading knows an observation's layout.

The label on the model's spaces names the environment. Without a label, only the sizes of the spaces can tell.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box, Space

from mestars_env import FULL_CONTROL_ID, InputError
from mestars_env.env.full_control.layout import lengths, sizes_with_actions_of
from mestars_env.env.setup.labels import Label, label_of
from mestars_env.tasks.specs import TASK_SPECS, TaskSpec


@dataclass(frozen=True)
class Interface:
    """The bare environment that a model's spaces belong to."""

    env: str
    n_elements: int | None  # None with full control, where the lengths of the observation and action count instead
    frame_size: int  # the entries of one observation, before any stacking
    observe_gradient: bool


def recognise(observation_space: Space, action_space: Space, sample: np.ndarray | None, source: object) -> Interface:
    """Return the environment that a model with these spaces was trained on, or raise `InputError`.

    `sample` holds observations that the model met, perhaps stacked, but not normalised. `source` names the model.
    """
    label = label_of(action_space, observation_space)
    problem_actions = _actions_added_by_problem(label)
    refusal = f"{source} was not trained on {', '.join(TASK_SPECS)}"

    # Apart from what a problem adds, every action consists of pairs: (dx, dy), or a real and an imaginary part.
    is_flat_box = isinstance(action_space, Box) and len(action_space.shape) == 1
    action_size = math.prod(action_space.shape or ())
    if not is_flat_box or (action_size - problem_actions) % 2 != 0:
        raise InputError(f"{refusal}: its actions are {action_space}")
    if not isinstance(observation_space, Box) or len(observation_space.shape) > 2:
        raise InputError(f"{refusal}: its observations are {observation_space}")

    # First try the environments whose action is one move for each element.
    n_elements = action_size // 2
    task_specs = _tracked_task_specs_by_frame_size(n_elements, label)
    frame_size = _largest_fitting_frame(task_specs.keys(), observation_space)
    if frame_size is not None:
        task_spec = task_specs[frame_size]
        observe_gradient = _observed_gradient(task_spec, frame_size, sample, label)
        return Interface(task_spec.id, n_elements, frame_size, observe_gradient)

    if label.env in (None, FULL_CONTROL_ID):
        frame_sizes = _full_control_frame_sizes(action_size - problem_actions)
        frame_size = _largest_fitting_frame(frame_sizes, observation_space)
        if frame_size is not None:
            return Interface(FULL_CONTROL_ID, None, frame_size, observe_gradient=True)

    sizes_found = f"they have {math.prod(observation_space.shape)} entries"
    if task_specs:
        usual_sizes = " or ".join(str(size) for size in task_specs)
        sizes_found += f", where {n_elements} elements give {usual_sizes}"
    raise InputError(
        f"{refusal}, or a wrapper changed its observations: {sizes_found}. "
        "Give such a wrapper to compare or BaselineCallback as wrap=. For a run of mestars train, give its folder"
    )


def _actions_added_by_problem(label: Label) -> int:
    """Return the number of entries that a user's problem adds to the action. It adds some only under full control."""
    rules = label.request.get("rules", {})
    problem = rules.get("problem")
    if problem and label.env == FULL_CONTROL_ID:
        return problem["actions"]
    return 0


def _tracked_task_specs_by_frame_size(n_elements: int, label: Label) -> dict[int, TaskSpec]:
    """Return the environments with a tracker that the label allows, keyed by the size of their observation."""
    task_specs = {}
    for task_spec in TASK_SPECS.values():
        if task_spec.tracked and label.env in (None, task_spec.id):
            frame_size = task_spec.features.size(n_elements)
            task_specs[frame_size] = task_spec
    return task_specs


def _full_control_frame_sizes(action_size: int) -> list[int]:
    """Return the observation's size for all numbers of elements, users and antennas that give this action size."""
    frame_sizes = []
    for sizes in sizes_with_actions_of(action_size):
        observation_size, _ = lengths(sizes)
        frame_sizes.append(observation_size)
    return frame_sizes


def _largest_fitting_frame(frame_sizes: Iterable[int], observation_space: Box) -> int | None:
    """Return the largest of the `frame_sizes` of which the space holds one frame or a stack, or None if none fits."""
    shape = observation_space.shape
    if len(shape) == 2:  # a stack with one frame in each row
        fitting = [size for size in frame_sizes if size == shape[1]]
    else:
        total_size = math.prod(shape)
        fitting = [size for size in frame_sizes if total_size % size == 0]
    return max(fitting, default=None)


def _observed_gradient(task_spec: TaskSpec, frame_size: int, sample: np.ndarray | None, label: Label) -> bool:
    """Return whether the model was trained with `observe_gradient`, which is assumed unless `sample` shows otherwise.

    Without that rule, the gradient's entries are zero.
    """
    features = task_spec.features
    if sample is None or not features.has_gradient:
        return True
    frames = sample.reshape(-1, frame_size)
    element_blocks, _ = features.split(frames)
    if features.pair(element_blocks, "gradient").any():
        return True

    # Without scattering, the gradient in the paper's model can be zero of itself. Then zeros prove nothing.
    if "scatter_strength" in features.scalars:
        scatter_strengths = element_blocks[..., features.scalars.index("scatter_strength")]
        gradient_was_hidden = scatter_strengths.any()
    else:
        gradient_was_hidden = task_spec.on_paths or label.observe_gradient is False
    return not gradient_was_hidden
