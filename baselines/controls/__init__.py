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
_SWEEPS = 4
_ONLY_OVER_TIME = ("rest", "payback")  # they save on moves, so they are not tuned where moves are free


@functools.cache
def _tuned_defaults() -> dict[str, dict[str, Settings]]:
    return tomllib.loads(Path(__file__).with_name("defaults.toml").read_text("utf-8"))


@dataclass(frozen=True, kw_only=True)
class ControlMethod(Method):
    control: Control
    reads: str | None = None  # the feature that it cannot do without
    is_policy = True

    def _control(self, options: Settings, rules: Rules) -> Control:
        return with_options(self.control, {**_tuned_defaults().get(rules.env, {}).get(self.name, {}), **options})

    def runs_in(self, task_spec: TaskSpec) -> bool:
        if getattr(self.control, "slide", False) and not task_spec.features.shows_obstacles:
            return False
        return task_spec.tracked and self.reads in (None, *task_spec.features.element, *task_spec.features.overall)

    def defaults(self, rules: Rules) -> tuple[list[Any], list[str]]:
        return [self._control({}, rules)], self.control.unusable(rules.task_spec.features)

    def abilities(self, settings: Settings) -> Abilities:
        if self.reads == "gradient_x":
            return MOVER_ABILITIES.refusing(Demand.HIDDEN_GRADIENT, "has nothing to follow with observe_gradient=False")
        return MOVER_ABILITIES if self.movable else Abilities()

    def run(self, instance: Instance, settings: Settings, rules: Rules) -> Result:
        return rollout(instance, self._control(settings, rules).policy(rules.task_spec.features, instance), rules)

    def ladders(self, rules: Rules) -> Ladders:
        idle = [
            *self.control.unusable(rules.task_spec.features),
            *(() if rules.task_spec.over_time else _ONLY_OVER_TIME),
        ]
        return {name: ladder for name, ladder in self.control.LADDERS.items() if name not in idle}

    def tune(self, instances: Sequence[Instance], given: Settings, rules: Rules) -> dict[str, Any]:
        control = self._control(given, rules)
        # The score has several optima: with many streams to track, or dear moves, gentle settings win.
        starts = [vars(control), *({**vars(control), **other} for other in control.OTHER_STARTS)]
        with closing(Trials(instances, rules)) as trials:

            def score(settings: Settings) -> float:
                scores = trials.run(with_options(control, settings).policy(rules.task_spec.features))
                value = (mean_value(scores) + rules.task.sign * mean_reward(scores)) / 2
                return rules.task.merit(value, instances[0])

            return climb_ladders(score, starts, self.ladders(rules), _SWEEPS)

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
