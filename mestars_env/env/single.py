"""`MEStarsRSMA-v0`."""

import os
from collections import deque
from typing import Any

import gymnasium
import numpy as np

from mestars_env.design import Design
from mestars_env.env.episodes import Episodes, parse_arguments
from mestars_env.env.features import observation_layout
from mestars_env.errors import check_names
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario


class MEStarsEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Move the elements of a STARS; a tracker re-tunes precoders, surface and shares after each move.

    ## Action
    float32 (2 N_S,) in [-1, 1]: a (dx, dy) per element, times `max_step_wavelengths`. Larger values are
    clipped. A move that would break the region or the spacing is shortened.

    ## Observation
    A flat float32 Box: a block per element, then a global block. `observation_layout` names the entries.

    ## Reward
    The robust sum rate of `design`, in bit/s/Hz. If rate floors are missed, `shortfall_penalty` times
    the total shortfall is taken off. `info` holds `sum_rate`, `feasible`, `shortfall` and `reward`,
    also at reset.

    ## Episode
    One `Instance`: `reset(options={"instance": ...})`, else a random one. It is truncated after
    `episode_steps` moves and never terminates.

    ## Arguments
    - `scenario`: a `Scenario` or the path of a scenario file. Any field can also be given by name.
    - `episode_steps` (16), `max_step_wavelengths` (0.25), `shortfall_penalty` (10).
    - `tracker_effort` (1): multiplies the tracker's budget.
    - `observe_gradient` (True): if False, the gradient entries are zero.
    - `split` ("train"): the stream that random instances come from.
    - `channel_file`, `channel_options`: draw episodes from your own channels instead.
    - `render_mode`: "rgb_array" or "human".
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, scenario: Scenario | str | os.PathLike[str] | None = None, render_mode: str | None = None, **options: Any
    ) -> None:
        if render_mode is not None:
            check_names("render_mode", [render_mode], self.metadata["render_modes"])
        self.scenario, rules = parse_arguments(scenario, options)
        self.render_mode = render_mode
        self._episodes = Episodes([self.scenario], rules)
        self.action_space = self._episodes.action_space
        self.observation_space = self._episodes.observation_space
        self.observation_layout = observation_layout(self.scenario.n_elements)
        self._action_shape = (2 * self.scenario.n_elements,)
        self._trail: deque[np.ndarray] = deque(maxlen=rules.episode_steps + 1)
        self._viewer: Any = None

    @property
    def instance(self) -> Instance:
        return self._episodes.instance(0)

    @property
    def design(self) -> Design:
        return self._episodes.design(0)

    @property
    def positions(self) -> np.ndarray:
        return self._episodes.slots.positions[0].copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.queue_start(0, self._episodes.choose(0, self.np_random, options))
        self._trail.clear()
        return self._advance(), self._episodes.outcome(0)[2]

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._episodes.queue_steps(action, self._action_shape)
        observation = self._advance()
        reward, truncated, info = self._episodes.outcome(0)
        return observation, reward, False, truncated, info

    def _advance(self) -> np.ndarray:
        self._episodes.run()
        if self.render_mode is not None:
            self._trail.append(self.positions)
            if self.render_mode == "human":
                self.render()
        return self._episodes.slots.observations[0].copy()

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn('render() needs gym.make(..., render_mode="rgb_array") or "human"')
            return None
        from mestars_env.picture import Window, design_picture

        if self.render_mode == "rgb_array":
            return design_picture(self.instance, self.design, np.array(self._trail))
        self._viewer = self._viewer or Window(1 / self.metadata["render_fps"])
        self._viewer.show(self.instance, self.design, np.array(self._trail))
        return None

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}
