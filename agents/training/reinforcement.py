"""Training with Stable-Baselines3."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from agents.agent import NetworkAgent
from agents.policies import deterministic_actor
from agents.steering import SteeringVecEnv, scenarios_of_rivals, steering_network
from agents.stock_network import StockNetwork
from agents.training.models import ALGORITHMS, build_model
from agents.training.plan import TrainingPlan
from agents.training.supervisor import Supervisor
from agents.vec_env import ElementVecEnv, MEStarsVecEnv
from agents.wrappers import BalancedRewards, VecRewardDifference
from mestars_env import InputError
from mestars_env.env.elements import ElementActions
from mestars_env.env.setup.labels import label_of
from mestars_env.errors import checked_count
from mestars_env.files import storage

CHECKPOINT, REPLAY = "checkpoint.zip", "replay.pkl"


def _training_env(plan: TrainingPlan, tuning: Mapping[str, Any], threads: int | None) -> VecEnv:
    n_envs = tuning["n_envs"]
    scenarios = list(plan.scenarios)
    options = {"env": plan.rules.env, **plan.env_options}
    if plan.policy == "element":
        options |= {"dead_zone": tuning["dead_zone"], "slides": tuning["slides"]}
        return BalancedRewards(ElementVecEnv(n_envs, scenarios, threads, **options), tuning["reward_scale"])
    if plan.policy == "steering":
        rivals = checked_count("rivals", tuning["rivals"])
        batch = MEStarsVecEnv(n_envs, scenarios_of_rivals(scenarios, n_envs, rivals), threads, **options)
        return BalancedRewards(SteeringVecEnv(VecMonitor(batch), plan.rules.env, rivals), tuning["reward_scale"])
    batch = MEStarsVecEnv(n_envs, scenarios, threads, **options)
    if (
        plan.rules.task_spec.over_time or not plan.rules.task_spec.tracked
    ):  # each reward is that of the step's own action
        return BalancedRewards(VecMonitor(batch), tuning["reward_scale"], centred=True)
    changes = VecMonitor(batch) if plan.rules.task_spec.pays_change else VecRewardDifference(batch)
    return BalancedRewards(changes, tuning["reward_scale"])


def _restore(algo: str, folder: Path, env: VecEnv) -> BaseAlgorithm:
    try:
        model = ALGORITHMS[algo].load(folder / CHECKPOINT, env, device="cpu")
    except ValueError as error:
        raise InputError(f"{folder / CHECKPOINT} is damaged: {error}") from None
    if isinstance(model, OffPolicyAlgorithm) and (folder / REPLAY).exists():
        model.load_replay_buffer(folder / REPLAY)
    return model


class Reinforcement:
    checkpoint_file = CHECKPOINT

    def __init__(self, plan: TrainingPlan, tuning: Mapping[str, Any], threads: int | None) -> None:
        self._plan, self._env = plan, _training_env(plan, tuning, threads)
        self._model = build_model(plan.algo, plan.policy, tuning, self._env, plan.seed)
        self.channel_fingerprints = label_of(self._env.unwrapped.action_space).channel_fingerprints

    @property
    def step(self) -> int:
        return self._model.num_timesteps // self._plan.samples_per_step

    def resume(self, folder: Path) -> None:
        self._model = _restore(self._plan.algo, folder, self._env)

    def learn(self, supervisor: Supervisor) -> None:
        model, plan = self._model, self._plan
        # SB3 seeds copy i with seed + i, so runs with neighbouring seeds would share their channels.
        bits = np.random.SeedSequence([plan.seed, model.num_timesteps]).generate_state(1, np.uint64)[0]
        self._env.seed(int(bits >> 2))
        model.set_logger(supervisor.logger)
        samples = (supervisor.steps - self.step) * plan.samples_per_step
        model.learn(samples, _Reporting(self, supervisor), reset_num_timesteps=False)
        self.checkpoint(supervisor)
        if isinstance(model, OffPolicyAlgorithm):
            with storage.replacing(supervisor.folder / REPLAY) as scratch:
                model.save_replay_buffer(scratch)

    def checkpoint(self, supervisor: Supervisor) -> None:
        rules, actions = self._plan.rules, self._model.action_space
        per_element = actions if isinstance(actions, ElementActions) else None
        network, squash = deterministic_actor(self._model.policy)
        if self._plan.policy == "steering":
            assert isinstance(network, StockNetwork)
            network = steering_network(network, rules.env)
        agent = NetworkAgent(network, squash, rules.observe_gradient, supervisor.record, rules.env, per_element)
        supervisor.checkpoint(self.step, agent, CHECKPOINT, self._model.save)

    def close(self) -> None:
        self._env.close()


class _Reporting(BaseCallback):
    def __init__(self, learner: Reinforcement, supervisor: Supervisor) -> None:
        super().__init__()
        self._learner, self._supervisor = learner, supervisor

    def _on_rollout_start(self) -> None:
        if self._supervisor.is_due(self._learner.step):
            self._learner.checkpoint(self._supervisor)

    def _on_step(self) -> bool:
        return self._supervisor.goes_on(self._learner.step)
