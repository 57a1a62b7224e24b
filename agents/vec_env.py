"""The batched environments in Stable-Baselines3's own interface."""

import copy
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.utils.seeding import np_random
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mestars_env import InputError, Scenario
from mestars_env.env.dynamics.episodes import MAX_ENVS, Episodes, open_episodes
from mestars_env.env.dynamics.moving import MovingEpisodes
from mestars_env.env.elements import (
    ElementActions,
    check_credit,
    credits,
    element_episodes,
    excess_rates,
    view_space,
    views,
)
from mestars_env.env.play.sliding import check_sliding
from mestars_env.env.setup.arguments import refuse_fixed
from mestars_env.env.setup.labels import set_label
from mestars_env.errors import checked_count
from mestars_env.host.threads import Job

Scenarios = Scenario | Sequence[Scenario] | str | os.PathLike[str] | None


class _Prefetched(NamedTuple):
    """The next episodes, and the random streams as they will be after them. Dropping this changes no episode."""

    episodes: Episodes
    rngs: list[np.random.Generator]
    job: Job


def _copy_of(rng: np.random.Generator) -> np.random.Generator:
    return np.random.Generator(copy.copy(rng.bit_generator))


def _queue_starts(
    episodes: Episodes, rngs: Sequence[np.random.Generator], options: Sequence[dict[str, Any]] | None = None
) -> None:
    """Queue a new episode for each generator. All are chosen first, so that a refused option queues none."""
    starts = []
    for env_index, rng in enumerate(rngs):
        episode_options = options[env_index] if options else None
        starts.append(episodes.choose(env_index, rng, episode_options))
    for env_index, start in enumerate(starts):
        episodes.queue_start(env_index, start)


