"""The rules of an episode."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mestars_env.custom.posed import Posed
from mestars_env.env.kinds import ENV_ID, Kind, kind_named
from mestars_env.errors import InputError, check_keywords, checked_count, checked_number, checked_switch
from mestars_env.scenario import field_names

_OVER_TIME = {"slot_seconds": 0.01, "move_cost": 2.0}
_OF_THE_TRACKER = {"tracker_effort": 1, "tracker_restarts": False}
_LIMITS = {
    "max_step_wavelengths": (1e-6, 1e6),
    "shortfall_penalty": (0.0, 1e6),
    "slot_seconds": (0.0, 1e6),
    "move_cost": (0.0, 1e6),
}


@dataclass(frozen=True, kw_only=True)
class Rules:
    """`MEStarsEnv` describes each. Make them with `rules_for`, which knows each environment's defaults."""

    env: str = ENV_ID
    episode_steps: int = 16
    max_step_wavelengths: float = 0.25
    tracker_effort: int = 1
    tracker_restarts: bool = False
    shortfall_penalty: float = 10.0
    observe_gradient: bool = True
    slot_seconds: float = 0.0
    move_cost: float = 0.0
    problem: Posed | None = None

    def __post_init__(self) -> None:
        for name in ("episode_steps", "tracker_effort"):
            object.__setattr__(self, name, checked_count(name, getattr(self, name), high=10**6))
        for name, limits in _LIMITS.items():
            object.__setattr__(self, name, checked_number(name, getattr(self, name), *limits))
        for name in ("tracker_restarts", "observe_gradient"):
            checked_switch(name, getattr(self, name))

    @property
    def kind(self) -> Kind:
        return kind_named(self.env)

    @property
    def policies_know(self) -> str:
        """For tables."""
        kind = self.kind
        if self.observe_gradient:
            return kind.policies_know
        return f"{kind.known_without_gradient or kind.policies_know}; no gradient"

    def with_observation_of(self, env: str) -> "Rules":
        """The same episodes, as `env` shows them, and without the tracker's rules if it has none."""
        kind = kind_named(env)
        hidden = not self.observe_gradient and kind.features.has_gradient
        unused: dict[str, Any] = {} if kind.tracked else _OF_THE_TRACKER
        return dataclasses.replace(self, env=env, observe_gradient=not hidden, **unused)

    def for_policy(self, observe_gradient: bool) -> "Rules":
        """A policy may hide the gradient from itself."""
        return self if observe_gradient else dataclasses.replace(self, observe_gradient=False)

    def changes(self) -> dict[str, Any]:
        """What differs from the environment's defaults."""
        defaults = vars(rules_for(self.env))
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def to_dict(self) -> dict[str, Any]:
        """Arguments for `rules_for`. Empty for the paper's environment as it comes, which keeps stored keys valid."""
        stored = {} if self.problem is None else {"problem": self.problem.to_dict()}
        return ({} if self.env == ENV_ID else {"env": self.env}) | self.changes() | stored

    @property
    def playable(self) -> bool:
        return self.problem is None or not (self.kind.features.maps and self.problem.overrides("hops"))

    def check_playable(self) -> None:
        if not self.playable:
            raise InputError(
                f"{self.env} shows the worth of places on the instance's own channel, so no policy can play a problem "
                "that overrides hops there. Optimisers such as autodiff can solve it"
            )


RULE_NAMES = tuple(name for name in field_names(Rules) if name != "env")
EPISODE_RULES = tuple(name for name in RULE_NAMES if name != "problem")  # those that bind only a method that plays one


def rules_for(env: str = ENV_ID, **given: Any) -> Rules:
    kind = kind_named(env)
    check_keywords("environment argument", given, RULE_NAMES)
    if not kind.over_time and (misplaced := [name for name in given if name in _OVER_TIME]):
        raise InputError(f"{kind.id} is static, so it has no {misplaced[0]}. Use MEStarsMobile-v0")
    if not kind.tracked and (misplaced := [name for name in given if name in _OF_THE_TRACKER]):
        raise InputError(f"{kind.id} has no tracker, so it has no {misplaced[0]}")
    if not kind.features.has_gradient and given.get("observe_gradient") is False:
        raise InputError(f"{kind.id} has no gradient to hide, so leave out observe_gradient")
    if isinstance(given.get("problem"), Mapping):  # as stored, without its code
        given["problem"] = Posed(**given["problem"])
    if kind.over_time and given.get("problem") is not None:
        raise InputError(f"users move in {kind.id}, where a problem of your own is not supported")
    defaults: dict[str, Any] = {"episode_steps": kind.episode_steps, **(_OVER_TIME if kind.over_time else {})}
    return Rules(env=kind.id, **(defaults | given))
