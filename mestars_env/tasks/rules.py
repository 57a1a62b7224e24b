"""The rules of a task: how an episode is played, and how its designs are scored."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mestars_env.errors import InputError, check_keywords, check_names, checked_count, checked_number, checked_switch
from mestars_env.estimation.own import OwnEstimator
from mestars_env.estimation.plan import USUAL_POWER_DBM, Layouts, PilotPlan
from mestars_env.instance import Instance
from mestars_env.problem.checked_problem import CheckedProblem
from mestars_env.scenario import field_names, is_unset
from mestars_env.scoring.drawn_errors import DrawnErrors
from mestars_env.scoring.knowledge import USUAL_COHERENCE, Knowledge
from mestars_env.scoring.measures import MEASURES, MEASURES_WITH_PILOTS
from mestars_env.scoring.sending_rates import TARGET_LIMITS, USUAL_TARGET, draws_to_choose_on
from mestars_env.scoring.task import ScoringTask
from mestars_env.scoring.timeline import EachSlot, Once, Timeline
from mestars_env.tasks.specs import ENV_ID, TaskSpec, task_spec_named

# Rules that only some environments have, with their defaults there.
_MOBILITY_RULES = {"slot_seconds": 0.01, "move_cost": 2.0}
_TRACKER_RULES = {"tracker_effort": 1, "tracker_restarts": False}
ERROR_SIZES = ("drawn_nmse_db", "drawn_position_error_wavelengths")  # either turns drawn errors on
MEASURE_RULES = ("draws", "measure", "target_outage")  # they need drawn errors or pilots
ERROR_RULES = (*ERROR_SIZES, "drawn_error", *MEASURE_RULES)
PILOT_RULES = ("pilot_symbols", "pilot_layouts", "pilot_power_dbm", "estimator", "coherence_symbols")
# A method plays without these. It gets the estimate as its instance, and the rest concerns only its score.
KNOWLEDGE_RULES = (*ERROR_RULES, *PILOT_RULES)
# The number of draws, unless the rules say how many.
_FINAL_DRAWS = 1000  # for a final design
_SLOT_DRAWS = 100  # for each time slot
_REWARD_DRAWS = 16  # for a step's reward
_LIMITS = {  # the lowest and the highest value of each real rule
    "max_step_wavelengths": (1e-6, 1e6),
    "shortfall_penalty": (0.0, 1e6),
    "slot_seconds": (0.0, 1e6),
    "move_cost": (0.0, 1e6),
    "target_outage": TARGET_LIMITS,
}


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The settings of an episode and of its score. `MEStarsEnv` describes each.

    Make them with `rules_for`, which knows each environment's defaults.
    """

    env: str = ENV_ID
    episode_steps: int = 16
    max_step_wavelengths: float = 0.25
    tracker_effort: int = 1
    tracker_restarts: bool = False
    shortfall_penalty: float = 10.0
    observe_gradient: bool = True
    slot_seconds: float = 0.0
    move_cost: float = 0.0
    problem: CheckedProblem | None = None
    drawn_nmse_db: float | None = None
    drawn_position_error_wavelengths: float | None = None
    drawn_error: Literal["gaussian", "bounded"] = "gaussian"
    draws: int | None = None
    measure: Literal["delivered", "goodput", "outage", "ergodic", "floor_outage"] = "delivered"
    target_outage: float = USUAL_TARGET
    pilot_symbols: int | None = None
    pilot_layouts: int | Layouts | None = None
    pilot_power_dbm: float = USUAL_POWER_DBM
    estimator: str | OwnEstimator | None = None
    coherence_symbols: int = USUAL_COHERENCE

    def __post_init__(self) -> None:
        for name in ("episode_steps", "tracker_effort"):
            self._set(name, checked_count(name, getattr(self, name), high=10**6))
        for name, limits in _LIMITS.items():
            self._set(name, checked_number(name, getattr(self, name), *limits))
        for name in ("tracker_restarts", "observe_gradient"):
            checked_switch(name, getattr(self, name))
        self._check_errors()
        if self.pilot_symbols is not None:
            self._check_pilots()

    def _set(self, name: str, value: object) -> None:
        """Store the checked form of a rule, although the rules are frozen."""
        object.__setattr__(self, name, value)

    def _check_errors(self) -> None:
        for name in ERROR_SIZES:
            size = getattr(self, name)
            if size is not None:
                self._set(name, checked_number(name, size))
        if self.draws is not None:
            self._set("draws", checked_count("draws", self.draws))
        check_names("measure", [self.measure], MEASURES)
        errors = self._errors(_FINAL_DRAWS)
        if errors is not None:
            errors.check(prefix="drawn_")

    def _check_pilots(self) -> None:
        plan = PilotPlan.checked(self.pilot_symbols, self.pilot_layouts, self.pilot_power_dbm, self.estimator)
        coherence_symbols = checked_count("coherence_symbols", self.coherence_symbols)
        self._set("pilot_symbols", plan.symbols)
        self._set("pilot_layouts", plan.layouts)
        self._set("pilot_power_dbm", plan.power_dbm)
        self._set("estimator", plan.estimator)
        self._set("coherence_symbols", coherence_symbols)

        if plan.symbols >= coherence_symbols:
            raise InputError(
                f"pilot_symbols={plan.symbols} leaves no time for data in a block of "
                f"coherence_symbols={coherence_symbols}. Use fewer pilots, or a longer block"
            )
        if self.task_spec.over_time:
            raise InputError(
                f"users move in {self.env}, and pilot_symbols estimates a channel that stands still. Use a static "
                "environment, or drawn_nmse_db"
            )
        if self.problem is not None and self.problem.overrides("hops"):
            raise InputError(
                "the problem overrides hops, and the estimators know only the built-in channels. Leave out "
                "pilot_symbols, or use drawn_nmse_db"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore pickled rules. Those that were pickled before a field existed get its default."""
        vars(self).update(vars(Rules()) | state)

    @property
    def has_errors(self) -> bool:
        """Whether errors are drawn."""
        return any(getattr(self, size) is not None for size in ERROR_SIZES)

    @property
    def pilots(self) -> PilotPlan | None:
        if self.pilot_symbols is None:
            return None
        return PilotPlan(self.pilot_symbols, self.pilot_layouts, self.pilot_power_dbm, self.estimator)

    @property
    def knows_true_channel(self) -> bool:
        return not self.has_errors and self.pilots is None

    def _knowledge(self, usual_draws: int) -> Knowledge:
        if self.knows_true_channel:
            return Knowledge()
        measure = self.measure
        if self.pilots is not None and measure == Rules.measure:
            measure = "goodput"  # the default with pilots
        return Knowledge(
            errors=self._errors(usual_draws),
            measure=measure,
            target_outage=self.target_outage,
            choosing_draws=draws_to_choose_on(self.draws or usual_draws, self.target_outage),
            pilots=self.pilots,
            coherence_symbols=self.coherence_symbols,
        )

    def _errors(self, usual_draws: int) -> DrawnErrors | None:
        if not self.has_errors:
            return None
        position_error = self.drawn_position_error_wavelengths or 0.0
        return DrawnErrors(self.drawn_nmse_db, self.drawn_error, position_error, self.draws or usual_draws)

    def _timeline(self) -> Timeline:
        if not self.task_spec.over_time:
            return Once()
        return EachSlot(self.episode_steps, self.slot_seconds, self.max_step_wavelengths, self.move_cost)

    def _task(self, usual_draws: int) -> ScoringTask:
        return ScoringTask(
            problem=self.problem,
            timeline=self._timeline(),
            knowledge=self._knowledge(usual_draws),
            shortfall_penalty=self.shortfall_penalty,
        )

    @property
    def task(self) -> ScoringTask:
        """How designs are scored."""
        usual_draws = _SLOT_DRAWS if self.task_spec.over_time else _FINAL_DRAWS
        return self._task(usual_draws)

    @property
    def reward_task(self) -> ScoringTask:
        """How an environment's rewards are scored. They take fewer draws than `task`."""
        return self._task(_REWARD_DRAWS).for_value_only()

    def check_instance(self, instance: Instance) -> None:
        """Refuse an instance that does not suit the environment, the pilots or the drawn errors."""
        self.task_spec.check_instance(instance)
        if not self.knows_true_channel:
            self.task.check_instance(instance, prefix="drawn_")

    def without(self, names: Collection[str]) -> "Rules":
        """Return the rules with those of these `names` at the environment's defaults."""
        defaults = vars(rules_for(self.env))
        return dataclasses.replace(self, **{name: defaults[name] for name in names})

    @property
    def task_spec(self) -> TaskSpec:
        return task_spec_named(self.env)

    @property
    def policies_know(self) -> str:
        """What a policy observes, in words for a table."""
        task_spec = self.task_spec
        if self.observe_gradient:
            return task_spec.policies_know
        observed = task_spec.known_without_gradient or task_spec.policies_know
        return f"{observed}; no gradient"

    def with_observation_of(self, env: str) -> "Rules":
        """Return rules for the same episodes as `env` shows them, and without the tracker's rules if it has none."""
        task_spec = task_spec_named(env)
        hides_gradient = not self.observe_gradient and task_spec.features.has_gradient
        changes: dict[str, Any] = {"env": env, "observe_gradient": not hides_gradient}
        if not task_spec.tracked:
            changes |= _TRACKER_RULES
        return dataclasses.replace(self, **changes)

    def for_policy(self, observe_gradient: bool) -> "Rules":
        """Return the rules for a policy, which may hide the gradient from itself."""
        return self if observe_gradient else dataclasses.replace(self, observe_gradient=False)

    def changes(self) -> dict[str, Any]:
        """Return the rules that differ from the environment's defaults."""
        defaults = vars(rules_for(self.env))
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def to_dict(self) -> dict[str, Any]:
        """Return plain arguments for `rules_for`.

        There are none for the paper's environment as it comes, which keeps stored keys valid.
        """
        arguments: dict[str, Any] = {}
        if self.env != ENV_ID:
            arguments["env"] = self.env
        arguments |= self.changes()
        if self.problem is not None:
            arguments["problem"] = self.problem.to_dict()
        if isinstance(self.estimator, OwnEstimator):
            arguments["estimator"] = self.estimator.to_dict()
        if isinstance(self.pilot_layouts, tuple):
            arguments["pilot_layouts"] = np.array(self.pilot_layouts).tolist()
        return arguments


RULE_NAMES = tuple(name for name in field_names(Rules) if name != "env")
# The rules that bind only a method that plays an episode.
EPISODE_RULES = tuple(name for name in RULE_NAMES if name not in ("problem", *KNOWLEDGE_RULES))


def rules_for(env: str = ENV_ID, **arguments: Any) -> Rules:
    """Return the environment's default rules, changed by these checked arguments."""
    task_spec = task_spec_named(env)
    check_keywords("environment argument", arguments, RULE_NAMES)
    for name in KNOWLEDGE_RULES:
        if name in arguments and is_unset(arguments[name]):
            del arguments[name]
    _check_environment_has(task_spec, arguments)
    _check_knowledge_rules(arguments)
    if isinstance(arguments.get("problem"), Mapping):  # as stored, without its code
        arguments["problem"] = CheckedProblem(**arguments["problem"])

    defaults: dict[str, Any] = {
        "episode_steps": task_spec.episode_steps,
        "tracker_restarts": task_spec.tracker_restarts,
    }
    if task_spec.over_time:
        defaults |= _MOBILITY_RULES
    return Rules(env=task_spec.id, **(defaults | arguments))


def _check_environment_has(task_spec: TaskSpec, arguments: Mapping[str, Any]) -> None:
    """Refuse a rule that this environment does not have."""
    mobility_rules = [name for name in arguments if name in _MOBILITY_RULES]
    if mobility_rules and not task_spec.over_time:
        raise InputError(f"{task_spec.id} is static, so it has no {mobility_rules[0]}. Use MEStarsMobile-v0")
    tracker_rules = [name for name in arguments if name in _TRACKER_RULES]
    if tracker_rules and not task_spec.tracked:
        raise InputError(f"{task_spec.id} has no tracker, so it has no {tracker_rules[0]}")
    if arguments.get("observe_gradient") is False and not task_spec.features.has_gradient:
        raise InputError(f"{task_spec.id} has no gradient to hide, so leave out observe_gradient")


def _check_knowledge_rules(arguments: Mapping[str, Any]) -> None:
    """Refuse a rule that is given without the one that turns it on."""
    has_errors = any(size in arguments for size in ERROR_SIZES)
    has_pilots = "pilot_symbols" in arguments
    for name in arguments:
        if name in PILOT_RULES and not has_pilots:
            raise InputError(f"{name} needs pilots. Give pilot_symbols")
        if name in MEASURE_RULES and not (has_errors or has_pilots):
            raise InputError(f"{name} needs drawn errors or pilots. Give {', '.join(ERROR_SIZES)} or pilot_symbols")
    if "drawn_error" in arguments and "drawn_nmse_db" not in arguments:
        raise InputError("drawn_error needs drawn_nmse_db for its size")
    if has_pilots and "measure" in arguments:
        measure = arguments["measure"]
        check_names("measure", [measure], MEASURES)
        if measure not in MEASURES_WITH_PILOTS:
            raise InputError(
                f"with pilots, the rates are always chosen for target_outage, so measure={measure!r} cannot "
                f"be the score. Choose from: {', '.join(MEASURES_WITH_PILOTS)}"
            )
