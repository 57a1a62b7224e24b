"""Agents that run behind their users' own wrappers."""

import uuid
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle

from mestars_bench.contestants.kinds import Live, content_digest, is_sb3_model
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.env.wrapped import Wrap, check_wrap, wrapped_env, wrapped_rollout

OWN_OBSERVATION = "its own observation"


@dataclass(frozen=True, kw_only=True)
class WrappedEntry(Live):
    """`entry` maps the wrapped environment's observation to its action. It runs in the calling process."""

    wrap: Wrap
    env: str | None = None  # the one that it trained in, if that is known
    marks: frozenset[str] = frozenset()
    saved: bool = False  # whether it came from a .zip
    is_policy = True

    def own_identity(self) -> dict[str, Any]:
        return {"kind": "agent", "digest": self.digest, "wrapped": True}

    def own_env(self) -> str | None:
        return self.env

    def channels_met(self) -> frozenset[str]:
        return self.marks

    def knowledge(self) -> str:
        return OWN_OBSERVATION

    def check(self, scenario: Scenario) -> None:
        instance = Instance.draw(self.rules.kind.adopt(scenario), split="validation")
        env = wrapped_env(instance, self.rules, self.wrap)
        if "<NormalizeObservation<" in str(env):
            warnings.warn(
                f"{self.label}: wrap's NormalizeObservation starts each episode with no statistics. Use VecNormalize",
                stacklevel=2,
            )
        if hasattr(self.entry, "check_fits"):
            self.entry.check_fits(env, self.label)
        try:
            check_wrap(instance, self.rules, self.wrap)
        except InputError as error:
            raise InputError(f"agent {self.label}: {error}") from None

    def solve(self, instance: Instance) -> Result:
        return wrapped_rollout(instance, self.entry, self.rules, self.wrap)


def wrapped_entry(entry: Any, wrap: Wrap, label: str, group: str) -> WrappedEntry:
    """For a live SB3 model, a `WrappedPolicy` or a function."""
    if not callable(wrap):
        raise InputError(f"wrap must be a function or class from an environment to a wrapped one, got {wrap!r}")
    known: dict[str, Any] = {}
    if is_sb3_model(entry):
        from agents.sb3.live import set_up_of
        from agents.sb3.wrapped import WrappedPolicy

        known["trained_in"], entry = set_up_of(entry.get_env()), WrappedPolicy.of_model(entry, label)
    if not callable(entry):
        raise InputError(f"{label} must be an SB3 model or a function, got {type(entry).__name__}")
    if is_ours := type(entry).__module__.startswith("agents."):
        known |= {"env": entry.label.env, "marks": entry.label.channel_marks}
    if known.get("trained_in"):
        known["env"] = known["trained_in"][1].env
    content = uuid.uuid4().bytes
    with suppress(Exception):  # pickling runs the user's code
        content = (entry.fingerprint() if is_ours else cloudpickle.dumps(entry)) + cloudpickle.dumps(wrap)
    digest = content_digest(content)
    return WrappedEntry(label=label, group=group, entry=entry, wrap=wrap, digest=digest, travels=False, **known)
