"""What the single and the batched Gymnasium environment share."""

import dataclasses
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium.error import DependencyNotInstalled

from mestars_env.design import Design
from mestars_env.env.dynamics.episodes import Episodes
from mestars_env.env.setup.arguments import ChannelSource, refuse_fixed
from mestars_env.errors import check_names
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario
from mestars_env.settings.placeholder_geometry import GivenScenario
from mestars_env.tasks.rules import Rules


class Objects(np.ndarray):
    """A batch's designs or instances."""


# The objects in a last step's `info` pass unchanged through Gymnasium's array wrappers, such as `NumpyToTorch`.
with suppress(ImportError, DependencyNotInstalled):
    from gymnasium.wrappers.array_conversion import array_conversion

    for _class in (Design, Instance, Objects):
        array_conversion.register(_class, lambda value, *_, **__: value)


class OnEpisodes:
    """The base of an environment that is a thin layer on one `Episodes`."""

    metadata: dict[str, Any]

    def _open(self, episodes: Episodes, render_mode: str | None) -> None:
        if render_mode is not None:
            check_names("render_mode", [render_mode], self.metadata["render_modes"])
        self._episodes = episodes
        self.observation_layout = episodes.observation_layout
        self.action_layout = episodes.action_layout
        self.render_mode = render_mode

    @property
    def scenario(self) -> Scenario:
        return self._episodes.scenarios[0]

    @scenario.setter
    def scenario(self, scenario: GivenScenario) -> None:
        for env_index in range(len(self._episodes.scenarios)):
            self._episodes.set_scenario(env_index, scenario)

    @property
    def rules(self) -> Rules:
        return self._episodes.rules

    @property
    def last_step(self) -> int:
        """`episode_steps`, unless a time limit cuts the episode short."""
        return self._episodes.last_step

    @property
    def source(self) -> ChannelSource:
        return self._episodes.source

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_fixed(self, name, tuple(OnEpisodes.__subclasses__()))
        if name == "spec" and value is not None:
            value = dataclasses.replace(value, kwargs=_for_json(value.kwargs))
        super().__setattr__(name, value)


def _for_json(value: object) -> object:
    """Return the value with plain types for those of NumPy and for paths, so that `EnvSpec.to_json` can write it."""
    if isinstance(value, Mapping):
        return {name: _for_json(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_for_json(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value
