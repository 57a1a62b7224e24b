"""Reading a live model's environment: its scenario and rules, and what its wrappers do to the observations.

Rescaled actions need no reading, since they show in the model's action space. `model_name` is only for messages.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import gymnasium
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper

from agents.sb3.preprocessing import FrameStack, Step, normalisation_of
from agents.wrappers import BalancedRewards, RewardDifference, VecRewardDifference, wrappers_of
from mestars_env import InputError, Scenario
from mestars_env.env.play.rollout import Cut
from mestars_env.env.setup.arguments import ChannelSource, limited
from mestars_env.tasks.rules import Rules

# Wrappers that an agent need not repeat when it acts.
_HARMLESS_WRAPPERS = (
    gymnasium.Wrapper,
    gymnasium.RewardWrapper,
    Monitor,
    RewardDifference,
    wrappers.Autoreset,
    wrappers.HumanRendering,
    wrappers.NormalizeReward,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.RescaleAction,
    wrappers.TimeLimit,
    wrappers.FlattenObservation,
    vec_env.VecCheckNan,
    vec_env.VecMonitor,
    vec_env.VecVideoRecorder,
    BalancedRewards,
    VecRewardDifference,
)
# Wrappers that an agent repeats, as a preprocessing `Step`.
_REPEATED_WRAPPERS = (wrappers.FrameStackObservation, vec_env.VecFrameStack, vec_env.VecNormalize)
_KNOWN_WRAPPERS = (*_HARMLESS_WRAPPERS, *_REPEATED_WRAPPERS)

# By overriding one of these, a subclass of a known wrapper can change observations or actions.
_CHANGING_METHODS = (
    "reset",
    "step",
    "step_async",
    "step_wait",
    "observation",
    "action",
    "normalize_obs",
    "_normalize_obs",
)


def is_readable(env: VecEnv) -> bool:
    """Return whether the copies inside can be asked for their attributes. SuperSuit's cannot."""
    return isinstance(env.unwrapped, VecEnv)


class TrainedIn(NamedTuple):
    """The set-up of the environment in which a live model trains."""

    scenario: Scenario
    rules: Rules
    source: ChannelSource
    cut: Cut | None  # if a time limit ends its episodes early


def set_up_of(env: VecEnv | None) -> TrainedIn | None:
    """Return the set-up of the first copy, or None if it is not one of our environments or cannot be asked."""
    if env is None or not is_readable(env) or not env.has_attr("rules"):
        return None
    scenario = env.get_attr("scenario", indices=0)[0]
    rules = env.get_attr("rules", indices=0)[0]
    source = env.get_attr("source", indices=0)[0]
    last_step = env.get_attr("last_step", indices=0)[0]
    if env.has_attr("_max_episode_steps"):  # an environment learns of Gymnasium's time limit only at its first reset
        last_step = env.get_attr("_max_episode_steps", indices=0)[0]
        rules = limited(rules, last_step, length_given=False)

    cut = None
    if last_step < rules.episode_steps:
        cut = Cut(last_step, rules.episode_steps)
    return TrainedIn(scenario, rules, source, cut)


def _wrapper_names(printed_env: str) -> list[str]:
    """Return the class names of the wrappers in `str(env)`, outermost first.

    An environment prints as <Outer<Inner<Env<id>>>>, or with <Env instance> at the centre.
    """
    return re.findall(r"<(\w+)(?=<\w+[< ])", printed_env)


def changing_wrappers(printed_env: str) -> set[str]:
    """Return the names of the wrappers in `str(env)` that may change its observations or actions."""
    harmless_classes = (*_HARMLESS_WRAPPERS, *_class_and_subclasses(gymnasium.RewardWrapper))
    harmless_names = {wrapper_class.__name__ for wrapper_class in harmless_classes}
    return set(_wrapper_names(printed_env)) - harmless_names


