"""Agents that run behind their users' own wrappers."""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import gymnasium

from mestars_bench.contestants.kinds import Live, is_sb3_model
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.env.play.rollout import Wrap, last_step_of, rollout, try_wrap
from mestars_env.env.setup.labels import Label
from mestars_env.host.code_digest import code_digest

if TYPE_CHECKING:
    from agents.sb3.model import SB3Model

OWN_OBSERVATION, OWN_ACTION = "its own observation", "its own action"


@dataclass(frozen=True, kw_only=True)
class WrappedEntry(Live):
    """`entry` maps the wrapped environment's observation to its action. It runs in the calling process.

    For an SB3 `model`, it is made once the wrappers have been tried.
    """

    wrap: Wrap
    model: "SB3Model | None" = None
    known: Label = field(default_factory=lambda: Label(None, frozenset(), {}))  # of its training
    observe_gradient: bool = True
    saved: bool = False  # whether it came from a .zip
    changed: tuple[str, ...] = ()  # by the wrappers: "observation", "action" or both
    stays_because: str | None = "it runs behind your wrappers"
    is_policy = True

    def own_identity(self) -> dict[str, Any]:
        return {"kind": "agent", "digest": self.digest, "wrapped": True}

    def own_env(self) -> str | None:
        return self.known.env

    def meets_drawn_errors(self) -> bool:
        """A wrapper may show the policy its rewards. Their draws are not those of the score."""
        return True

    def sees_gradient(self) -> bool:
        return self.observe_gradient

    def training(self) -> Mapping[str, Any]:
        return {"request": self.known.request} if self.known.request and not self.trained_in else {}

    def channels_met(self) -> frozenset[str]:
        return self.known.channel_fingerprints

    def knowledge(self) -> str:
        seen = OWN_OBSERVATION if "observation" in self.changed else self.rules.policies_know
        return f"{seen}; {OWN_ACTION}" if "action" in self.changed else seen

    @property
    def _last_step(self) -> int | None:
        return last_step_of(self.trained_in.cut if self.trained_in else None, self.rules)

    def checked(self, scenario: Scenario) -> Self:
        instance, policy = Instance.draw(self.rules.task_spec.adopt(scenario), split="validation"), self.entry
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
        while isinstance(env, gymnasium.Wrapper):
            if isinstance(env, gymnasium.wrappers.NormalizeObservation):
                problem = "wrap's NormalizeObservation starts each episode with no statistics"
                warnings.warn(f"{self.label}: {problem}. Use VecNormalize", stacklevel=2)
            env = env.env
        return dataclasses.replace(self, entry=policy, changed=tuple(changed))

    def solve(self, instance: Instance) -> Result:
        return rollout(instance, self.entry, self.rules, self.wrap, self._last_step)


def _digest(wrap: Wrap, policy: object, label: str) -> str:
    if not callable(wrap):
        raise InputError(f"wrap must be a function or class from an environment to a wrapped one, got {wrap!r}")
    return code_digest((policy, wrap), f"{label} or its wrapper")


def wrapped_model(model: "SB3Model", wrap: Wrap, label: str, group: str, saved: bool = False) -> WrappedEntry:
    from agents.sb3.wrapped import acting_parts, saw_gradient

    return WrappedEntry(
        label=label,
        group=group,
        entry=None,
        digest=_digest(wrap, acting_parts(model), label),
        trained_in=model.trained_in,
        wrap=wrap,
        model=model,
        known=model.label,
        observe_gradient=saw_gradient(model),
        saved=saved,
    )


def wrapped_entry(entry: Any, wrap: Wrap, label: str, group: str) -> WrappedEntry:
    """For a live SB3 model or a function."""
    if is_sb3_model(entry):
        from agents.sb3.model import snapshot

        return wrapped_model(snapshot(entry, label), wrap, label, group)
    if not callable(entry):
        raise InputError(f"{label} must be an SB3 model or a function, got {type(entry).__name__}")
    digest = _digest(wrap, entry, label)
    return WrappedEntry(label=label, group=group, entry=entry, wrap=wrap, digest=digest)
