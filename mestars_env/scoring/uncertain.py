"""The measures of one design whose channel is not known exactly: under drawn errors, from pilots, or both.

The base station's side reads only the `known` instance. The true one comes in when the rates are fixed.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mestars_env.channel import cascaded_channels
from mestars_env.design import AnyDesign
from mestars_env.estimation.estimate import estimate_by, estimation_errors
from mestars_env.estimation.least_squares import with_scenario
from mestars_env.instance import Instance
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import UserRates
from mestars_env.scoring.drawn_errors import Draws
from mestars_env.scoring.evaluation import Evaluation, design_under, evaluate, rates_in, with_new_shares
from mestars_env.scoring.knowledge import assumed_instance
from mestars_env.scoring.measures import MEASURES, NMSE, Meter, ProblemMeter
from mestars_env.scoring.sending_rates import sending_rates
from mestars_env.scoring.simulation import Simulation, coefficients_of, simulation_of, true_channels
from mestars_env.scoring.streams import Streams
from mestars_env.scoring.task import ScoringTask
from mestars_env.violations import Limit, Violation

if TYPE_CHECKING:
    from mestars_env.scoring.under_problem import DesignUnderProblem

_LEAST_NMSE = 1e-30  # keeps its decibels finite


class Measured(NamedTuple):
    value: float  # of the measure that is the score
    measures: dict[str, float]
    simulation: Simulation


class UncertainDesign:
    """One design in one time slot. `instance` is the true one at that time, and `evaluation` the design's there."""

    def __init__(
        self,
        task: ScoringTask,
        instance: Instance,
        design: AnyDesign,
        evaluation: Evaluation,
        seed: int,
        slot: int,
        lowest: float,  # what a draw counts in which a problem's objective is not finite
    ) -> None:
        self._task = task
        self._knowledge = task.knowledge
        self._true = instance
        self._known = task.knowledge.known_instance(instance, seed)
        self._design = design
        self._evaluation = evaluation
        self._seed = seed
        self._slot = slot
        self._lowest = lowest

    def measured(self) -> Measured:
        """Fix the sending rates from what is known, and then measure what arrives on the true channels."""
        knowledge = self._knowledge
        streams = Streams.of(self._design, self._predicted_rates())
        # The design under a user's problem, on each of the two instances. Both are None without such a problem.
        on_true = design_under(self._task.problem, self._true, self._design)
        on_known = on_true
        if knowledge.pilots is not None:
            on_known = design_under(self._task.problem, self._known, self._design)
        chosen = self._chosen_rates(streams, on_known) if knowledge.choosing_draws else None

        meter = self._meter(streams, on_true)
        draws = Draws(knowledge.scoring_errors, self._seed, self._slot)
        channels = true_channels(self._true, self._design, knowledge.scoring_errors, draws, on_true)
        if knowledge.pilots is None:
            violations = self._violations(streams.predicted, on_true)
            simulation = simulation_of(meter, channels, violations, chosen)
            measures = {name: getattr(simulation, name) for name in (*MEASURES, "promised")}
        else:
            # With pilots the base station always sends at the chosen rates. So what it delivers is the goodput before
            # the cost of the pilots, and the score is that after it.
            assert chosen is not None
            violations = self._violations(chosen, on_true)
            simulation = simulation_of(meter.sending_at(chosen), channels, violations, chosen, knowledge.data_share)
            measures = {
                "outage": simulation.outage,
                "floor_outage": simulation.floor_outage,
                "promised": simulation.promised,
                "goodput": simulation.delivered,
                NMSE: self._nmse_db(),
            }
        value = meter.as_score(knowledge.measure, getattr(simulation, knowledge.measure))
        return Measured(float(value), measures, simulation)

    def _predicted_rates(self) -> UserRates:
        """Return the design's rates on the channel and in the scenario that it was made for."""
        instance = self._known
        if self._knowledge.assumed is not None:
            instance = with_scenario(instance, self._knowledge.assumed)
        if instance is self._true:
            return rates_in(self._evaluation)
        return rates_in(evaluate(instance, self._design, self._task.problem))

    def _meter(self, streams: Streams, under_problem: "DesignUnderProblem | None") -> Meter:
        scenario = self._known.scenario
        objective = Objective.of(scenario)
        common_stream = float(scenario.access == "rsma")
        if under_problem is None:
            return Meter(streams, objective, common_stream)
        return ProblemMeter(streams, objective, common_stream, under_problem, self._lowest)

    def _chosen_rates(self, streams: Streams, on_known: "DesignUnderProblem | None") -> UserRates:
        """Choose the sending rates on plausible channels: the known one, plus every kind of error that it may have."""
        knowledge = self._knowledge
        errors = dataclasses.replace(knowledge.scoring_errors, draws=knowledge.choosing_draws)
        draws = Draws(errors, self._seed, self._slot, for_choosing=True)
        pilot_errors = self._estimation_errors()
        tables = []
        first = 0
        for channels, noise in true_channels(self._known, self._design, errors, draws, on_known):
            end = first + len(channels)
            tables.append(streams.table(channels + pilot_errors[first:end], noise))
            first = end
        meter = self._meter(streams, on_known)
        return sending_rates(meter, np.concatenate(tables), knowledge.target_outage)

    def _estimation_errors(self) -> np.ndarray:
        """Return (draws, K, N_B) errors that the estimate may have, or without pilots, zeros that broadcast to that."""
        knowledge = self._knowledge
        if knowledge.pilots is None:
            return np.zeros((knowledge.choosing_draws, 1, 1))
        estimate = estimate_by(knowledge.pilots, self._true, self._seed)
        errors_of_design = estimation_errors(estimate, knowledge.choosing_draws)
        return errors_of_design(self._design.positions, coefficients_of(self._known, self._design))

    def _violations(self, sent: UserRates, on_true: "DesignUnderProblem | None") -> tuple[Violation, ...]:
        """Return the violations that make the design infeasible: the hardware's, and those of a user's problem.

        A problem's constraints must hold at the rates that are sent, since a rate that is lost shows in the measure.
        An objective such as the least power does not fall when rates are lost. Sending nothing would then win, so there
        the floors and the constraints must hold on the true instance.
        """
        hardware_violations = _violations_of(self._evaluation, Limit.HARDWARE)
        if on_true is None:
            return tuple(hardware_violations)
        objective, problem_violations = on_true.objective_and_violations(sent)
        zeros = np.zeros_like(sent.private)
        objective_without_rates = on_true.objectives(UserRates(zeros, zeros, zeros)).item()
        if objective_without_rates >= objective:
            problem_violations = _violations_of(self._on_true_channel(), Limit.FLOOR, Limit.PROBLEM)
        return (*hardware_violations, *problem_violations)

    def _on_true_channel(self) -> Evaluation:
        """Return the design's evaluation on the true instance.

        With pilots alone, the true channel has no further error that the scenario's `csi_model` could stand for.
        """
        if self._knowledge.errors is not None:
            return self._evaluation
        exact = assumed_instance(self._true, {"csi_error": 0.0})
        design = with_new_shares(exact, self._design, self._task.problem)
        return evaluate(exact, design, self._task.problem)

    def _nmse_db(self) -> float:
        """Return the users' mean of ‖g - ĝ‖² / ‖ĝ‖² in dB, with the design's layout and surface."""
        design = self._design
        estimates = cascaded_channels(self._known, design.positions, design.reflection, design.transmission)
        truths = cascaded_channels(self._true, design.positions, design.reflection, design.transmission)
        errors = truths - estimates
        powers = np.sum(np.abs(estimates) ** 2, axis=1)
        is_reached = powers > 0  # a surface may send nothing to one side
        if not is_reached.any():
            return 0.0
        error_powers = np.sum(np.abs(errors[is_reached]) ** 2, axis=1)
        nmse = np.mean(error_powers / powers[is_reached])
        return float(10 * np.log10(max(nmse, _LEAST_NMSE)))


def _violations_of(evaluation: Evaluation, *limits: Limit) -> list[Violation]:
    """Return the evaluation's violations of these kinds."""
    return [violation for violation in evaluation.violations if violation.limit in limits]
