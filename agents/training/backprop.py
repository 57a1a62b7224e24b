"""Training the unrolled network by backpropagation through `SystemModel`, on the states of its own episodes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from agents.agent import NetworkAgent
from agents.training.plan import TrainingPlan
from agents.training.supervisor import Supervisor
from agents.unrolled.network import UNROLLED_ABILITIES, UnrolledNetwork, as_action
from agents.unrolled.power_split import split_power
from agents.unrolled.situation import Situation
from mestars_env import InputError, Scenario, SystemModel
from mestars_env.env.dynamics.episodes import MAX_ENVS, Episodes, open_episodes
from mestars_env.env.full_control.layout import Sizes
from mestars_env.errors import checked_count, checked_switch
from mestars_env.host.machine import usable_bytes
from mestars_env.tasks.abilities import Demand, demands_of

CHECKPOINT = "checkpoint.safetensors"
_REGULARISATION = 1e-3  # without it the users' settings drift until a softmax saturates, and training cannot recover
_WARM_UP = 30  # updates over which the learning rate rises
_MAX_GRADIENT_NORM = 1.0
_BYTES_PER_PAIR = 110  # of elements in one episode, which the gradient of the spacing keeps; measured
BACKPROP_ABILITIES = UNROLLED_ABILITIES.refusing(
    Demand.DRAWN_ERRORS,
    "learns from the gradient of the predicted rates, so it would ignore the drawn errors. Use --algo ppo",
)


class _DifferentiableBatch:
    """A batch of episodes that the network plays, with the differentiable model of their instances."""

    def __init__(self, episodes: Episodes, rng: np.random.Generator) -> None:
        self.n_envs = len(episodes.scenarios)
        self._episodes = episodes
        self._rng = rng
        self._restart()

    def _restart(self) -> None:
        """Start a new episode in every environment, and build the model of the new instances."""
        episodes = self._episodes
        for env_index in range(self.n_envs):
            episodes.queue_start(env_index, episodes.choose(env_index, self._rng))
        episodes.run()

        instances = [episodes.instance(env_index) for env_index in range(self.n_envs)]
        self._model = SystemModel(instances)

        # The model works in watts, but for the network the power and the noise are one.
        scenarios = [instance.scenario for instance in instances]
        transmit_amplitudes = _column([scenario.max_power_w**0.5 for scenario in scenarios])
        noise_amplitudes = _column([scenario.noise_w**0.5 for scenario in scenarios])
        self._precoder_scale = transmit_amplitudes[..., None]
        self._channel_scale = self._precoder_scale / noise_amplitudes

    def step(self, network: UnrolledNetwork) -> Tensor:
        """Play one step, and return the differentiable value that training maximises.

        That is the mean Lagrangian of the objective and the floors, less a penalty on large settings.
        """
        observations = torch.from_numpy(self._episodes.observations.copy())
        situation = Situation.from_observations(observations)
        proposal = network.propose(situation)
        surface = proposal.surface
        positions = situation.positions_after(proposal.steps)

        # The power is split for the true channel after the move, so that a narrowly missed floor is not blamed on it.
        with torch.no_grad():
            inbound, outbound, direct = self._model.channels(positions)
            after_move = situation._replace(inbound=inbound, outbound=outbound, direct=direct)
            channels = self._channel_scale * after_move.channels(surface)
            power_split = split_power(situation, channels, proposal.precoders)
        precoders = power_split.precoder_scales * proposal.precoders
        precoders = precoders / precoders.norm(dim=(1, 2), keepdim=True)

        reflection = surface[:, 0]
        transmission = surface[:, 1]
        scaled_precoders = self._precoder_scale * precoders
        common_rates, private_rates = self._model.rates(positions, reflection, transmission, scaled_precoders)
        objective, headroom = situation.objective_and_headroom(common_rates, private_rates)

        moves = proposal.steps / situation.max_step[..., None]
        self._advance(as_action(moves, surface, precoders))

        lagrangian = objective + power_split.floor_multiplier * headroom
        return lagrangian.mean() - _REGULARISATION * proposal.settings.square().mean()

    def _advance(self, actions: Tensor) -> None:
        """Step the environments, and restart them if their episodes are over. All end together."""
        self._episodes.queue_steps(actions.detach().numpy())
        self._episodes.run()
        if self._episodes.steps[0] >= self._episodes.last_step:
            self._restart()


def _column(values: Sequence[float | np.ndarray]) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float32)[..., None]


class _BatchKey(NamedTuple):
    sizes: Sizes
    is_still: bool  # its episodes have one step, in which no element moves


def _open_batches(plan: TrainingPlan, n_envs: int) -> dict[_BatchKey, Episodes]:
    """Return two batches for each size of scenario: one with the plan's episodes, and one with one-step episodes."""
    scenarios_by_size: dict[Sizes, list[Scenario]] = {}
    for scenario in plan.scenarios:
        BACKPROP_ABILITIES.check("the unrolled network", demands_of(scenario, plan.rules))
        scenarios_by_size.setdefault(Sizes.of(scenario), []).append(scenario)

    env = plan.rules.env
    options = {name: value for name, value in plan.env_options.items() if name != "env"}
    still_options = options | {"episode_steps": 1}
    batches = {}
    for sizes, scenarios in scenarios_by_size.items():
        _check_memory(n_envs, sizes)
        batches[_BatchKey(sizes, is_still=False)] = open_episodes(n_envs, env, scenarios, options, threads=1)
        batches[_BatchKey(sizes, is_still=True)] = open_episodes(n_envs, env, scenarios, still_options, threads=1)
    return batches


