"""Training the unrolled network by backpropagation through `SystemModel`, on the states of its own episodes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from agents.agent import NetworkAgent
from agents.training.plan import TrainingPlan
from agents.training.supervisor import Supervisor
from agents.unrolled.network import UNROLLED_ABILITIES, UnrolledNetwork, as_action
from agents.unrolled.situation import Situation, split_power
from mestars_env import InputError, Scenario, SystemModel
from mestars_env.env.dynamics.episodes import MAX_ENVS, Episodes, open_episodes
from mestars_env.env.full_control.layout import Sizes
from mestars_env.errors import checked_count, checked_switch
from mestars_env.host.machine import usable_bytes
from mestars_env.tasks.abilities import Demand, demands_of

CHECKPOINT = "checkpoint.safetensors"
_RESTRAINT = 1e-3  # without it the knobs drift until a softmax saturates, and training cannot recover
_WARM_UP = 30  # updates over which the learning rate rises
_BYTES_PER_PAIR = 110  # of elements in one episode, which the gradient of the spacing keeps; measured
BACKPROP_ABILITIES = UNROLLED_ABILITIES.refusing(
    Demand.DRAWN_ERRORS,
    "learns from the gradient of the predicted rates, so it would ignore drawn_nmse_db and its kin. Use --algo ppo",
)


class _Practice:
    """A batch of episodes that the network plays, with the differentiable model of their instances."""

    def __init__(self, episodes: Episodes, rng: np.random.Generator) -> None:
        self.episodes, self._rng = episodes, rng
        self._restart()

    def _restart(self) -> None:
        slots = range(len(self.episodes.scenarios))
        for slot in slots:
            self.episodes.queue_start(slot, self.episodes.choose(slot, self._rng))
        self.episodes.run()
        instances = [self.episodes.instance(slot) for slot in slots]
        self._model, scenarios = SystemModel(instances), [instance.scenario for instance in instances]
        self._amplitudes = _column([scenario.max_power_w**0.5 for scenario in scenarios])[..., None]
        self._to_snr = self._amplitudes / _column([scenario.noise_w**0.5 for scenario in scenarios])

    def step(self, network: UnrolledNetwork) -> Tensor:
        """Play one step. Returns the mean objective that it reaches, with the floors priced in, and its gradient.

        The power is split for the channel after the move, so that a narrowly missed floor is not blamed on it.
        """
        situation = Situation.shown_in(torch.from_numpy(self.episodes.observations.copy()))
        steps, _, surface, precoders, knobs = network.propose(situation)
        positions = situation.positions_after(steps)
        with torch.no_grad():
            inbound, outbound, direct = self._model.channels(positions)
            channels = situation._replace(inbound=inbound, outbound=outbound, direct=direct).channels(surface)
            factors, price = split_power(situation, self._to_snr * channels, precoders)
        precoders = factors * precoders
        precoders = precoders / precoders.norm(dim=(1, 2), keepdim=True)
        rates = self._model.rates(positions, surface[:, 0], surface[:, 1], self._amplitudes * precoders)
        value, headroom = situation.standing(*rates)

        action = as_action(steps / situation.max_step[..., None], surface, precoders).detach()
        self.episodes.queue_steps(action.numpy())
        self.episodes.run()
        if self.episodes.steps[0] >= self.episodes.last_step:
            self._restart()
        return (value + price * headroom).mean() - _RESTRAINT * knobs.square().mean()


def _column(values: Sequence[float | np.ndarray]) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float32)[..., None]


def _check_memory(count: int, sizes: Sizes) -> None:
    if (needed := _BYTES_PER_PAIR * count * sizes.elements**2) > 0.8 * usable_bytes():
        raise InputError(
            f"backprop would need about {needed / 1e9:.0f} GB for {count} environments of {sizes.elements} elements, "
            f"and this process may use {usable_bytes() / 1e9:.0f} GB. Lower n_envs with --hyper, or train on fewer "
            "elements: the agent serves any number"
        )


class Backprop:
    """Each update is one step of a batch. Scenarios of different sizes get batches of their own, which take turns.

    A `still_share` of the updates go to one-step episodes, so that layouts that nothing has improved are served well.
    """

    checkpoint_file = CHECKPOINT

    def __init__(self, plan: TrainingPlan, tuning: Mapping[str, Any], threads: int | None) -> None:
        self._plan, self._tuning, self.step = plan, tuning, 0
        count = checked_count("n_envs", tuning["n_envs"], high=MAX_ENVS)
        by_size: dict[Sizes, list[Scenario]] = {}
        for scenario in plan.scenarios:
            BACKPROP_ABILITIES.check("the unrolled network", demands_of(scenario, plan.rules))
            by_size.setdefault(Sizes.of(scenario), []).append(scenario)
        options = {name: value for name, value in plan.env_options.items() if name != "env"}
        self._batches: dict[tuple[Sizes, bool], Episodes] = {}
        for sizes, scenarios in by_size.items():
            _check_memory(count, sizes)
            for still, own_options in ((False, options), (True, options | {"episode_steps": 1})):
                self._batches[sizes, still] = open_episodes(count, plan.rules.env, scenarios, own_options, threads=1)
        self.channel_fingerprints = next(iter(self._batches.values())).label.channel_fingerprints
        width, rounds = (checked_count(name, tuning[name], high=4096) for name in ("width", "rounds"))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(plan.seed)
            self._network = UnrolledNetwork(width, rounds, checked_switch("moves", tuning["moves"]))
        self._optimiser = torch.optim.Adam(self._network.parameters(), betas=(0.9, 0.99))

    def resume(self, folder: Path) -> None:
        """Adam's moments start afresh, under a new warm-up."""
        try:
            weights = safetensors.torch.load((folder / CHECKPOINT).read_bytes())
            self.step = int(weights.pop("step"))
            self._network.load_state_dict(weights)
        except (safetensors.SafetensorError, KeyError, RuntimeError) as error:
            raise InputError(f"{folder / CHECKPOINT} is damaged: {error}") from None

    def learn(self, supervisor: Supervisor) -> None:
        rng, tuning, updates = np.random.default_rng([self._plan.seed, self.step]), self._tuning, 0
        practices = {key: _Practice(episodes, rng) for key, episodes in self._batches.items()}
        while self.step < supervisor.steps and supervisor.goes_on(self.step):
            if supervisor.is_due(self.step):
                self._checkpoint(supervisor)
            sizes = Sizes.of(self._plan.scenarios[int(rng.integers(len(self._plan.scenarios)))])
            practice = practices[sizes, rng.random() < tuning["still_share"]]
            updates += 1
            rate = np.interp(self.step, [0, supervisor.steps], [tuning["learning_rate"], tuning["final_learning_rate"]])
            self._optimiser.param_groups[0]["lr"] = float(rate) * min(updates / _WARM_UP, 1)
            self._optimiser.zero_grad()
            value = practice.step(self._network)
            value.neg().backward()
            if torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0).isfinite():
                self._optimiser.step()
            supervisor.logger.record_mean("train/priced_objective", value.item())
            self.step += len(practice.episodes.scenarios)
        supervisor.goes_on(self.step)
        self._checkpoint(supervisor)

    def _checkpoint(self, supervisor: Supervisor) -> None:
        agent = NetworkAgent(self._network, False, True, supervisor.record, self._plan.rules.env)
        content = safetensors.torch.save({**self._network.state_dict(), "step": torch.tensor(self.step)})
        supervisor.checkpoint(self.step, agent, CHECKPOINT, lambda path: path.write_bytes(content))

    def close(self) -> None:
        pass
