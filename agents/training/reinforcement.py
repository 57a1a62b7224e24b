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
from agents.steering import SteeringVecEnv, scenarios_of_groups, steering_network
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

CHECKPOINT = "checkpoint.zip"
REPLAY = "replay.pkl"


def _training_env(plan: TrainingPlan, hyperparameters: Mapping[str, Any], threads: int | None) -> VecEnv:
    """Return the batch of environments that the plan's policy trains in, with its wrappers for the rewards."""
    n_envs = hyperparameters["n_envs"]
    reward_scale = hyperparameters["reward_scale"]
    scenarios = list(plan.scenarios)
    rules = plan.rules
    options = {"env": rules.env, **plan.env_options}

    if plan.policy == "element":
        options["dead_zone"] = hyperparameters["dead_zone"]
        options["slides"] = hyperparameters["slides"]
        elements = ElementVecEnv(n_envs, scenarios, threads, **options)
        return BalancedRewards(elements, reward_scale)

    if plan.policy == "steering":
        group_size = checked_count("group_size", hyperparameters["group_size"])
        scenarios = scenarios_of_groups(scenarios, n_envs, group_size)
        batch = MEStarsVecEnv(n_envs, scenarios, threads, **options)
        steered = SteeringVecEnv(VecMonitor(batch), rules.env, group_size)
        return BalancedRewards(steered, reward_scale)

    batch = MEStarsVecEnv(n_envs, scenarios, threads, **options)
    task_spec = rules.task_spec
    if task_spec.over_time or not task_spec.tracked:  # each reward is that of the step's own action
        return BalancedRewards(VecMonitor(batch), reward_scale, centred=True)
    if task_spec.pays_change:
        return BalancedRewards(VecMonitor(batch), reward_scale)
    return BalancedRewards(VecRewardDifference(batch), reward_scale)


def _load_checkpoint(algo: str, folder: Path, env: VecEnv) -> BaseAlgorithm:
    """Return the model that is saved in `folder`, with its replay buffer if it has one."""
    try:
        model = ALGORITHMS[algo].load(folder / CHECKPOINT, env, device="cpu")
    except ValueError as error:
        raise InputError(f"{folder / CHECKPOINT} is damaged: {error}") from None
    if isinstance(model, OffPolicyAlgorithm) and (folder / REPLAY).exists():
        model.load_replay_buffer(folder / REPLAY)
    return model


class Reinforcement:
    """The learner for PPO, SAC and TD3. `train` uses it in the same way as `Backprop`."""

    checkpoint_file = CHECKPOINT

    def __init__(self, plan: TrainingPlan, hyperparameters: Mapping[str, Any], threads: int | None) -> None:
        self._plan = plan
        self._env = _training_env(plan, hyperparameters, threads)
        self._model = build_model(plan.algo, plan.policy, hyperparameters, self._env, plan.seed)
        self.channel_fingerprints = label_of(self._env.unwrapped.action_space).channel_fingerprints

    @property
    def step(self) -> int:
        """The environment steps so far."""
        return self._model.num_timesteps // self._plan.samples_per_step

    def resume(self, folder: Path) -> None:
        self._model = _load_checkpoint(self._plan.algo, folder, self._env)

    def learn(self, supervisor: Supervisor) -> None:
        """Train until the supervisor's total of steps is reached, or the run is interrupted."""
        model = self._model
        self._seed_env()
        model.set_logger(supervisor.logger)
        steps_left = supervisor.total_steps - self.step
        samples_left = steps_left * self._plan.samples_per_step
        model.learn(samples_left, _SupervisorCallback(self, supervisor), reset_num_timesteps=False)

        self.checkpoint(supervisor)
        if isinstance(model, OffPolicyAlgorithm):
            with storage.replacing(supervisor.folder / REPLAY) as scratch:
                model.save_replay_buffer(scratch)

    def _seed_env(self) -> None:
        """Seed the batch with a hash of the plan's seed and of the progress so far.

        SB3 seeds copy i with seed + i, so without the hash, runs with neighbouring seeds would share their channels.
        """
        sequence = np.random.SeedSequence([self._plan.seed, self._model.num_timesteps])
        bits = sequence.generate_state(1, np.uint64)[0]
        self._env.seed(int(bits >> 2))

    def checkpoint(self, supervisor: Supervisor) -> None:
        """Hand the supervisor the policy as an agent, and the means to save the whole model."""
        rules = self._plan.rules
        action_space = self._model.action_space
        per_element = action_space if isinstance(action_space, ElementActions) else None
        network, squash = deterministic_actor(self._model.policy)
        if self._plan.policy == "steering":
            assert isinstance(network, StockNetwork)
            network = steering_network(network, rules.env)
        agent = NetworkAgent(network, squash, rules.observe_gradient, supervisor.record, rules.env, per_element)
        supervisor.checkpoint(self.step, agent, CHECKPOINT, save=self._model.save)

    def close(self) -> None:
        self._env.close()


class _SupervisorCallback(BaseCallback):
    """Takes the checkpoints that are due, shows the progress, and stops SB3 when the run is interrupted."""

    def __init__(self, learner: Reinforcement, supervisor: Supervisor) -> None:
        super().__init__()
        self._learner = learner
        self._supervisor = supervisor

    def _on_rollout_start(self) -> None:
        if self._supervisor.checkpoint_is_due(self._learner.step):
            self._learner.checkpoint(self._supervisor)

    def _on_step(self) -> bool:
        self._supervisor.show_progress(self._learner.step)
        return not self._supervisor.interrupted.is_set()
