"""The batched environment in Stable-Baselines3's own interface."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.utils.seeding import np_random
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mestars_env import InputError, Instance, Scenario
from mestars_env.env.episodes import MAX_ENVS, Episodes, parse_arguments
from mestars_env.env.features import observation_layout
from mestars_env.errors import checked_count


class MEStarsVecEnv(VecEnv):
    """The episodes of `DummyVecEnv` over `MEStarsRSMA-v0`, from one threaded kernel.

    `scenario` may be a list of equally sized scenarios, which the copies take in turn.
    Other arguments are those of `MEStarsEnv`, except that it does not render.

    The next episodes' first solves do not depend on actions, so spare threads do them while the agent learns.
    """

    def __init__(
        self,
        num_envs: int,
        scenario: Scenario | Sequence[Scenario] | str | os.PathLike[str] | None = None,
        threads: int | None = None,
        **options: Any,
    ) -> None:
        count = checked_count("num_envs", num_envs, high=MAX_ENVS)
        given = scenario if isinstance(scenario, list | tuple) else [scenario]
        if not 1 <= len(given) <= count:
            raise InputError(f"{count} environments cannot cover {len(given)} scenarios")
        scenarios, rules = zip(*(parse_arguments(one, options) for one in given), strict=True)
        self._episodes = Episodes([scenarios[slot % len(given)] for slot in range(count)], rules[0], threads)
        self._next_episodes = self._episodes.twin()
        self._rngs = [np_random()[0] for _ in range(count)]
        self._upcoming = list(map(self._draw, range(count)))
        self.render_mode = None
        self.observation_layout = observation_layout(scenarios[0].n_elements)
        super().__init__(count, self._episodes.observation_space, self._episodes.action_space)

    def reset(self) -> np.ndarray:
        for slot, seed in enumerate(self._seeds):
            if seed is not None:
                self._rngs[slot] = np_random(seed)[0]
                self._upcoming[slot] = self._draw(slot)
        self._next_episodes.start_early(
            [self._draw(slot, given) if given else self._upcoming[slot] for slot, given in enumerate(self._options)]
        )
        self._restart()
        self._reset_seeds()
        self._reset_options()
        return self._episodes.slots.observations.copy()

    def _draw(self, slot: int, options: dict[str, Any] | None = None) -> Instance:
        return self._episodes.choose(slot, self._rngs[slot], options)

    def _restart(self) -> None:
        """All copies restart together, because all episodes have one length."""
        self._episodes, self._next_episodes = self._next_episodes, self._episodes
        for slot, instance in enumerate(self._episodes.instances):
            if instance is self._upcoming[slot]:
                self._upcoming[slot] = self._draw(slot)
        self._episodes.run()
        self._next_episodes.start_early(self._upcoming)
        self.reset_infos = [self._episodes.outcome(slot)[2] for slot in range(self.num_envs)]

    def step_async(self, actions: np.ndarray) -> None:
        self._episodes.queue_steps(actions, self._episodes.slots.actions.shape)

    def step_wait(self) -> VecEnvStepReturn:
        self._episodes.run()
        observations = self._episodes.slots.observations
        rewards, dones, infos = zip(*map(self._episodes.outcome, range(self.num_envs)), strict=True)
        for slot, info in enumerate(infos):
            info["TimeLimit.truncated"] = dones[slot]
            if dones[slot]:
                info["terminal_observation"] = observations[slot].copy()
        if any(dones):
            self._restart()
        return self._episodes.slots.observations.copy(), np.array(rewards, np.float32), np.array(dones), list(infos)

    def close(self) -> None:
        self._next_episodes.close()
        self._episodes.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        episodes = self._episodes
        per_copy: dict[str, Callable[[int], Any]] = {
            "instance": episodes.instance,
            "design": episodes.design,
            "scenario": episodes.scenarios.__getitem__,
        }
        read = per_copy.get(attr_name, lambda _: getattr(self, attr_name))
        return [read(slot) for slot in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError("the copies are not separate objects; use make_vec_env to set their attributes")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        raise AttributeError("the copies are not separate objects; use make_vec_env to call their methods")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