def _check_memory(n_envs: int, sizes: Sizes) -> None:
    needed_bytes = _BYTES_PER_PAIR * n_envs * sizes.elements**2
    if needed_bytes > 0.8 * usable_bytes():
        raise InputError(
            f"backprop would need about {needed_bytes / 1e9:.0f} GB for {n_envs} environments of {sizes.elements} "
            f"elements, and this process may use {usable_bytes() / 1e9:.0f} GB. Lower n_envs with --hyper, or train "
            "on fewer elements: the agent serves any number"
        )


class Backprop:
    """The learner for the unrolled network. `train` uses it in the same way as `Reinforcement`.

    Each update is one step of a batch. Scenarios of different sizes get batches of their own, which take turns.
    A `still_share` of the updates go to one-step episodes, so that layouts that nothing has improved are served well.
    """

    checkpoint_file = CHECKPOINT

    def __init__(self, plan: TrainingPlan, hyperparameters: Mapping[str, Any], threads: int | None) -> None:
        self._plan = plan
        self._hyperparameters = hyperparameters
        self.step = 0  # the environment steps so far

        n_envs = checked_count("n_envs", hyperparameters["n_envs"], high=MAX_ENVS)
        self._episodes = _open_batches(plan, n_envs)
        first_batch = next(iter(self._episodes.values()))
        self.channel_fingerprints = first_batch.label.channel_fingerprints

        width = checked_count("width", hyperparameters["width"], high=4096)
        rounds = checked_count("rounds", hyperparameters["rounds"], high=4096)
        moves = checked_switch("moves", hyperparameters["moves"])
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(plan.seed)
            self._network = UnrolledNetwork(width, rounds, moves)
        self._optimiser = torch.optim.Adam(self._network.parameters(), betas=(0.9, 0.99))

    def resume(self, folder: Path) -> None:
        """Load the weights and the step count from the checkpoint. Adam's moments start afresh, under a new warm-up."""
        path = folder / CHECKPOINT
        try:
            weights = safetensors.torch.load(path.read_bytes())
            self.step = int(weights.pop("step"))
            self._network.load_state_dict(weights)
        except (safetensors.SafetensorError, KeyError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: {error}") from None

    def learn(self, supervisor: Supervisor) -> None:
        """Train until the supervisor's total of steps is reached, or the run is interrupted."""
        rng = np.random.default_rng([self._plan.seed, self.step])
        batches = {key: _DifferentiableBatch(episodes, rng) for key, episodes in self._episodes.items()}
        updates = 0
        while self.step < supervisor.total_steps:
            supervisor.show_progress(self.step)
            if supervisor.interrupted.is_set():
                break
            if supervisor.checkpoint_is_due(self.step):
                self._checkpoint(supervisor)

            batch = batches[self._draw_batch_key(rng)]
            updates += 1
            self._set_learning_rate(updates, supervisor.total_steps)
            value = self._update(batch)
            supervisor.logger.record_mean("train/priced_objective", value)
            self.step += batch.n_envs
        supervisor.show_progress(self.step)
        self._checkpoint(supervisor)

    def _draw_batch_key(self, rng: np.random.Generator) -> _BatchKey:
        scenarios = self._plan.scenarios
        scenario = scenarios[int(rng.integers(len(scenarios)))]
        is_still = rng.random() < self._hyperparameters["still_share"]
        return _BatchKey(Sizes.of(scenario), is_still)

    def _set_learning_rate(self, updates: int, total_steps: int) -> None:
        """Set the rate, which falls linearly over the run, and is lower in the first `updates` after a start."""
        first_rate = self._hyperparameters["learning_rate"]
        final_rate = self._hyperparameters["final_learning_rate"]
        scheduled_rate = float(np.interp(self.step, [0, total_steps], [first_rate, final_rate]))
        warm_up = min(updates / _WARM_UP, 1)
        self._optimiser.param_groups[0]["lr"] = scheduled_rate * warm_up

    def _update(self, batch: _DifferentiableBatch) -> float:
        """Play one step of the `batch`, take a gradient step, and return the value that it climbed."""
        self._optimiser.zero_grad()
        value = batch.step(self._network)
        loss = -value
        loss.backward()
        gradient_norm = torch.nn.utils.clip_grad_norm_(self._network.parameters(), _MAX_GRADIENT_NORM)
        if gradient_norm.isfinite():
            self._optimiser.step()
        return value.item()

    def _checkpoint(self, supervisor: Supervisor) -> None:
        agent = NetworkAgent(
            self._network, squash=False, observe_gradient=True, about=supervisor.record, env=self._plan.rules.env
        )
        tensors = {**self._network.state_dict(), "step": torch.tensor(self.step)}
        content = safetensors.torch.save(tensors)
        supervisor.checkpoint(self.step, agent, CHECKPOINT, save=lambda path: path.write_bytes(content))

    def close(self) -> None:
        pass
