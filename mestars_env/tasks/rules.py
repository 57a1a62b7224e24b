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
from mestars_env.scoring.timeline import EachSlot, Once
from mestars_env.tasks.specs import ENV_ID, TaskSpec, task_spec_named

_OVER_TIME = {"slot_seconds": 0.01, "move_cost": 2.0}
_OF_THE_TRACKER = {"tracker_effort": 1, "tracker_restarts": False}
ERROR_SIZES = ("drawn_nmse_db", "drawn_position_error_wavelengths")  # either turns drawn errors on
MEASURE_RULES = ("draws", "measure", "target_outage")  # they need drawn errors or pilots
ERROR_RULES = (*ERROR_SIZES, "drawn_error", *MEASURE_RULES)
PILOT_RULES = ("pilot_symbols", "pilot_layouts", "pilot_power_dbm", "estimator", "coherence_symbols")
# A method plays without these. It gets the estimate as its instance, and the rest concerns only its score.
KNOWLEDGE_RULES = (*ERROR_RULES, *PILOT_RULES)
# The draws, unless the rules say how many: for a final design, for each time slot, and for a step's reward.
_FINAL_DRAWS, _SLOT_DRAWS, _REWARD_DRAWS = 1000, 100, 16
_LIMITS = {
    "max_step_wavelengths": (1e-6, 1e6),
    "shortfall_penalty": (0.0, 1e6),
    "slot_seconds": (0.0, 1e6),
    "move_cost": (0.0, 1e6),
    "target_outage": TARGET_LIMITS,
}


