"""The ME-STARS system model, its exact evaluator and the Gymnasium environments."""

import os
import sys
from typing import TYPE_CHECKING, Any

import gymnasium

from mestars_env.design import Design, NomaDesign, TimeDivisionDesign
from mestars_env.errors import InputError
from mestars_env.estimation.estimate import Estimate, estimate
from mestars_env.estimation.pilots import Pilots
from mestars_env.host.moved import OldNames
from mestars_env.instance import Instance
from mestars_env.paths import Paths
from mestars_env.problem.base import Problem
from mestars_env.problem.system_model import SystemModel
from mestars_env.scenario import Scenario
from mestars_env.scoring.evaluation import Evaluation, Result, evaluate
from mestars_env.scoring.simulate import simulate
from mestars_env.scoring.simulation import Simulation
from mestars_env.tasks.specs import (  # noqa: F401
    BLIND_ID,
    COMPACT_ID,
    ENV_ID,
    FULL_CONTROL_ID,
    MOBILE_ID,
    MULTIPATH_ID,
    MULTISTREAM_ID,
    TASK_SPECS,
)
from mestars_env.users import User

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

__version__ = "0.3.0"
__all__ = [
    "Design",
    "Estimate",
    "Evaluation",
    "InputError",
    "Instance",
    "NomaDesign",
    "Paths",
    "Pilots",
    "Problem",
    "Result",
    "Scenario",
    "Simulation",
    "SystemModel",
    "TimeDivisionDesign",
    "User",
    "estimate",
    "evaluate",
    "parallel_env",
    "simulate",
]

# The environments whose action is one move per element.
ENV_IDS = tuple(task_spec.id for task_spec in TASK_SPECS.values() if task_spec.tracked)


def _register_environments() -> None:
    for env_id in TASK_SPECS:
        gymnasium.register(
            env_id,
            entry_point="mestars_env.env.single:MEStarsEnv",
            vector_entry_point="mestars_env.env.vector:MEStarsVectorEnv",
            kwargs={} if env_id == ENV_ID else {"env": env_id},
        )


sys.meta_path.append(OldNames())  # so that modules which have moved can be imported by their old names
_register_environments()


def parallel_env(
    env: str = MOBILE_ID, scenario: Scenario | str | os.PathLike[str] | None = None, reward: str = "own", **options: Any
) -> "ParallelEnv":
    """Make a PettingZoo `ParallelEnv` in which each element is an agent. It needs the extra `pettingzoo`.

    Agent `element_n` sees its own block of the observation and the global one. Its action is its own (dx, dy), of
    shape (2,) and in [-1, 1]. `state()` is the whole observation.

    Args:
        env: The id of any environment but that with full control.
        scenario: A `Scenario`, or the name of a file or an example. By default, the environment's own.
        reward: "own" pays each element its own credit, and "team" pays all of them the environment's reward.
        **options: Other arguments of `gym.make`.

    Example:
        >>> import mestars_env
        >>> env = mestars_env.parallel_env("MEStarsRSMA-v0", n_elements=2)
        >>> observations, infos = env.reset(seed=0)
        >>> {name: view.shape for name, view in observations.items()}
        {'element_0': (35,), 'element_1': (35,)}
    """
    try:
        import pettingzoo  # noqa: F401
    except ImportError:
        raise InputError('parallel_env needs PettingZoo: install the extra, pip install ".[pettingzoo]"') from None
    from mestars_env.env.parallel import MEStarsParallelEnv

    return MEStarsParallelEnv(env, scenario, reward, **options)
