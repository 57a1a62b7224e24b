"""Which environment an SB3 model was trained on. Nothing else about loading knows an observation's layout."""

import math
from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box, Space

from mestars_env import FULL_CONTROL_ID, InputError
from mestars_env.env.full_control.layout import lengths, sizes_with_actions_of
from mestars_env.env.setup.labels import label_of
from mestars_env.tasks.specs import TASK_SPECS


@dataclass(frozen=True)
class Interface:
    env: str
    n_elements: int | None  # None with full control, where the lengths count instead
    size: int  # of one observation, before any stacking
    observe_gradient: bool


def recognise(observations: Space, actions: Space, sample: np.ndarray | None, source: object) -> Interface:
    """What a model's spaces stand for. `sample` holds observations that it met, perhaps stacked, not normalised."""
    refusal = f"{source} was not trained on {', '.join(TASK_SPECS)}"
    label = label_of(actions, observations)
    problem = label.request.get("rules", {}).get("problem")
    added = problem["actions"] if problem and label.env == FULL_CONTROL_ID else 0
    if not (isinstance(actions, Box) and len(actions.shape) == 1 and (actions.shape[0] - added) % 2 == 0):
        raise InputError(f"{refusal}: its actions are {actions}")
    if not isinstance(observations, Box) or len(observations.shape) > 2:
        raise InputError(f"{refusal}: its observations are {observations}")
    elements, total = actions.shape[0] // 2, math.prod(observations.shape)
    stated = label.env  # without it, only the sizes can tell

    def fits(size: int) -> bool:
        return total % size == 0 and observations.shape[1:] in ((), (size,))

    sizes = {
        task_spec.features.size(elements): task_spec
        for task_spec in TASK_SPECS.values()
        if task_spec.tracked and stated in (None, task_spec.id)
    }
    fitting = list(filter(fits, sizes))
    if not fitting and stated in (None, FULL_CONTROL_ID):
        possible = [lengths(one)[0] for one in sizes_with_actions_of(actions.shape[0] - added)]
        fitting = list(filter(fits, possible))
        if fitting:
            return Interface(FULL_CONTROL_ID, None, max(fitting), observe_gradient=True)
    if not fitting:
        usual = f", where {elements} elements give {' or '.join(map(str, sizes))}" if sizes else ""
        raise InputError(
            f"{refusal}, or a wrapper changed its observations: they have {total} entries{usual}. "
            "Give such a wrapper to compare or BaselineCallback as wrap=. For a run of mestars train, give its folder"
        )
    size = max(fitting)
    task_spec = sizes[size]
    if sample is None or not task_spec.features.has_gradient:
        return Interface(task_spec.id, elements, size, observe_gradient=True)
    blocks = task_spec.features.split(sample.reshape(-1, size))[0]
    # Without scattering, the paper's gradient can be zero of itself.
    if "scatter_strength" in task_spec.features.scalars:
        pulled = blocks[..., task_spec.features.scalars.index("scatter_strength")].any()
    else:
        pulled = task_spec.on_paths or label.observe_gradient is False
    return Interface(
        task_spec.id, elements, size, bool(task_spec.features.pair(blocks, "gradient").any() or not pulled)
    )