@dataclass(frozen=True, kw_only=True)
class Rules:
    """`MEStarsEnv` describes each. Make them with `rules_for`, which knows each environment's defaults."""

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
            object.__setattr__(self, name, checked_count(name, getattr(self, name), high=10**6))
        for name, limits in _LIMITS.items():
            object.__setattr__(self, name, checked_number(name, getattr(self, name), *limits))
        for name in ("tracker_restarts", "observe_gradient"):
            checked_switch(name, getattr(self, name))
        for name, checked in (*((size, checked_number) for size in ERROR_SIZES), ("draws", checked_count)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked(name, getattr(self, name)))
        check_names("measure", [self.measure], MEASURES)
        if errors := self._errors(_FINAL_DRAWS):
            errors.check(prefix="drawn_")
        if self.pilot_symbols is not None:
            self._check_pilots()

    def _check_pilots(self) -> None:
        plan = PilotPlan.checked(self.pilot_symbols, self.pilot_layouts, self.pilot_power_dbm, self.estimator)
        coherence_symbols = checked_count("coherence_symbols", self.coherence_symbols)
        vars(self).update(
            pilot_symbols=plan.symbols,
            pilot_layouts=plan.layouts,
            pilot_power_dbm=plan.power_dbm,
            estimator=plan.estimator,
            coherence_symbols=coherence_symbols,
        )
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
        """Rules that were pickled before a field existed have its default."""
        vars(self).update(vars(Rules()) | state)

    @property
    def has_errors(self) -> bool:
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
        is_usual_with_pilots = self.pilots is not None and self.measure == Rules.measure
        return Knowledge(
            errors=self._errors(usual_draws),
            measure="goodput" if is_usual_with_pilots else self.measure,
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

    def _task(self, usual_draws: int) -> ScoringTask:
        each_slot = EachSlot(self.episode_steps, self.slot_seconds, self.max_step_wavelengths, self.move_cost)
        return ScoringTask(
            problem=self.problem,
            timeline=each_slot if self.task_spec.over_time else Once(),
            knowledge=self._knowledge(usual_draws),
            shortfall_penalty=self.shortfall_penalty,
        )

    @property
    def task(self) -> ScoringTask:
        """How designs are scored."""
        return self._task(_SLOT_DRAWS if self.task_spec.over_time else _FINAL_DRAWS)

    @property
    def reward_task(self) -> ScoringTask:
        """The same for an environment's rewards, which take fewer draws."""
        return self._task(_REWARD_DRAWS).for_value_only()

    def check_instance(self, instance: Instance) -> None:
        self.task_spec.check_instance(instance)
        if not self.knows_true_channel:
            self.task.check_instance(instance, prefix="drawn_")

    def without(self, names: Collection[str]) -> "Rules":
        """With these rules at the environment's defaults."""
        defaults = vars(rules_for(self.env))
        return dataclasses.replace(self, **{name: defaults[name] for name in names})

    @property
    def task_spec(self) -> TaskSpec:
        return task_spec_named(self.env)

    @property
    def policies_know(self) -> str:
        """For tables."""
        task_spec = self.task_spec
        if self.observe_gradient:
            return task_spec.policies_know
        return f"{task_spec.known_without_gradient or task_spec.policies_know}; no gradient"

    def with_observation_of(self, env: str) -> "Rules":
        """The same episodes, as `env` shows them, and without the tracker's rules if it has none."""
        task_spec = task_spec_named(env)
        hidden = not self.observe_gradient and task_spec.features.has_gradient
        unused: dict[str, Any] = {} if task_spec.tracked else _OF_THE_TRACKER
        return dataclasses.replace(self, env=env, observe_gradient=not hidden, **unused)

    def for_policy(self, observe_gradient: bool) -> "Rules":
        """A policy may hide the gradient from itself."""
        return self if observe_gradient else dataclasses.replace(self, observe_gradient=False)

    def changes(self) -> dict[str, Any]:
        """What differs from the environment's defaults."""
        defaults = vars(rules_for(self.env))
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def to_dict(self) -> dict[str, Any]:
        """Arguments for `rules_for`. Empty for the paper's environment as it comes, which keeps stored keys valid."""
        stored: dict[str, Any] = {} if self.problem is None else {"problem": self.problem.to_dict()}
        if isinstance(self.estimator, OwnEstimator):
            stored["estimator"] = self.estimator.to_dict()
        if isinstance(self.pilot_layouts, tuple):
            stored["pilot_layouts"] = np.array(self.pilot_layouts).tolist()
        return ({} if self.env == ENV_ID else {"env": self.env}) | self.changes() | stored


RULE_NAMES = tuple(name for name in field_names(Rules) if name != "env")
# Those that bind only a method that plays an episode.
EPISODE_RULES = tuple(name for name in RULE_NAMES if name not in ("problem", *KNOWLEDGE_RULES))


def rules_for(env: str = ENV_ID, **given: Any) -> Rules:
    task_spec = task_spec_named(env)
    check_keywords("environment argument", given, RULE_NAMES)
    given = {name: value for name, value in given.items() if not (name in KNOWLEDGE_RULES and is_unset(value))}
    if not task_spec.over_time and (misplaced := [name for name in given if name in _OVER_TIME]):
        raise InputError(f"{task_spec.id} is static, so it has no {misplaced[0]}. Use MEStarsMobile-v0")
    if not task_spec.tracked and (misplaced := [name for name in given if name in _OF_THE_TRACKER]):
        raise InputError(f"{task_spec.id} has no tracker, so it has no {misplaced[0]}")
    if not task_spec.features.has_gradient and given.get("observe_gradient") is False:
        raise InputError(f"{task_spec.id} has no gradient to hide, so leave out observe_gradient")
    _check_knowledge_rules(given)
    if isinstance(given.get("problem"), Mapping):  # as stored, without its code
        given["problem"] = CheckedProblem(**given["problem"])
    defaults: dict[str, Any] = {
        "episode_steps": task_spec.episode_steps,
        "tracker_restarts": task_spec.tracker_restarts,
    }
    if task_spec.over_time:
        defaults |= _OVER_TIME
    return Rules(env=task_spec.id, **(defaults | given))


def _check_knowledge_rules(given: Mapping[str, Any]) -> None:
    """Refuse a rule that is given without the one that turns it on."""
    has_errors = any(size in given for size in ERROR_SIZES)
    has_pilots = "pilot_symbols" in given
    for name in given:
        if name in PILOT_RULES and not has_pilots:
            raise InputError(f"{name} needs pilots. Give pilot_symbols")
        if name in MEASURE_RULES and not (has_errors or has_pilots):
            raise InputError(f"{name} needs drawn errors or pilots. Give {', '.join(ERROR_SIZES)} or pilot_symbols")
    if "drawn_error" in given and "drawn_nmse_db" not in given:
        raise InputError("drawn_error needs drawn_nmse_db for its size")
    if has_pilots and "measure" in given:
        check_names("measure", [given["measure"]], MEASURES)
        if given["measure"] not in MEASURES_WITH_PILOTS:
            raise InputError(
                f"with pilots, the rates are always chosen for target_outage, so measure={given['measure']!r} cannot "
                f"be the score. Choose from: {', '.join(MEASURES_WITH_PILOTS)}"
            )
