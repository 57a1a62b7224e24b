"""The steering agent: a small stock network that adjusts the log-det steering in each step.

To Stable-Baselines3, the steering is part of the environment. It sees a short summary of the channel, and its action is
the adjustments. The saved agent holds both parts, so it takes the bare environment's observations.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor, nn

from agents.stock_network import StockNetwork
from mestars_env import InputError, Scenario
from mestars_env.env.play.steering import ADJUSTMENTS, SUMMARY_SIZE, Steering, SteeringStep, steered_moves
from mestars_env.tasks.specs import task_spec_named


class SteeringNetwork(nn.Module):
    """Maps observations to moves. If its `actor` gives zeros, it is the control `log-det` with these `settings`."""

    def __init__(self, env: str, sizes: list[int], activation: str, settings: dict[str, float]) -> None:
        super().__init__()
        self.spec = {"kind": "steering", "env": env, "sizes": sizes, "activation": activation, "settings": settings}
        self.actor = StockNetwork(sizes, activation)
        self._features = task_spec_named(env).features
        self._settings = Steering(**settings)

    def forward(self, observations: Tensor) -> Tensor:
        blocks, overall = self._features.split(observations.numpy())
        moves = steered_moves(self._settings, self._features, blocks, overall, self._adjustments)
        return torch.from_numpy(moves).flatten(1)

    def _adjustments(self, summaries: np.ndarray) -> np.ndarray:
        adjustments = self.actor(torch.from_numpy(summaries))
        return adjustments.clamp(-1, 1).detach().numpy()


def steering_network(actor: StockNetwork, env: str) -> SteeringNetwork:
    """Return the network that moves the elements as `actor` did in a `SteeringVecEnv`."""
    activation = str(actor.spec["activation"])
    settings = dataclasses.asdict(Steering())
    with torch.random.fork_rng(devices=[]):  # initialising weights must not shift the training's random stream
        network = SteeringNetwork(env, actor.sizes, activation, settings)
    network.actor.load_state_dict(actor.state_dict())
    return network


def scenarios_of_groups(scenarios: Sequence[Scenario], n_envs: int, group_size: int) -> list[Scenario]:
    """Return a scenario for each copy of the environment, such that the copies of a group have the same one."""
    if group_size < 2 or n_envs % group_size != 0:
        raise InputError(f"group_size must be at least 2 and divide n_envs={n_envs}, got {group_size}")
    n_groups = n_envs // group_size
    if len(scenarios) > n_groups:
        needed_envs = len(scenarios) * group_size
        raise InputError(f"{len(scenarios)} scenarios need an n_envs of {needed_envs}, in groups of {group_size}")
    scenario_by_group = [scenarios[group % len(scenarios)] for group in range(n_groups)]
    return scenario_by_group * group_size


class SteeringVecEnv(VecEnvWrapper):
    """A batch whose actions adjust the steering. Only an episode's last step pays.

    Channels differ far more in their rates than two policies do on one channel. So the copies come in groups that meet
    the same channels, and each is paid its score less the mean of its group. Copy i belongs to group i modulo the
    number of groups. The batch must have the `scenarios_of_groups`.
    """

    def __init__(self, venv: VecEnv, env: str, group_size: int) -> None:
        observation_space = Box(-np.inf, np.inf, (SUMMARY_SIZE,), np.float32)
        action_space = Box(-1.0, 1.0, (ADJUSTMENTS,), np.float32)
        super().__init__(venv, observation_space, action_space)
        self._features = task_spec_named(env).features
        self._n_groups = venv.num_envs // group_size

    def seed(self, seed: int | None = None) -> list[Any]:
        """Give the copies of a group the same seed, and so the same channels for good."""
        seeds = self.venv.seed(seed)
        self.unwrapped._seeds = [seeds[env_index % self._n_groups] for env_index in range(self.num_envs)]
        return self.unwrapped._seeds

    def reset(self) -> np.ndarray:
        return self._begin_step(self.venv.reset())

    def step_async(self, actions: np.ndarray) -> None:
        moves = self._step.moves(actions)
        self.venv.step_async(moves.reshape(self.num_envs, -1))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        scores = (rewards * dones).reshape(-1, self._n_groups)  # one column for each group
        advantages = scores - scores.mean(axis=0)
        for info in infos:
            info["TimeLimit.truncated"] = False  # nothing counts after the last step
            info.pop("terminal_observation", None)
        return self._begin_step(observations), advantages.ravel(), dones, infos

    def _begin_step(self, observations: Any) -> np.ndarray:
        """Prepare the steering's next step from the bare `observations`, and return the summaries that SB3 sees."""
        blocks, overall = self._features.split(observations)
        self._step = SteeringStep(Steering(), self._features, blocks, overall)
        return self._step.summary()