class _Batch(VecEnv):
    """Episodes of one length, which therefore restart together."""

    _rows = 1  # the number of the VecEnv's copies in each episode
    _early: _Prefetched | None = None  # the next episodes, if helper threads have begun on them

    def _set_up(
        self, count: int, scenario: Scenarios, threads: int | None, env: str | None, options: dict[str, Any]
    ) -> None:
        scenarios = scenario if isinstance(scenario, list | tuple) else [scenario]
        self._episodes = open_episodes(count, env, scenarios, options, threads)
        self._rngs = [np_random()[0] for _ in range(count)]
        self.render_mode = None

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_fixed(self, name, (MEStarsVecEnv, ElementVecEnv))
        if name == "scenario":
            self.set_attr(name, value)
        else:
            super().__setattr__(name, value)

    def _start(self) -> None:
        """Start new episodes with the seeds and options that SB3 has stored for the next reset."""
        seeds = self._seeds[:: self._rows]
        options = self._options[:: self._rows]
        if any(options) or any(seed is not None for seed in seeds):
            self._abandon_prefetched()
        for env_index, seed in enumerate(seeds):
            if seed is not None:
                self._rngs[env_index] = np_random(seed)[0]
        self._restart(options)
        self._reset_seeds()
        self._reset_options()

    def _restart(self, options: Sequence[dict[str, Any]] | None = None) -> None:
        """Start new episodes, from the prefetched ones if there are any."""
        prefetched = self._early
        self._early = None
        finished_episodes = None
        if prefetched is not None and prefetched.job.alive:
            finished_episodes = self._episodes
            self._episodes = prefetched.episodes
            self._rngs = prefetched.rngs
            self._episodes.run(prefetched.job)
        else:
            _queue_starts(self._episodes, self._rngs, options)
            self._episodes.run()
        if len(self._episodes.helpers):
            self._prefetch(finished_episodes or self._episodes.twin())

        self.reset_infos = []
        for env_index in range(len(self._rngs)):
            info = self._episodes.outcome(env_index).info
            self.reset_infos += [info] * self._rows

    def _prefetch(self, spare_episodes: Episodes) -> None:
        """Let the helper threads do the next first solves while the agent learns. Those do not depend on actions."""
        rngs = [_copy_of(rng) for rng in self._rngs]
        _queue_starts(spare_episodes, rngs)
        self._early = _Prefetched(spare_episodes, rngs, spare_episodes.begin())

    def _abandon_prefetched(self) -> None:
        if self._early is not None:
            self._early.job.abandon()
            self._early = None

    def close(self) -> None:
        self._abandon_prefetched()
        self._episodes.helpers.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_early": None}

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        episodes = self._episodes
        per_episode: dict[str, Callable[[int], Any]] = {
            "instance": episodes.instance,
            "design": episodes.design,
            "scenario": episodes.scenarios.__getitem__,
            "rules": lambda _: episodes.rules,
            "source": lambda _: episodes.source,
            "last_step": lambda _: episodes.last_step,
        }
        read = per_episode.get(attr_name, lambda _: getattr(self, attr_name))
        return [read(row // self._rows) for row in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if attr_name != "scenario":
            raise AttributeError("the copies are not separate objects; only their scenario can be set")
        self._abandon_prefetched()
        for row in self._get_indices(indices):
            self._episodes.set_scenario(row // self._rows, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        raise AttributeError("the copies are not separate objects; use make_vec_env to call their methods")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class MEStarsVecEnv(_Batch):
    """A batch of environments as an SB3 `VecEnv`. It gives the episodes of `DummyVecEnv`, faster, but no pictures.

    Observations and actions have one row for each copy. For SB3 to log `rollout/ep_rew_mean`, put it in
    `VecRewardDifference` or `VecMonitor`.

    Args:
        num_envs: The number of copies.
        scenario: A `Scenario`, the name of a file or an example, or a list of equally sized scenarios, which the
            copies take in turn.
        threads: How many threads step the copies. By default, one for each core.
        env: The environment's id. By default it follows from the scenario.
        **options: Other arguments of `gym.make`.

    Example:
        >>> import agents
        >>> agents.MEStarsVecEnv(4, n_elements=8).reset().shape
        (4, 217)
    """

    def __init__(
        self,
        num_envs: int,
        scenario: Scenarios = None,
        threads: int | None = None,
        *,
        env: str | None = None,
        **options: Any,
    ) -> None:
        self._set_up(checked_count("num_envs", num_envs, high=MAX_ENVS), scenario, threads, env, options)
        episodes = self._episodes
        self.observation_layout = episodes.observation_layout
        self.action_layout = episodes.action_layout
        super().__init__(len(episodes.scenarios), episodes.observation_space, episodes.action_space)

    def reset(self) -> np.ndarray:
        self._start()
        return self._episodes.observations.copy()

    def step_async(self, actions: np.ndarray) -> None:
        self._episodes.queue_steps(actions)

    def step_wait(self) -> VecEnvStepReturn:
        episodes = self._episodes
        episodes.run()
        outcomes = [episodes.outcome(env_index) for env_index in range(self.num_envs)]
        rewards, terminated, truncated, infos = zip(*outcomes, strict=True)
        dones = np.logical_or(terminated, truncated)
        for env_index, info in enumerate(infos):
            info["TimeLimit.truncated"] = truncated[env_index] and not terminated[env_index]
            if dones[env_index]:
                info["terminal_observation"] = episodes.observations[env_index].copy()
        if dones[0]:  # all end together
            self._restart()
        return self._episodes.observations.copy(), np.array(rewards, np.float32), dones, list(infos)


class ElementVecEnv(_Batch):
    """An SB3 `VecEnv` in which each element is one copy, paid its marginal rate less its move's cost.

    A copy sees its element's block and the global one, and gives its (dx, dy), so any SB3 policy trained here
    serves any number of elements.

    The time left is observed and nothing counts after the last slot, so episodes end as terminal. The first element's
    last `info` is the surface's, with its score as the `episode` that SB3 logs as `rollout/ep_rew_mean`.

    Args:
        episodes: The number of surfaces. There are N_S copies for each.
        scenario: As for `MEStarsVecEnv`.
        threads: How many threads step the surfaces. By default, one for each core.
        env: The environment's id. By default it follows from the scenario.
        dead_zone: An action shorter than this share of the maximum step is a rest. It is saved with the model.
        slides: Whether a blocked move slides along the obstacle. By default it does, wherever the observation
            shows the obstacles. It is saved too.
        **options: Other arguments of `gym.make`.

    Example:
        >>> import agents
        >>> env = agents.ElementVecEnv(2, env="MEStarsMobile-v0")
        >>> env.num_envs, env.action_space.shape
        (32, (2,))
    """

    _episodes: MovingEpisodes

    def __init__(
        self,
        episodes: int,
        scenario: Scenarios = None,
        threads: int | None = None,
        *,
        env: str | None = None,
        dead_zone: float = 0.1,
        slides: bool | None = None,
        **options: Any,
    ) -> None:
        self._set_up(checked_count("episodes", episodes, high=MAX_ENVS), scenario, threads, env, options)
        self._features = element_episodes(self._episodes).task_spec.features
        check_credit(self._episodes)
        self._rows = self._episodes.scenarios[0].n_elements
        if slides is None:
            slides = self._features.shows_obstacles
        check_sliding(slides, self._episodes.task_spec)
        self._actions = ElementActions(dead_zone, slides)
        self._returns: float | np.ndarray = 0.0  # each surface's summed rewards in this episode
        self._opened = time.time()
        set_label(self._episodes.label, self._actions)
        self.observation_layout = self._features.layout(1)
        super().__init__(len(self._rngs) * self._rows, view_space(self._features), self._actions)

    def reset(self) -> np.ndarray:
        self._start()
        self._returns = 0.0
        return views(self._features, self._episodes.observations)

    def step_async(self, actions: np.ndarray) -> None:
        if np.shape(actions) != (self.num_envs, 2):
            raise InputError(f"the actions must have shape {(self.num_envs, 2)}, got {np.shape(actions)}")
        moves = self._actions.moves(actions, self._features, self._episodes.observations)
        self._episodes.queue_steps(moves)

    def step_wait(self) -> VecEnvStepReturn:
        episodes = self._episodes
        excess_before = excess_rates(episodes)
        episodes.run()
        rewards = credits(episodes, excess_before).ravel()
        observations = views(self._features, episodes.observations)
        self._returns = self._returns + episodes.rewards

        is_over = episodes.steps.item(0) >= episodes.last_step
        if is_over:
            infos = self._last_infos(observations)
            self._restart()
            self._returns = 0.0
            observations = views(self._features, self._episodes.observations)
        else:
            infos = [{} for _ in range(self.num_envs)]
        dones = np.full(self.num_envs, is_over)
        return observations, rewards.astype(np.float32), dones, infos

    def _last_infos(self, last_observations: np.ndarray) -> list[dict[str, Any]]:
        """Return each copy's info for the last step. That of a surface's first element also holds the surface's."""
        episodes = self._episodes
        n_steps = episodes.last_step
        scores = np.divide(self._returns, n_steps) if episodes.task_spec.over_time else episodes.rewards
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for env_index, score in enumerate(scores.tolist()):
            seconds = round(time.time() - self._opened, 6)
            summary = {"r": score, "l": n_steps, "t": seconds}  # as SB3's `Monitor` writes it
            infos[env_index * self._rows] = episodes.outcome(env_index).info | {"episode": summary}
        for info, observation in zip(infos, last_observations, strict=True):
            info["terminal_observation"] = observation
            info["TimeLimit.truncated"] = False
        return infos
