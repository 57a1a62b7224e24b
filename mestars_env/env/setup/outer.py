"""Finding the wrappers around an environment.

`gym.make(max_episode_steps=...)` and SB3's `set_attr` put settings on wrappers, and tell the environment nothing.
Gymnasium links only inwards, so the wrappers are found among the callers of `reset`.
"""

import inspect
from collections.abc import Iterator

import gymnasium

_DEPTH = 64  # frames


def wrappers_resetting(env: gymnasium.Env) -> Iterator[gymnasium.Wrapper]:
    """Yield the wrappers of `env` whose `reset` is running now, the innermost first."""
    frame = inspect.currentframe()
    for _ in range(_DEPTH):
        if frame is None:
            return
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "reset" else None
        if isinstance(caller, gymnasium.Wrapper) and caller.unwrapped is env:
            yield caller
        frame = frame.f_back
