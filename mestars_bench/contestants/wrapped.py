"""Agents that run behind their users' own wrappers."""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import gymnasium

from mestars_bench.contestants.live import Live, is_sb3_model
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.env.play.rollout import Wrap, last_step_of, rollout, try_wrap
from mestars_env.env.setup.labels import Label
from mestars_env.host.code_digest import code_digest

if TYPE_CHECKING:
    from agents.sb3.model import SB3Model

# What a report says that an agent knows, if its wrappers replace the observation or the action.
OWN_OBSERVATION = "its own observation"
OWN_ACTION = "its own action"


def _empty_label() -> Label:
    return Label(None, frozenset(), {})


@dataclass(frozen=True, kw_only=True)
class WrappedEntry(Live):
    """A policy behind `wrap`. It runs in the calling process.

    `entry` maps the wrapped environment's observation to its action. For an SB3 `model`, `entry` is None until
    `checked` has tried the wrappers.
    """

    wrap: Wrap
    model: "SB3Model | None" = None
    training_label: Label = field(default_factory=_empty_label)  # what the model's spaces say of its training
    observe_gradient: bool = True
    is_from_zip: bool = False
    changed_by_wrappers: tuple[str, ...] = ()  # "observation", "action" or both
    unsendable_reason: str | None = "it runs behind your wrappers"
    is_policy = True

    def solver_identity(self) -> dict[str, Any]:
        return {"kind": "agent", "digest": self.digest, "wrapped": True}

    def trained_env(self) -> str | None:
        return self.training_label.env

    def sees_rewards(self) -> bool:
        """Return True, since a wrapper may put the rewards into the observation."""
        return True

    def sees_gradient(self) -> bool:
        return self.observe_gradient

    def training(self) -> Mapping[str, Any]:
        request = self.training_label.request
        if request and not self.trained_in:
            return {"request": request}
        return {}

    def seen_channels(self) -> frozenset[str]:
        return self.training_label.channel_fingerprints

    def knowledge(self) -> str:
        knowledge = OWN_OBSERVATION if "observation" in self.changed_by_wrappers else self.rules.policies_know
        if "action" in self.changed_by_wrappers:
            return f"{knowledge}; {OWN_ACTION}"
        return knowledge

    @property
    def _last_step(self) -> int | None:
        """The step at which its episodes end, if a time limit cut them short in training."""
        cut = self.trained_in.cut if self.trained_in else None
        return last_step_of(cut, self.rules)

    def checked(self, scenario: Scenario) -> Self:
        """Try the wrappers on one instance. Return a copy that has its policy, and knows what they change."""
        instance = Instance.draw(self.rules.task_spec.adopt(scenario), split="validation")
        policy = self.entry
        try:
            env, changed = try_wrap(instance, self.rules, self.wrap, self._last_step)
            if self.model is not None:
                from agents.sb3.wrapped import WrappedPolicy

                policy = WrappedPolicy(self.model, env)
        except InputError as error:
            raise InputError(f"agent {self.label}: {error}") from None
        except Exception as error:  # the wrappers are the user's code
            raise InputError(
                f"agent {self.label}: wrap fails on {self.rules.env} with {type(error).__name__}: {error}. "
                "If it is for another environment, name that with env="
            ) from error
        _warn_of_normalize_observation(env, self.label)
        return dataclasses.replace(self, entry=policy, changed_by_wrappers=tuple(changed))

    def solve(self, instance: Instance) -> Result:
        return rollout(instance, self.entry, self.rules, self.wrap, self._last_step)


def _warn_of_normalize_observation(env: gymnasium.Env, label: str) -> None:
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.wrappers.NormalizeObservation):
            warnings.warn(
                f"{label}: wrap's NormalizeObservation starts each episode with no statistics. Use VecNormalize",
                stacklevel=3,
            )
        env = env.env


def _digest_with_wrap(wrap: Wrap, policy: object, label: str) -> str:
    if not callable(wrap):
        raise InputError(f"wrap must be a function or class from an environment to a wrapped one, got {wrap!r}")
    return code_digest((policy, wrap), f"{label} or its wrapper")


def wrapped_model(model: "SB3Model", wrap: Wrap, label: str, group: str, is_from_zip: bool = False) -> WrappedEntry:
    """Return the contestant for a loaded SB3 model, or a snapshot of a live one, behind `wrap`."""
    from agents.sb3.wrapped import acting_parts, saw_gradient

    return WrappedEntry(
        label=label,
        group=group,
        entry=None,
        digest=_digest_with_wrap(wrap, acting_parts(model), label),
        trained_in=model.trained_in,
        wrap=wrap,
        model=model,
        training_label=model.label,
        observe_gradient=saw_gradient(model),
        is_from_zip=is_from_zip,
    )


def wrapped_entry(entry: Any, wrap: Wrap, label: str, group: str) -> WrappedEntry:
    """Return the contestant for a live SB3 model or a function behind `wrap`."""
    if is_sb3_model(entry):
        from agents.sb3.model import snapshot

        return wrapped_model(snapshot(entry, label), wrap, label, group)
    if not callable(entry):
        raise InputError(f"{label} must be an SB3 model or a function, got {type(entry).__name__}")
    digest = _digest_with_wrap(wrap, entry, label)
    return WrappedEntry(label=label, group=group, entry=entry, wrap=wrap, digest=digest)
