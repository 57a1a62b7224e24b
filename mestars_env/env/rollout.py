"""Run a policy for one episode. Agents and controls all go through here, so they share one budget."""

import functools
import time
from collections.abc import Callable

import numpy as np

from mestars_env.env.single import MEStarsEnv
from mestars_env.evaluation import Result, evaluate
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario

Policy = Callable[[np.ndarray], np.ndarray]


@functools.cache
def _load_kernel() -> None:
    """Keeps compilation out of the measured time."""
    MEStarsEnv(Scenario(n_elements=1, n_antennas=1)).reset(seed=0)


def rollout(instance: Instance, policy: Policy, *, observe_gradient: bool = True) -> Result:
    """The design at the end of a default episode on `instance`. `policy` maps an observation to an action."""
    _load_kernel()
    started = time.perf_counter()
    env = MEStarsEnv(instance.scenario, observe_gradient=observe_gradient)
    observation, info = env.reset(options={"instance": instance})
    history, truncated = [info["sum_rate"]], False
    positions, path_length = instance.start_positions, 0.0
    while not truncated:
        observation, _, _, truncated, info = env.step(policy(observation))
        history.append(info["sum_rate"])
        path_length += float(np.linalg.norm(env.positions - positions, axis=1).mean())
        positions = env.positions
    design, seconds = env.design, time.perf_counter() - started
    return Result(design, evaluate(instance, design), history, seconds, diagnostics={"path_length": path_length})
