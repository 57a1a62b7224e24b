"""`simulate`, the public function that scores one design under drawn errors."""

from typing import Literal

from mestars_env.design import AnyDesign
from mestars_env.errors import InputError, checked_number
from mestars_env.instance import Instance
from mestars_env.problem.base import Problem
from mestars_env.problem.checked_problem import as_checked_problem
from mestars_env.scenario import Scenario, differences
from mestars_env.scoring.drawn_errors import DrawnErrors
from mestars_env.scoring.knowledge import Knowledge, check_assumed_fields
from mestars_env.scoring.sending_rates import TARGET_LIMITS, USUAL_TARGET, draws_to_choose_on
from mestars_env.scoring.simulation import Simulation
from mestars_env.scoring.slot import score_slot
from mestars_env.scoring.task import ScoringTask


def simulate(
    instance: Instance,
    design: AnyDesign,
    nmse_db: float | None = None,
    error: Literal["gaussian", "bounded"] = "gaussian",
    position_error_wavelengths: float = 0.0,
    draws: int = 1000,
    seed: int = 0,
    *,
    told: Scenario | None = None,
    problem: Problem | None = None,
    target_outage: float = USUAL_TARGET,
) -> Simulation:
    """Test a design under random errors. In each draw, the rates are the exact ones of the true channel.

    The instance's channel is the estimate ĝ. User u's true channel is g_u + e_u, where g_u is ĝ_u with the elements
    at their true places. The base station sends at the rates that `evaluate` predicts, but for `goodput` it chooses
    them anew. Cancellation is perfect.

    Args:
        instance: The scenario and the estimate of the channel.
        design: A `Design`, `NomaDesign` or `TimeDivisionDesign`.
        nmse_db: ε² in dB: the mean of ‖e‖² / ‖ĝ‖². With None there is no such error, whatever the scenario allows for.
        error: "gaussian" draws e ~ CN(0, ε²‖ĝ‖²/N_B · I), and "bounded" draws it uniformly on the sphere ‖e‖ = ε‖ĝ‖.
        position_error_wavelengths: The standard deviation of a Gaussian error on each axis of each element that has
            left its start position.
        draws: How many errors are drawn.
        seed: It chooses the draws, which are then the same for every design.
        told: The scenario that the design assumed, if that was another. Its rates are then predicted in that one.
        problem: Your own `Problem`. Its channel is then the estimate, and its objective is taken of the rates that
            arrive.
        target_outage: For `goodput`, the share of draws in which some user may miss its rate.

    Returns:
        The measures, and each draw's values.

    Example:
        >>> import baselines
        >>> from mestars_env import Instance, Scenario, simulate
        >>> instance = Instance.draw(Scenario(csi_model="bounded", csi_nmse_db=-25))
        >>> design = baselines.solve(instance, "stay").design
        >>> simulate(instance, design, nmse_db=-25, error="bounded").outage
        0.0
        >>> simulate(instance, design, nmse_db=-10).outage > 0.5
        True
    """
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance, such as Instance.draw(scenario), got {type(instance).__name__}")
    errors = DrawnErrors(nmse_db, error, position_error_wavelengths, draws)
    errors.check()
    if told is not None:
        if not isinstance(told, Scenario):
            raise InputError(f"told must be a Scenario, got {type(told).__name__}")
        check_assumed_fields(differences(instance.scenario, told))
    target_outage = checked_number("target_outage", target_outage, *TARGET_LIMITS)

    choosing_draws = draws_to_choose_on(int(draws), target_outage)
    knowledge = Knowledge(assumed=told, errors=errors, target_outage=target_outage, choosing_draws=choosing_draws)
    task = ScoringTask(problem=as_checked_problem(problem, instance), knowledge=knowledge)
    task.check_instance(instance)
    simulation = score_slot(task, instance, design, seed=seed).simulation
    assert simulation is not None
    return simulation
