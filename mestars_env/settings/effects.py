"""The one check that no setting is ignored.

A setting is *idle* if it has no effect. Each channel source declares the settings that it fixes, and each entry point
those that it does not use.
"""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mestars_env.errors import InputError
from mestars_env.files.channels.channel_set import ChannelSet
from mestars_env.files.channels.matrix_set import MatrixSet
from mestars_env.files.channels.path_set import PathSet
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario, differences, values_of
from mestars_env.scoring.sending_rates import least_draws
from mestars_env.scoring.task import USUAL_SIZE
from mestars_env.settings.placeholder_geometry import ample_region
from mestars_env.tasks.features import SHOWN_PATHS, SHOWN_USERS
from mestars_env.tasks.rules import Rules
from mestars_env.users import OVERRIDES, of_users, placed_users

IdleReasons = Mapping[str, str]  # for each setting that has no effect, the reason
# Whether there is a direct link matters too much for a mere warning.
_REFUSED_IF_FIXED = ("direct_gain_db", of_users("direct_gain_db"))
_PATH_COUNT_OF_FACTOR = {"rician_factor": "inbound_paths", "user_rician_factor": "outbound_paths"}


def given_settings(
    scenario: Scenario, rules: Rules, named: Collection[str], stored: Scenario | None = None
) -> frozenset[str]:
    """Return the settings that the user named, or changed in a scenario.

    A value that only repeats the scenario that is `stored` with the channels does not count.
    """
    values = values_of(scenario)
    stored_values = values_of(stored) if stored else {}

    def repeats_stored(name: str) -> bool:
        return _has_value(stored_values, name, values.get(name))

    given = {*named, *_changed_fields(scenario, rules)}
    if "n_paths" in named and repeats_stored("inbound_paths") and repeats_stored("outbound_paths"):
        given.remove("n_paths")  # it is short for those two
    return frozenset(name for name in given if not repeats_stored(name))


def _changed_fields(scenario: Scenario, rules: Rules) -> list[str]:
    """Return the fields whose value is not the environment's default, nor the paper's, nor a placeholder."""
    env_default = rules.task_spec.adopt(None).replace(users=placed_users(scenario.n_users))
    placeholders = {"region_wavelengths": ample_region(scenario)}
    all_defaults = (values_of(env_default), values_of(Scenario()), placeholders)
    changed = []
    for name, value in values_of(scenario).items():
        if not any(_has_value(defaults, name, value) for defaults in all_defaults):
            changed.append(name)
    return changed


def _has_value(values: Mapping[str, Any], name: str, value: object) -> bool:
    return name in values and values[name] == value


def check_effects(scenario: Scenario, rules: Rules, given: Collection[str], channels: ChannelSet | None) -> None:
    """Refuse, or warn of, the `given` settings that the channel file or the other settings leave without effect."""
    fixed: IdleReasons = {}
    if channels is not None:
        fixed = channels.fixes(rules.task_spec.over_time)
        for name in _REFUSED_IF_FIXED:
            if name in given and name in fixed:
                raise InputError(f"{fixed[name]}, so {name} would have no effect. Leave it out")

        stored = channels.extras.stored
        if stored:
            # A scenario may also deny what the file holds, by having a default where the file has another value.
            differing = set(differences(stored, scenario))
            changed_in_file = given_settings(stored, rules, ())
            denied = differing & changed_in_file & set(fixed)
            given = {*given, *denied}

    idle = _idle_settings(scenario, rules, channels)
    warn_of_idle(given, {**idle, **fixed})


def warn_of_idle(given: Collection[str], idle: IdleReasons) -> None:
    """Warn of the `given` settings that are `idle`, once for each reason."""
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in idle.items():
        if name in given:
            names_by_reason.setdefault(reason, []).append(name)
    for reason, names in names_by_reason.items():
        warnings.warn(f"{reason}, so there is no effect from {', '.join(names)}", stacklevel=3)


