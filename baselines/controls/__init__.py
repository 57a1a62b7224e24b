"""Policies that learn nothing. They run through the same environment, observation and budget as the agents."""

import functools
import tomllib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.controls.base import Control, RandomWalk
from baselines.controls.gradient import FollowGradient
from baselines.controls.log_det import LogDet
from baselines.controls.lookahead import Lookahead
from baselines.controls.probe import Probe
from baselines.ladders import Ladders, climb_ladders
from baselines.protocol import Cost, Method, Settings, with_options
from mestars_env import Instance, Result, Scenario
from mestars_env.env.play.rollout import episode_seconds, rollout
from mestars_env.env.play.trials import Trials, mean_reward, mean_value
from mestars_env.tasks.abilities import MOVER_ABILITIES, Abilities, Demand
from mestars_env.tasks.rules import Rules
from mestars_env.tasks.specs import TaskSpec

TRACKER_KNOWS = "CSI at the layout, for the tracker alone"
_TUNING_SWEEPS = 4  # passes over all settings
_ONLY_OVER_TIME = ("rest", "payback")  # they save on moves, so they are not tuned where moves are free


@functools.cache
def _tuned_defaults() -> dict[str, dict[str, Settings]]:
    """Return the tuned settings, by environment id and then by the control's name."""
    path = Path(__file__).with_name("defaults.toml")
    return tomllib.loads(path.read_text("utf-8"))


@dataclass(frozen=True, kw_only=True)
class ControlMethod(Method):
    """A `Control` as a method that can be solved, tuned and compared by name."""

    control: Control
    reads: str | None = None  # the feature that it cannot do without
    is_policy = True

    def _control(self, options: Settings, rules: Rules) -> Control:
        """Return the control with this environment's tuned defaults, and with `options` over those."""
        defaults_in_env = _tuned_defaults().get(rules.env, {})
        defaults = defaults_in_env.get(self.name, {})
        return with_options(self.control, {**defaults, **options})

    def runs_in(self, task_spec: TaskSpec) -> bool:
        features = task_spec.features
        if getattr(self.control, "slide", False) and not features.shows_obstacles:
            return False
        sees_its_feature = self.reads is None or self.reads in (*features.element, *features.overall)
        return task_spec.tracked and sees_its_feature

    def defaults(self, rules: Rules) -> tuple[list[Any], list[str]]:
        return [self._control({}, rules)], self.control.unusable(rules.task_spec.features)

    def abilities(self, settings: Settings) -> Abilities:
        if self.reads == "gradient_x":
            return MOVER_ABILITIES.refusing(Demand.HIDDEN_GRADIENT, "has nothing to follow with observe_gradient=False")
        return MOVER_ABILITIES if self.movable else Abilities()

    def run(self, instance: Instance, settings: Settings, rules: Rules) -> Result:
        control = self._control(settings, rules)
        policy = control.policy(rules.task_spec.features, instance)
        return rollout(instance, policy, rules)

    def ladders(self, rules: Rules) -> Ladders:
        not_tuned = set(self.control.unusable(rules.task_spec.features))
        if not rules.task_spec.over_time:
            not_tuned.update(_ONLY_OVER_TIME)
        return {name: ladder for name, ladder in self.control.LADDERS.items() if name not in not_tuned}

    def tune(self, instances: Sequence[Instance], given: Settings, rules: Rules) -> dict[str, Any]:
        control = self._control(given, rules)
        # The score has several optima: with many streams to track, or costly moves, gentle settings win.
        starts = [vars(control)]
        for changes in control.OTHER_STARTS:
            starts.append({**vars(control), **changes})

        with closing(Trials(instances, rules)) as trials:

            def score(settings: Settings) -> float:
                """Return the merit of the average of the episodes' mean score and their mean reward."""
                policy = with_options(control, settings).policy(rules.task_spec.features)
                scores = trials.run(policy)
                reward_as_score = rules.task.sign * mean_reward(scores)
                value = (mean_value(scores) + reward_as_score) / 2
                return rules.task.merit(value, instances[0])

            return climb_ladders(score, starts, self.ladders(rules), _TUNING_SWEEPS)

    def knowledge(self, rules: Rules) -> str:
        return rules.policies_know if self.reads else TRACKER_KNOWS

    def cost(self, scenario: Scenario, rules: Rules) -> Cost:
        return Cost(episode_seconds(scenario, rules))


CONTROLS = (
    ControlMethod(name="stay", control=Control(), movable=False),
    ControlMethod(name="random", control=RandomWalk()),
    ControlMethod(name="gradient", control=FollowGradient(), reads="gradient_x"),
    ControlMethod(name="gradient-slide", control=FollowGradient(softening=0.03, slide=True), reads="gradient_x"),
    ControlMethod(name="lookahead", control=Lookahead(), reads="worth_0"),
    ControlMethod(name="log-det", control=LogDet(), reads="inbound_0_real"),
    ControlMethod(name="probe", control=Probe(), reads="past_1_worth"),
    ControlMethod(name="probe-map", control=Lookahead(refine=0.0), reads="estimate_0"),
)