def live_steps(env: VecEnv, model_name: str, inside_copies: bool = True) -> list[Step]:
    """Return the preprocessing steps that lead to `env`'s observation, innermost first.

    With `inside_copies`, they start from the bare environment's observation. Without it, they start from that of a
    copy with its Gymnasium wrappers.
    """
    if not isinstance(env, VecEnvWrapper):
        return _steps_inside_copies(env, model_name) if inside_copies else []

    steps = live_steps(env.venv, model_name, inside_copies)
    known_class = _known_class(type(env), model_name)
    if isinstance(env, vec_env.VecNormalize) and env.norm_obs:
        steps.append(normalisation_of(env))
    elif isinstance(env, vec_env.VecFrameStack):
        shape = env.observation_space.shape or ()
        if len(shape) != 1:
            raise _refusal(model_name, f"{known_class.__name__} around another frame stack, or a Dict")
        steps.append(FrameStack(env.stacked_obs.n_stack, "zero"))
    return steps


def _steps_inside_copies(env: VecEnv, model_name: str) -> list[Step]:
    """Return the steps of the Gymnasium wrappers around each copy. Those come to one frame stack at most."""
    if not isinstance(env, DummyVecEnv | SubprocVecEnv):
        is_our_batch = any(parent.__module__.startswith("agents.") for parent in type(env).__mro__)
        if not is_our_batch:
            raise _refusal(model_name, type(env).__name__)
        return []

    stack_counts = set()
    for wrapper_classes in _wrapper_classes_by_copy(env, model_name):
        known_classes = [_known_class(wrapper_class, model_name) for wrapper_class in wrapper_classes]
        stack_counts.add(known_classes.count(wrappers.FrameStackObservation))
    if stack_counts == {0}:
        return []

    different_stacks = "several different FrameStackObservation wrappers"
    if stack_counts != {1}:
        raise _refusal(model_name, different_stacks)
    depths = env.get_attr("stack_size")
    paddings = env.get_attr("padding_type")
    if len(set(depths)) != 1 or len(set(paddings)) != 1:
        raise _refusal(model_name, different_stacks)
    if paddings[0] not in ("zero", "reset"):
        raise _refusal(model_name, "FrameStackObservation with a padding of its own")
    return [FrameStack(int(depths[0]), paddings[0])]


def _wrapper_classes_by_copy(env: DummyVecEnv | SubprocVecEnv, model_name: str) -> list[list[type]]:
    """Return, for each copy, the classes of its wrappers."""
    classes_by_copy: list[list[type]] = []
    if isinstance(env, DummyVecEnv):
        for env_copy in env.envs:
            classes_by_copy.append([type(wrapper) for wrapper in wrappers_of(env_copy)])
        return classes_by_copy

    # A subprocess dies if asked for a wrapper that it cannot pickle, so only their names are fetched.
    loaded_classes = set(_class_and_subclasses(gymnasium.Wrapper))
    for printed_env in env.env_method("__str__"):
        names = _wrapper_names(printed_env)
        classes_by_copy.append([_known_class_named(name, loaded_classes, model_name) for name in names])
    return classes_by_copy


def _known_class_named(class_name: str, loaded_classes: set[type], model_name: str) -> type:
    """Return the known wrapper that all `loaded_classes` of this name act like, or raise `InputError`."""
    known_classes = set()
    for wrapper_class in loaded_classes:
        if wrapper_class.__name__ == class_name:
            known_classes.add(_known_class(wrapper_class, model_name))
    if len(known_classes) != 1:
        raise _refusal(model_name, class_name)
    return known_classes.pop()


def _class_and_subclasses(parent: type) -> Iterator[type]:
    yield parent
    children: list[type] = parent.__subclasses__()
    for child in children:
        yield from _class_and_subclasses(child)


def _known_class(wrapper_class: type, model_name: str) -> type:
    """Return the known wrapper that `wrapper_class` is, or that it extends without touching observations and actions.

    If there is none, raise `InputError`.
    """
    for parent in wrapper_class.__mro__:
        if parent in _KNOWN_WRAPPERS and not _overrides_changing_method(wrapper_class, parent):
            return parent
    raise _refusal(model_name, wrapper_class.__name__)


def _overrides_changing_method(child: type, parent: type) -> bool:
    return any(getattr(child, method, None) is not getattr(parent, method, None) for method in _CHANGING_METHODS)


def _refusal(model_name: str, wrapper_name: str) -> InputError:
    return InputError(
        f"{model_name} trains behind {wrapper_name}, whose effect on observations or actions cannot be reproduced. "
        "VecNormalize, frame stacks, RescaleAction and subclasses of gymnasium.RewardWrapper can. "
        "Give any other Gymnasium wrapper as wrap=, or enter a callable policy that applies the same change"
    )
