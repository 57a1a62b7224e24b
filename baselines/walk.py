"""`joint-walk`: an expert that knows the whole channel, and plays by the rules of the environment."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from baselines.ladders import Ladders
from baselines.optimisers import UNAWARE, Optimiser
from baselines.protocol import Cost, Method, Settings
from baselines.search.joint import JointOptions
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.env.play.rollout import Policy, episode_seconds, rollout
from mestars_env.env.play.walking import assigned_places, length, moves_along
from mestars_env.env.single import MEStarsEnv
from mestars_env.tasks.abilities import MOVER_ABILITIES, Abilities
from mestars_env.tasks.rules import Rules, rules_for
from mestars_env.tasks.specs import TaskSpec, static_task_spec

_JOINT = Optimiser(name="joint")
_NEAR_ENOUGH = 0.01  # wavelengths, within which an element counts as arrived


@dataclass(frozen=True)
class _Walker:
    """A policy that heads for the `layout`. It has no memory, so it can say what to do at any observation."""

    instance: Instance
    rules: Rules
    layout: np.ndarray

    def offsets(self, positions: np.ndarray) -> np.ndarray:
        """Return the way from each element to its target."""
        if self.instance.paths is None:  # each element has a scattered channel of its own, so it has its own place
            return self.layout - positions
        same_half = None
        if self.instance.scenario.surface == "two-halves":
            reflects = np.arange(len(positions)) < len(positions) // 2
            same_half = reflects[:, None] == reflects
        assignment = assigned_places(positions, self.layout, same_half)
        return self.layout[assignment] - positions

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        features = self.rules.task_spec.features
        size = features.size(len(self.layout))
        if np.shape(observation) != (size,):
            raise InputError(f"joint-walk takes one observation of {size} entries, got shape {np.shape(observation)}")
        blocks, overall = features.split(observation)
        scaled_positions = blocks[:, :2]  # from -1 to 1 across the region
        positions = scaled_positions * self.instance.scenario.region_wavelengths / 2
        moves = moves_along(self.offsets(positions), self.rules.max_step_wavelengths, features, blocks, overall)
        return moves.ravel().astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class JointWalk(Method):
    """It solves as `joint` does, and keeps only the layout. The tracker sets all else, as it does for every policy."""

    is_policy = True

    def runs_in(self, task_spec: TaskSpec) -> bool:
        return task_spec.features.shows_obstacles and not task_spec.over_time

    def abilities(self, settings: Settings) -> Abilities:
        return MOVER_ABILITIES

    def defaults(self, rules: Rules) -> tuple[list[Any], list[str]]:
        return [JointOptions()], ["access"]

    def plan(self, instance: Instance, settings: Settings, rules: Rules) -> tuple[_Walker, Result]:
        """Return the policy, and the result of `joint` that it heads for."""
        static_rules = rules_for(static_task_spec(instance).id)
        solved = _JOINT.solve(instance, settings, static_rules)
        return _Walker(instance, rules, solved.design.positions), solved

    def run(self, instance: Instance, settings: Settings, rules: Rules) -> Result:
        walker, solved = self.plan(instance, settings, rules)
        walked = rollout(instance, walker, rules)
        distances_left = length(walker.offsets(walked.design.positions))
        diagnostics = walked.diagnostics | {
            "arrived": float(np.mean(distances_left < _NEAR_ENOUGH)),
            "distance_left": float(distances_left.mean()),
        }
        return dataclasses.replace(walked, seconds=solved.seconds + walked.seconds, diagnostics=diagnostics)

    def ladders(self, rules: Rules) -> Ladders:
        return {}

    def tune(self, instances: Sequence[Instance], given: Settings, rules: Rules) -> dict[str, Any]:
        return {}

    def knowledge(self, rules: Rules) -> str:
        return "the whole channel" if rules.problem is None else f"the whole channel{UNAWARE}"

    def cost(self, scenario: Scenario, rules: Rules) -> Cost:
        planning_seconds = _JOINT.cost(scenario, rules).seconds
        return Cost(planning_seconds + episode_seconds(scenario, rules))


JOINT_WALK = JointWalk(name="joint-walk")


def joint_walk(env: gymnasium.Env, **options: Any) -> Policy:
    """Plan the walk of `joint-walk` for the episode that `env` has begun, to record it or to learn from it.

    Call it after each `reset`. With pilots, it knows only the estimate.

    Args:
        env: A single environment in which the users stand still, and whose observation shows the positions.
        **options: `budget` and `seed`, as for `joint`.

    Returns:
        A function from an observation of the bare environment to the expert's action. It has no memory, so it can also
        label the observations that another policy reaches in this episode.

    Example:
        >>> import gymnasium as gym
        >>> import baselines
        >>> env = gym.make("MEStarsMultistream-v0")
        >>> observation, info = env.reset(seed=0)
        >>> expert = baselines.joint_walk(env, budget=0.01)
        >>> expert(observation).shape
        (32,)
    """
    bare = getattr(env, "unwrapped", None)
    if not isinstance(bare, MEStarsEnv):
        raise InputError(f"joint_walk needs one mestars environment from gym.make, got {type(env).__name__}")
    JOINT_WALK.check(bare.instance.scenario, options, bare.rules)
    walker, _ = JOINT_WALK.plan(bare.instance, options, bare.rules)
    return walker
