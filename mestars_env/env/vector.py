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
        episodes = open_episodes(self.num_envs, env, [scenario], options, threads)
        self._open(episodes, render_mode)
        self.single_action_space = self._episodes.action_space
        self.single_observation_space = self._episodes.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._rngs = [np_random()[0] for _ in range(self.num_envs)]
        self._finished = np.zeros(self.num_envs, bool)

    @property
    def instances(self) -> list[Instance]:
        return [self._episodes.instance(env_index) for env_index in range(self.num_envs)]

    @property
    def designs(self) -> list[Design]:
        return [self._episodes.design(env_index) for env_index in range(self.num_envs)]

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs)), float)
        mask = checked_array("reset_mask", mask, float, (self.num_envs,))
        resetting = np.flatnonzero(mask).tolist()

        seeds = self._seed_per_copy(seed)
        given_seeds = [copy_seed for copy_seed in seeds if copy_seed is not None]
        super().reset(seed=given_seeds[0] if given_seeds else None)

        # Choose all starts before queueing any, so that a refused option leaves every episode as it is.
        options_per_copy = {name: self._per_copy(name, value) for name, value in options.items()}
        starts = {}
        for env_index in resetting:
            if seeds[env_index] is not None:
                self._rngs[env_index] = np_random(seeds[env_index])[0]
            copy_options = {name: values[env_index] for name, values in options_per_copy.items()}
            starts[env_index] = self._episodes.choose(env_index, self._rngs[env_index], copy_options)
        if not self._episodes.started and len(starts) < self.num_envs:
            raise InputError("the first reset must reset every environment, so it cannot have a reset_mask")
        for env_index, start in starts.items():
            self._episodes.queue_start(env_index, start)
        observations, _, _, _, infos = self._advance(resetting)
        return observations, infos

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        self._episodes.queue_steps(actions)
        restarting = np.flatnonzero(self._finished).tolist()
        for env_index in restarting:
            start = self._episodes.choose(env_index, self._rngs[env_index])
            self._episodes.queue_start(env_index, start)
        observations, rewards, terminated, truncated, infos = self._advance(range(self.num_envs))
        rewards[restarting] = 0.0
        return observations, rewards, terminated, truncated, infos

    def _advance(
        self, reported: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Carry out the queued commands, and return what `step` does. Only the `reported` copies get infos."""
        self._episodes.run()
        outcomes = [self._episodes.outcome(env_index) for env_index in range(self.num_envs)]
        rewards = np.array([outcome.reward for outcome in outcomes])
        terminated = np.array([outcome.terminated for outcome in outcomes])
        truncated = np.array([outcome.truncated for outcome in outcomes])
        self._finished = terminated | truncated
        infos = self._batched_infos([outcome.info for outcome in outcomes], reported)
        return self._episodes.observations.copy(), rewards, terminated, truncated, infos

    def _batched_infos(self, info_per_copy: Sequence[dict[str, Any]], reported: Sequence[int]) -> dict[str, Any]:
        """Return Gymnasium's form: an array for each name, and a mask `_name` of the copies that have it."""
        infos: dict[str, Any] = {}
        if len(reported) == self.num_envs and not self._finished.any():  # the usual case, a column at a time
            names = list(info_per_copy[0])
            for name in names:
                infos[name] = np.array([info[name] for info in info_per_copy])
            for name in names:
                infos[f"_{name}"] = np.ones(self.num_envs, bool)
            return infos

        for env_index in reported:
            infos = self._add_info(infos, info_per_copy[env_index], env_index)
        for name, column in infos.items():
            if column.dtype == object:
                infos[name] = column.view(Objects)
        return infos

    def _seed_per_copy(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        if isinstance(seed, int):
            return [seed + env_index for env_index in range(self.num_envs)]
        return self._per_copy("seed", seed)

    def _per_copy(self, name: str, value: Any) -> Sequence[Any]:
        """Return a value for each copy, from one for all or from a list of them."""
        values = value if isinstance(value, list | tuple) else [value] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"{name} needs one entry for each of the {self.num_envs} environments, got {len(values)}")
        return values

    def render(self) -> tuple[np.ndarray, ...] | None:
        if self.render_mode is None:
            return None
        from mestars_env.env.picture import picture_of, scene_under

        pictures = []
        for env_index, instance in enumerate(self.instances):
            instance_now = instance.at(self._episodes.seconds(env_index))
            scene = scene_under(self.rules.problem, instance_now, self._episodes.design(env_index))
            pictures.append(picture_of(scene))
        return tuple(pictures)

    def close_extras(self, **kwargs: Any) -> None:
        self._episodes.helpers.close()
