"""The batched environment behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mestars_env.design import Design
from mestars_env.env.dynamics.episodes import MAX_ENVS, open_episodes
from mestars_env.env.setup.base import GivenScenario, Objects, OnEpisodes
from mestars_env.errors import InputError, checked_array, checked_count
from mestars_env.instance import Instance
from mestars_env.tasks.specs import ENV_ID


class MEStarsVectorEnv(OnEpisodes, VectorEnv):
    """`num_envs` copies of `MEStarsEnv`, stepped by `threads` threads (default: one per core).

    It gives the episodes of Gymnasium's `SyncVectorEnv`: copy i is seeded with `seed + i`, and a finished
    copy resets on the next step. `options["instance"]` is one instance or a list with one per copy.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: GivenScenario = None,
        threads: int | None = None,
        render_mode: str | None = None,
        *,
        env: str = ENV_ID,
        **options: Any,
    ) -> None:
        self.num_envs = checked_count("num_envs", num_envs, high=MAX_ENVS)
        self._open(open_episodes(self.num_envs, env, [scenario], options, threads), render_mode)
        self.single_action_space = self._episodes.action_space
        self.single_observation_space = self._episodes.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._rngs = [np_random()[0] for _ in range(self.num_envs)]
        self._finished = np.zeros(self.num_envs, bool)

    @property
    def instances(self) -> list[Instance]:
        return [self._episodes.instance(slot) for slot in range(self.num_envs)]

    @property
    def designs(self) -> list[Design]:
        return [self._episodes.design(slot) for slot in range(self.num_envs)]

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs)), float)
        slots = np.flatnonzero(checked_array("reset_mask", mask, float, (self.num_envs,))).tolist()
        seeds = [seed + i for i in range(self.num_envs)] if isinstance(seed, int) else self._per_copy("seed", seed)
        super().reset(seed=next((one for one in seeds if one is not None), None))
        per_copy = {name: self._per_copy(name, value) for name, value in options.items()}
        chosen = {}
        for slot in slots:
            if seeds[slot] is not None:
                self._rngs[slot] = np_random(seeds[slot])[0]
            own_options = {name: values[slot] for name, values in per_copy.items()}
            chosen[slot] = self._episodes.choose(slot, self._rngs[slot], own_options)
        if not self._episodes.started and len(chosen) < self.num_envs:
            raise InputError("the first reset must reset every environment, so it cannot have a reset_mask")
        for slot, start in chosen.items():
            self._episodes.queue_start(slot, start)
        observations, *_, infos = self._advance(slots)
        return observations, infos

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        self._episodes.queue_steps(actions)
        restarting = np.flatnonzero(self._finished).tolist()
        for slot in restarting:
            self._episodes.queue_start(slot, self._episodes.choose(slot, self._rngs[slot]))
        observations, rewards, terminated, truncated, infos = self._advance(range(self.num_envs))
        rewards[restarting] = 0.0
        return observations, rewards, terminated, truncated, infos

    def _advance(
        self, reported: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        self._episodes.run()
        *columns, each_info = zip(*map(self._episodes.outcome, range(self.num_envs)), strict=True)
        rewards, terminated, truncated = map(np.array, columns)
        self._finished = terminated | truncated
        infos: dict[str, Any] = {}
        if len(reported) == self.num_envs and not self._finished.any():  # the usual case, a column at a time
            infos = {name: np.array([info[name] for info in each_info]) for name in each_info[0]}
            infos |= {f"_{name}": np.ones(self.num_envs, bool) for name in infos}
        else:
            for slot in reported:
                infos = self._add_info(infos, each_info[slot], slot)
            infos |= {name: column.view(Objects) for name, column in infos.items() if column.dtype == object}
        return self._episodes.observations.copy(), rewards, terminated, truncated, infos

    def _per_copy(self, name: str, value: Any) -> Sequence[Any]:
        values = value if isinstance(value, list | tuple) else [value] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"{name} needs one entry for each of the {self.num_envs} environments, got {len(values)}")
        return values

    def render(self) -> tuple[np.ndarray, ...] | None:
        if self.render_mode is None:
            return None
        from mestars_env.env.picture import picture_of, scene_under

        now = (instance.at(self._episodes.seconds(slot)) for slot, instance in enumerate(self.instances))
        return tuple(picture_of(scene_under(self.rules.problem, *pair)) for pair in zip(now, self.designs, strict=True))

    def close_extras(self, **kwargs: Any) -> None:
        self._episodes.helpers.close()