def warn_if_penalty_is_idle(rules: Rules, given: Collection[str]) -> None:
    """Warn if `shortfall_penalty` cannot change a score. Call it for episodes that are scored, and not trained on."""
    if rules.knows_true_channel and not rules.task_spec.over_time:
        warn_of_idle(given, {"shortfall_penalty": "a design that misses a floor scores zero here"})


def refuse_varied(varied: Collection[str], fixed: Collection[str], file: object) -> None:
    """Refuse a study that varies a setting which the channel file fixes."""
    clashing = [name for name in varied if name in fixed]
    if clashing:
        raise InputError(f"it varies {' and '.join(clashing)}, which {file} fixes. Name the studies to run")


def overridden_by_all_users(scenario: Scenario) -> dict[str, str]:
    """Return the scenario's fields that every user overrides, each with that reason."""
    reasons = {}
    for name in OVERRIDES:
        if all(getattr(user, name) is not None for user in scenario.users):
            reasons[name] = f"every user has its own {name}"
    return reasons


def _idle_settings(scenario: Scenario, rules: Rules, channels: ChannelSet | None) -> IdleReasons:
    """Return the settings that the other settings leave without effect, in the order of their warnings."""
    return _idle_fields(scenario, rules) | _idle_rules(rules, channels) | _idle_motion_fields(scenario, channels)


def _idle_fields(scenario: Scenario, rules: Rules) -> dict[str, str]:
    idle = overridden_by_all_users(scenario)
    if rules.pilots is not None:
        idle.pop("noise_dbm", None)  # the pilots meet the scenario's noise, also where every user has its own
    if scenario.channel_model == "multipath":
        for factor, path_count in _PATH_COUNT_OF_FACTOR.items():
            if not getattr(scenario, path_count):
                idle[factor] = f"{path_count} is 0"
    return idle


def _idle_rules(rules: Rules, channels: ChannelSet | None) -> dict[str, str]:
    idle = {}
    if isinstance(channels, MatrixSet) and not rules.observe_gradient:
        idle["observe_gradient"] = "on matrices the gradient is zero"
    if not rules.knows_true_channel and rules.problem is None:
        idle["shortfall_penalty"] = "under drawn errors or pilots a missed floor shows as floor outage"
    needed_draws = least_draws(rules.target_outage)
    if not rules.has_errors and rules.draws is not None and rules.draws < needed_draws:
        idle["draws"] = f"target_outage={rules.target_outage:g} needs at least {needed_draws} plausible channels"
    if rules.problem is not None and not rules.task_spec.over_time:
        idle["tracker_restarts"] = "under a problem the last step always solves afresh"
    if rules.task.counts_outage:
        idle["move_cost"] = "an outage has no unit in which a move could be charged"
    return idle


def _idle_motion_fields(scenario: Scenario, channels: ChannelSet | None) -> dict[str, str]:
    has_speed = bool(scenario.user_speed_mps)
    file_has_doppler = channels is not None and channels.has_doppler
    file_is_in_metres = channels is not None and channels.in_metres
    draws_doppler = has_speed
    if isinstance(channels, PathSet):
        draws_doppler = has_speed and channels.draws_doppler

    idle = {}
    if not has_speed and not file_has_doppler:
        idle["slot_seconds"] = "the users stand still"
    if not draws_doppler and not file_is_in_metres:
        idle["carrier_ghz"] = "the carrier scales only drawn Doppler shifts and positions in metres, not the channel"
    return idle


def warn_if_path_list_is_cut(instance: Instance) -> None:
    """Warn of what does not fit into the observation. Call it for an observation that shows the path list."""
    assert instance.paths is not None
    n_inbound_paths = len(instance.paths.inbound_gains)
    n_outbound_paths = np.count_nonzero(instance.paths.outbound_gains, axis=1).max()

    left_out = []
    if instance.scenario.n_users > SHOWN_USERS:
        left_out.append(f"all but the first {SHOWN_USERS} users")
    if max(n_inbound_paths, n_outbound_paths) > SHOWN_PATHS:
        left_out.append(f"all but the strongest {SHOWN_PATHS} paths of a hop")
    if instance.direct is not None:
        left_out.append("the direct link")
    if left_out:
        warnings.warn(
            f"the observed path list leaves out {' and '.join(left_out)}, so a policy knows less than joint",
            stacklevel=3,
        )


