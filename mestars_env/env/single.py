"""The single environment behind every id."""

import dataclasses
from collections import deque
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np

from mestars_env.design import Design
from mestars_env.env.dynamics.episodes import OBJECTIVE, Episodes, open_episodes
from mestars_env.env.setup.arguments import limited, refuse_fixed
from mestars_env.env.setup.base import GivenScenario, OnEpisodes
from mestars_env.env.setup.outer import wrappers_resetting
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario
from mestars_env.tasks.specs import ENV_ID

if TYPE_CHECKING:
    from mestars_env.env.picture import Window

_STOCK_WRAPPER_PACKAGES = ("gymnasium.", "stable_baselines3.")


class MEStarsEnv(OnEpisodes, gymnasium.Env[np.ndarray, np.ndarray]):
    """The Gymnasium environment behind every id. Make it with `gym.make`.

    An action moves the elements. A solver inside, the tracker, then tunes the precoders, the surface and the shares.
    `MEStarsFullControl-v0` has no tracker: its action sets those too, and `action_layout` names the parts.

    **Which id to train on.** A stock MLP with default settings, such as SB3's `MlpPolicy`, learns nothing in
    `MEStarsRSMA-v0`. Use `agents.SharedPPOPolicy` there, or take `MEStarsCompact-v0`. That is the same task and score,
    but it shows only the gradient and the time left, and pays five times the change in the reward.

    **Action.** float32 (2 N_S,) in [-1, 1]: a (dx, dy) for each element, times `max_step_wavelengths`. Larger values
    are clipped. A move that would break the region or the spacing is shortened.

    **Observation.** A flat float32 vector: a block for each element, then a global block. `observation_layout` names
    the entries.

    **Reward.** The scenario's objective for `design`, in bit/s/Hz: by default the robust sum rate. Missed rate floors
    are charged for, and where users move, so is the distance that the elements travel. With `problem=`, it is that
    `Problem`'s objective. With drawn errors, such as `drawn_nmse_db=-20`, it is their `measure`. With
    `pilot_symbols`, it is the goodput on the true channel less the pilots' time, and all else sees only the estimate.

    **Episode.** One `Instance`: that of `reset(options={"instance": ...})`, or else a random one. After
    `episode_steps` moves it is truncated, or in `MEStarsCompact-v0` terminated.

    **Version history.** v0 is the first version of each id. A change to dynamics, observation or reward gets a new one.

    Args:
        scenario: A `Scenario`, a dict of its fields, or the name of a file or an example.
        render_mode: None, "rgb_array" or "human".
        env: The id, which `gym.make` fills in.
        **options: Any scenario field, and the episode's settings, such as `episode_steps`. The manual's page on the
            environments lists them.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("mestars_env:MEStarsRSMA-v0", n_elements=8)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
        >>> observation.shape, env.action_space.shape, sorted(info)
        ((217,), (16,), ['feasible', 'reward', 'shortfall', 'sum_rate'])
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, scenario: GivenScenario = None, render_mode: str | None = None, *, env: str = ENV_ID, **options: Any
    ) -> None:
        episodes = open_episodes(1, env, [scenario], options, threads=1)
        self._attach(episodes, render_mode, length_given="episode_steps" in options)

    def _attach(self, episodes: Episodes, render_mode: str | None, length_given: bool) -> None:
        """Set up the environment on this batch of one episode. `length_given` says if the user set `episode_steps`."""
        self._open(episodes, render_mode)
        self._length_given = length_given
        self._own_limit = episodes.delivery.max_episode_steps  # beside those of any wrappers
        self.action_space = episodes.action_space
        self.observation_space = episodes.observation_space
        self.places = self.rules.task_spec.features.places.copy()
        if self.rules.task_spec.over_time:
            self.metadata = self.metadata | {"render_fps": 12}
        # For pictures, each step's positions, and its (seconds, objective, reward).
        self._trail: deque[np.ndarray] = deque()
        self._rates: deque[tuple[float, float, float]] = deque()
        self._viewer: Window | None = None
        self._wrappers_scenario: object = None  # the last one that was taken over from a wrapper

    @property
    def instance(self) -> Instance:
        """The episode's problem, at time zero. With pilots, this is the estimate."""
        return self._episodes.instance(0)

    @property
    def design(self) -> Design:
        """The design that earned the last reward."""
        return self._episodes.design(0)

    @property
    def positions(self) -> np.ndarray:
        """(N_S, 2): where the elements are now, in wavelengths."""
        self._episodes.check_started(0)
        return self._episodes.positions[0].copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._follow_wrappers()
        start = self._episodes.choose(0, self.np_random, options)
        self._episodes.queue_start(0, start)
        self._trail = deque(maxlen=self.rules.episode_steps + 1)
        self._rates = deque(maxlen=self.rules.episode_steps + 1)
        observation, _, _, _, info = self._advance()
        return observation, info

    def _follow_wrappers(self) -> None:
        """Take over any scenario and time limit that were set on the wrappers around this environment."""
        limits = [self._own_limit] if self._own_limit else []
        for wrapper in wrappers_resetting(self):
            self._follow_attributes(wrapper)
            if isinstance(wrapper, gymnasium.wrappers.TimeLimit):
                limits.append(wrapper._max_episode_steps)

        limit = min(limits, default=None)
        episodes = self._episodes
        if limit != episodes.delivery.max_episode_steps:
            episodes.rules = limited(self.rules, limit, self._length_given)
            episodes.delivery = dataclasses.replace(episodes.delivery, max_episode_steps=limit)
            episodes.label_spaces()

    def _follow_attributes(self, wrapper: gymnasium.Wrapper) -> None:
        # A user's own wrapper may have attributes of any name, so there only a `Scenario` counts.
        is_stock = type(wrapper).__module__.startswith(_STOCK_WRAPPER_PACKAGES)
        if is_stock:
            for name in vars(wrapper):
                refuse_fixed(self, name, (MEStarsEnv,))
        assigned = vars(wrapper).get("scenario")
        is_meant_as_scenario = isinstance(assigned, Scenario) or (is_stock and assigned)
        if is_meant_as_scenario and assigned is not self._wrappers_scenario:
            self.scenario = assigned
            self._wrappers_scenario = assigned

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._episodes.queue_steps(action, batched=False)
        return self._advance()

    def _advance(self) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._episodes.run()
        outcome = self._episodes.outcome(0)
        if self.render_mode is not None:
            self._trail.append(self.positions)
            objective = self._episodes.totals.item(0, OBJECTIVE)
            self._rates.append((self._episodes.seconds(0), objective, outcome.reward))
            if self.render_mode == "human":
                self.render()
        return self._episodes.observations[0].copy(), *outcome

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn('render() needs gym.make(..., render_mode="rgb_array") or "human"')
            return None
        from mestars_env.env.picture import Window, picture_of, scene_under

        instance_now = self.instance.at(self._episodes.seconds(0))
        scene = scene_under(self.rules.problem, instance_now, self.design, np.array(self._trail))
        if self.rules.task_spec.over_time:
            duration = self.rules.episode_steps * self.rules.slot_seconds
            scene = scene._replace(rates=np.array(self._rates), duration=duration)
        if self.render_mode == "rgb_array":
            return picture_of(scene)
        if self._viewer is None:
            self._viewer = Window(seconds_per_frame=1 / self.metadata["render_fps"])
        self._viewer.show(scene)
        return None

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}
