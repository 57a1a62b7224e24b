"""Reading what a live model's wrappers do to its observations. Rescaled actions show in its action space."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import gymnasium
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper

from agents.sb3.preprocessing import FrameStack, Step, normalisation_of
from agents.wrappers import BalancedRewards, RewardDifference, VecRewardDifference, layers
from mestars_env import InputError, Scenario
from mestars_env.env.play.rollout import Cut
from mestars_env.env.setup.arguments import ChannelSource, limited
from mestars_env.tasks.rules import Rules

_NEED_NO_STEP = (
    gymnasium.Wrapper, gymnasium.RewardWrapper, Monitor, RewardDifference,
    wrappers.Autoreset, wrappers.HumanRendering, wrappers.NormalizeReward, wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker, wrappers.RecordEpisodeStatistics, wrappers.RecordVideo, wrappers.RenderCollection,
    wrappers.RescaleAction, wrappers.TimeLimit, wrappers.FlattenObservation,
    vec_env.VecCheckNan, vec_env.VecMonitor, vec_env.VecVideoRecorder, BalancedRewards, VecRewardDifference,
)  # fmt: skip
_KNOWN = (*_NEED_NO_STEP, wrappers.FrameStackObservation, vec_env.VecFrameStack, vec_env.VecNormalize)
_METHODS = ("reset", "step", "step_async", "step_wait", "observation", "action", "normalize_obs", "_normalize_obs")


def is_readable(env: VecEnv) -> bool:
    """Whether the copies inside can be asked for their attributes. SuperSuit's cannot."""
    return isinstance(env.unwrapped, VecEnv)


class TrainedIn(NamedTuple):
    scenario: Scenario
    rules: Rules
    source: ChannelSource
    cut: Cut | None


def set_up_of(env: VecEnv | None) -> TrainedIn | None:
    """That of the first copy, if it is one of our environments and can be asked."""
    if env is None or not is_readable(env) or not env.has_attr("rules"):
        return None
    scenario, rules, source, last = (env.get_attr(name, 0)[0] for name in ("scenario", "rules", "source", "last_step"))
    if env.has_attr("_max_episode_steps"):  # an environment learns of Gymnasium's time limit only at its first reset
        last = env.get_attr("_max_episode_steps", 0)[0]
        rules = limited(rules, last, length_given=False)
    return TrainedIn(scenario, rules, source, Cut(last, rules.episode_steps) if last < rules.episode_steps else None)


def _wrapper_names(printed: str) -> list[str]:
    """An environment prints as <Outer<Inner<Env<id>>>>, or with <Env instance> at the centre."""
    return re.findall(r"<(\w+)(?=<\w+[< ])", printed)


def changing_wrappers(printed: str) -> set[str]:
    """The wrappers in a printed environment that may change its observations or actions."""
    harmless = {kind.__name__ for kind in (*_NEED_NO_STEP, *_descendants(gymnasium.RewardWrapper))}
    return set(_wrapper_names(printed)) - harmless


def live_steps(env: VecEnv, name: str, inside_copies: bool = True) -> list[Step]:
    """The steps to `env`'s observation, from the bare environment's, or else from that of a copy with its wrappers."""
    if not isinstance(env, VecEnvWrapper):
        return _steps_inside_copies(env, name) if inside_copies else []
    steps, kind = live_steps(env.venv, name, inside_copies), _known_kind(type(env), name)
    if isinstance(env, vec_env.VecNormalize) and env.norm_obs:
        steps.append(normalisation_of(env))
    elif isinstance(env, vec_env.VecFrameStack):
        if len(env.observation_space.shape or ()) != 1:
            raise _refusal(name, f"{kind.__name__} around another frame stack, or a Dict")
        steps.append(FrameStack(env.stacked_obs.n_stack, "zero"))
    return steps


def _steps_inside_copies(env: VecEnv, name: str) -> list[Step]:
    if not isinstance(env, DummyVecEnv | SubprocVecEnv):
        if not any(parent.__module__.startswith("agents.") for parent in type(env).__mro__):
            raise _refusal(name, type(env).__name__)
        return []
    stack = wrappers.FrameStackObservation
    counts = {[_known_kind(kind, name) for kind in kinds].count(stack) for kinds in _wrapper_classes(env, name)}
    if counts == {0}:
        return []
    settings = set(zip(env.get_attr("stack_size"), env.get_attr("padding_type"), strict=True)) if counts == {1} else ()
    if len(settings) != 1:
        raise _refusal(name, "several different FrameStackObservation wrappers")
    ((depth, padding),) = settings
    if padding not in ("zero", "reset"):
        raise _refusal(name, "FrameStackObservation with a padding of its own")
    return [FrameStack(int(depth), padding)]


def _wrapper_classes(env: DummyVecEnv | SubprocVecEnv, name: str) -> list[list[type]]:
    """Each copy's wrappers."""
    if isinstance(env, DummyVecEnv):
        return [[type(layer) for layer in layers(one)] for one in env.envs]
    # A subprocess dies if asked for a wrapper that it cannot pickle, so only their names are fetched.
    chains = list(map(_wrapper_names, env.env_method("__str__")))
    classes, loaded = {}, set(_descendants(gymnasium.Wrapper))
    for label in {label for chain in chains for label in chain}:
        kinds = {_known_kind(kind, name) for kind in loaded if kind.__name__ == label}
        if len(kinds) != 1:
            raise _refusal(name, label)
        classes[label] = kinds.pop()
    return [[classes[label] for label in chain] for chain in chains]


def _descendants(kind: type) -> Iterator[type]:
    yield kind
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield from _descendants(child)


def _known_kind(kind: type, name: str) -> type:
    """The known wrapper that `kind` is, or that it extends without touching observations and actions."""
    for known in kind.__mro__:
        if known in _KNOWN and all(getattr(kind, method, None) is getattr(known, method, None) for method in _METHODS):
            return known
    raise _refusal(name, kind.__name__)


def _refusal(name: str, wrapper: str) -> InputError:
    return InputError(
        f"{name} trains behind {wrapper}, whose effect on observations or actions cannot be reproduced. "
        "VecNormalize, frame stacks, RescaleAction and subclasses of gymnasium.RewardWrapper can. "
        "Give any other Gymnasium wrapper as wrap=, or enter a callable policy that applies the same change"
    )