def warn_if_errors_are_not_the_tasks(scenario: Scenario, rules: Rules, named: Collection[str]) -> None:
    """Warn if the scenario has the paper's CSI error by default, in an environment that is meant for another.

    That happens easily, since a scenario that is given replaces the environment's whole example.
    """
    env_default = rules.task_spec.adopt(None)
    has_other_model = scenario.csi_model != env_default.csi_model
    has_papers_errors = scenario.csi_error == Scenario().csi_error
    user_chose_errors = "csi_model" in named or "csi_error" in named
    if has_other_model and has_papers_errors and not user_chose_errors:
        model = env_default.csi_model
        nmse_db = env_default.csi_nmse_db
        warnings.warn(
            f"{rules.env} is meant for {model} errors of {nmse_db:g} dB, but this scenario has the "
            f"paper's csi_error={scenario.csi_error:g}. Give csi_model={model!r} and "
            f"csi_nmse_db={nmse_db:g}, or name csi_error to keep it",
            stacklevel=3,
        )


def _user_chose(rule: str, rules: Rules, given: Collection[str]) -> bool:
    return rule in given or rule in rules.changes()


def warn_if_floors_are_cheap(scenario: Scenario, rules: Rules, given: Collection[str]) -> None:
    """Warn if large weights outweigh the reward's penalties, which are in bit/s/Hz and are not weighted."""
    largest_weight = float(scenario.weights.max())
    has_large_weight = round(largest_weight, 2) > 1
    charges_floors = scenario.rate_floors.any() and rules.knows_true_channel and rules.problem is None
    if not has_large_weight or not charges_floors or _user_chose("shortfall_penalty", rules, given):
        return

    advice = f"shortfall_penalty={largest_weight * rules.shortfall_penalty:g}"
    if rules.move_cost:
        advice += f" and move_cost={largest_weight * rules.move_cost:g}"
    warnings.warn(
        f"a weight of {largest_weight:g} scales the objective but not the reward's penalties, so missing a floor may "
        f"pay. To restore their scale, give {advice}",
        stacklevel=3,
    )


def warn_if_moves_are_out_of_scale(rules: Rules, given: Collection[str], instance: Instance) -> None:
    """Warn if the default `move_cost`, which is meant for a sum rate, does not suit the size of a user's objective."""
    if rules.problem is None or not rules.task.move_cost or _user_chose("move_cost", rules, given):
        return
    scale = rules.task.objective_scale(instance)
    if not 0.1 <= scale <= 10:
        warnings.warn(
            f"move_cost={rules.move_cost:g} is in the objective's unit, and is meant for a sum rate of about "
            f"{USUAL_SIZE:g}. This objective is about {scale * USUAL_SIZE:.2g}, so give a move_cost of your own, such "
            f"as {scale * rules.move_cost:.2g}",
            stacklevel=3,
        )


def warn_if_objective_is_replaced(rules: Rules, given: Collection[str], instance: Instance) -> None:
    """Warn if the user set the scenario's objective or weights, but the user's problem does not read them.

    The only way to tell is to probe the problem with them and without them.
    """
    objective_settings = ("objective", "weights", of_users("weight"))
    if rules.problem is None or not any(name in given for name in objective_settings):
        return
    scenario = instance.scenario
    with_sum_rate = scenario.replace(objective="sum-rate", weights=[1] * scenario.n_users)
    probe_as_given = rules.problem.probe(dataclasses.replace(instance, scenario=scenario))
    probe_with_sum_rate = rules.problem.probe(dataclasses.replace(instance, scenario=with_sum_rate))
    if with_sum_rate != scenario and probe_as_given.digest == probe_with_sum_rate.digest:
        warn_of_idle(given, dict.fromkeys(objective_settings, "the problem has an objective of its own"))
