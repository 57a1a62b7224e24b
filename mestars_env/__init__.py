"""The ME-STARS system model, its exact evaluator and the `MEStarsRSMA-v0` environment."""

import gymnasium

from mestars_env.design import Design, TimeDivisionDesign
from mestars_env.errors import InputError
from mestars_env.evaluation import Evaluation, Result, evaluate
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario, User

__version__ = "0.1.0"
__all__ = [
    "Design",
    "Evaluation",
    "InputError",
    "Instance",
    "Result",
    "Scenario",
    "TimeDivisionDesign",
    "User",
    "evaluate",
]

ENV_ID = "MEStarsRSMA-v0"

gymnasium.register(
    ENV_ID,
    entry_point="mestars_env.env.single:MEStarsEnv",
    vector_entry_point="mestars_env.env.vector:MEStarsVectorEnv",
)
