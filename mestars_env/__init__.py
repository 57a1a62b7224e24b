"""The ME-STARS system model, its exact evaluator and the Gymnasium environments."""

import os
from typing import TYPE_CHECKING, Any

import gymnasium

from mestars_env.design import Design, NomaDesign, TimeDivisionDesign
from mestars_env.env.kinds import BLIND_ID, ENV_ID, FULL_CONTROL_ID, KINDS, MOBILE_ID, MULTIPATH_ID  # noqa: F401
from mestars_env.errors import InputError
from mestars_env.evaluation import Evaluation, Result, evaluate
from mestars_env.instance import Instance
from mestars_env.paths import Paths
from mestars_env.problem.system_model import SystemModel
from mestars_env.scenario import Scenario
from mestars_env.users import User

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

__version__ = "0.3.0"
__all__ = [
    "Design",
    "Evaluation",
    "InputError",
    "Instance",
    "NomaDesign",
    "Paths",
    "Result",
    "Scenario",
    "SystemModel",
    "TimeDivisionDesign",
    "User",
    "evaluate",
    "parallel_env",
]

ENV_IDS = tuple(kind.id for kind in KINDS.values() if kind.tracked)  # those whose action is one move per element

for _id in KINDS:
    gymnasium.register(
        _id,
        entry_point="mestars_env.env.single:MEStarsEnv",
        vector_entry_point="mestars_env.env.vector:MEStarsVectorEnv",
        kwargs={} if _id == ENV_ID else {"env": _id},
    )


def parallel_env(
    env: str = MOBILE_ID, scenario: Scenario | str | os.PathLike[str] | None = None, reward: str = "own", **options: Any
) -> "ParallelEnv":
    """The environment `env` as a PettingZoo `ParallelEnv`, with an agent for each element."""
    try:
        import pettingzoo  # noqa: F401
    except ImportError:
        raise InputError('parallel_env needs PettingZoo: install the extra, pip install ".[pettingzoo]"') from None
    from mestars_env.env.parallel import MEStarsParallelEnv

    return MEStarsParallelEnv(env, scenario, reward, **options)
