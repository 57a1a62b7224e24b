"""Contestants that are *live*: objects of the calling program, as opposed to names or files."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cloudpickle

from mestars_bench.contestants.contestant import Contestant, content_digest
from mestars_bench.contestants.functions import run_function
from mestars_bench.contestants.trained_agents import AgentEntry
from mestars_env import InputError, Instance, Result
from mestars_env.host.code_digest import code_digest

if TYPE_CHECKING:
    from agents import Agent
    from agents.sb3.live import TrainedIn


@dataclass(frozen=True, kw_only=True)
class Live(Contestant):
    entry: Any  # the user's object
    digest: str  # of its code and weights
    unsendable_reason: str | None = None
    trained_in: "TrainedIn | None" = None  # the set-up of an SB3 model's environment, if it has one

    def why_not_sendable(self) -> str | None:
        return self.unsendable_reason


@dataclass(frozen=True, kw_only=True)
class LiveAgent(Live, AgentEntry):
    @property
    def agent(self) -> "Agent":
        return self.entry

    def solver_identity(self) -> dict[str, Any]:
        return {"kind": "agent", "digest": self.digest}


@dataclass(frozen=True, kw_only=True)
class LiveFunction(Live):
    is_policy: bool = False

    def solver_identity(self) -> dict[str, Any]:
        kind = "policy" if self.is_policy else "optimiser"
        return {"kind": kind, "digest": self.digest}

    def solve(self, instance: Instance) -> Result:
        return run_function(self.entry, self.is_policy, instance, self.rules)


def is_agent(entry: object) -> bool:
    """Return whether this is an `Agent`, without importing torch."""
    return hasattr(entry, "check_fits")


def is_sb3_model(entry: object) -> bool:
    """Return whether this is an SB3 model or its policy, without importing torch."""
    return hasattr(entry, "predict") and hasattr(entry, "observation_space") and not is_agent(entry)


def live_entry(entry: Any, label: str, group: str, is_policy: bool) -> Live:
    """Return the contestant for a function. A policy may also be an `Agent` or an SB3 model.

    Of a model, a snapshot is taken.
    """
    trained_in = None
    if is_policy and is_sb3_model(entry):
        from agents.sb3.agent import as_agent
        from agents.sb3.model import snapshot

        model = snapshot(entry, label)
        trained_in = model.trained_in
        entry = as_agent(model)

    runs_as_agent = is_policy and is_agent(entry)
    if not (runs_as_agent or callable(entry)):
        wanted = "an SB3 model, an Agent, a function" if is_policy else "a function from an Instance to a Design"
        raise InputError(f"{label} must be {wanted} or a name, got {type(entry).__name__}")

    common_fields: dict[str, Any] = {
        "label": label,
        "group": group,
        "entry": entry,
        "unsendable_reason": _why_not_sendable(entry),
    }
    if runs_as_agent:
        digest = content_digest(entry.fingerprint())
        return LiveAgent(digest=digest, trained_in=trained_in, **common_fields)
    digest = code_digest(entry, label)
    return LiveFunction(digest=digest, is_policy=is_policy, **common_fields)


def _why_not_sendable(entry: object) -> str | None:
    """Return why a worker might not get the very code that the caller holds, or None if it would.

    What a module defines is pickled by name, and the file behind it may have changed since it was imported.
    """
    try:
        cloudpickle.dumps(entry)
    except Exception as error:  # pickling runs the user's code
        return f"it cannot be pickled ({type(error).__name__}: {error})"
    module = getattr(entry, "__module__", None) or "__main__"
    package = module.partition(".")[0]
    if package in ("__main__", "agents"):
        return None
    return "its module may have changed since it was imported. To use more cores, enter it as 'module:name'"
