"""One entry to every built-in method."""

import hashlib
from pathlib import Path
from typing import Any

import mestars_env
from baselines.controls import CONTROLS
from baselines.optimisers import OPTIMISERS
from baselines.protocol import Method
from baselines.walk import JOINT_WALK
from mestars_env import ENV_ID, InputError, Instance, Problem, Result
from mestars_env.errors import check_names
from mestars_env.settings.effects import warn_if_penalty_is_idle
from mestars_env.settings.resolution import checked_rules
from mestars_env.tasks.rules import EPISODE_RULES
from mestars_env.tasks.specs import TASK_SPECS, TaskSpec, static_task_spec


def _source_digest() -> str:
    """Return a hash of all the source and data files of `mestars_env` and `baselines`."""
    digest = hashlib.sha256()
    for package in (Path(mestars_env.__file__).parent, Path(__file__).parent):
        files = [*package.rglob("*.py"), *package.rglob("*.toml")]
        for file in sorted(files, key=Path.as_posix):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


SOLVER_VERSION = _source_digest()  # so that no cached solve or run folder outlives an edit
SHIPPED: tuple[Method, ...] = (*OPTIMISERS, *CONTROLS, JOINT_WALK)
ALL_METHODS: dict[str, Method] = {method.name: method for method in SHIPPED}
# The names of the methods that run on the paper's model.
METHODS = tuple(name for name, method in ALL_METHODS.items() if method.runs_in(TASK_SPECS[ENV_ID]))
# The names of the optimisers that solve a user's `Problem`.
AWARE_METHODS = tuple(method.name for method in OPTIMISERS if method.knows_problem)


def controls_for(task_spec: TaskSpec) -> list[str]:
    """Return the names of an environment's controls, from the simplest to the strongest."""
    if not task_spec.on_paths:  # all environments with the paper's channel model share its controls
        task_spec = TASK_SPECS[ENV_ID]
    return [control.name for control in CONTROLS if control.runs_in(task_spec)]


def aware_methods(task_spec: TaskSpec) -> list[str]:
    """Return the names of the methods that solve a user's problem by default."""
    if task_spec.over_time:  # tuning `autodiff` would take about an hour there
        strongest_control = controls_for(task_spec)[-1]
        return ["autodiff-fixed", strongest_control]
    return list(AWARE_METHODS)


def default_method(problem: object) -> str:
    return "ao" if problem is None else "autodiff"


def solve(
    instance: Instance,
    method: str | None = None,
    *,
    env: str | None = None,
    problem: Problem | None = None,
    **options: Any,
) -> Result:
    """Solve one instance with a built-in method, on one thread.

    Args:
        instance: The scenario and the channel.
        method: A name such as "ao", "ao-fast", "joint" or "stay". The manual's page on the methods lists them. By
            default "ao", or with a problem "autodiff".
        env: The id of the environment whose task to solve. Without it, the channel stands still at time zero, unless
            the method exists only where users move.
        problem: Your own `Problem`. "autodiff", "autodiff-fixed" and the controls solve it. The others solve the
            scenario as if there were none, and are scored by it with the best shares.
        **options: The method's options, such as `max_rounds`, and that environment's rules, such as `episode_steps`.

    Returns:
        The design with its evaluation. If no feasible design is found, it is the one that misses the floors by the
        least, and `evaluation.feasible` is False.

    Example:
        >>> import baselines
        >>> from mestars_env import Instance, Scenario
        >>> result = baselines.solve(Instance.draw(Scenario()), "joint")
        >>> round(result.evaluation.sum_rate, 1), result.evaluation.feasible
        (13.1, True)
    """
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance, such as Instance.draw(scenario), got {type(instance).__name__}")
    if method is None:
        method = default_method(problem)
    check_names("method", [method], ALL_METHODS)
    chosen = ALL_METHODS[method]
    env = env or _default_env(chosen, instance)

    given_rules = {}
    for name in EPISODE_RULES:
        if name in options:
            given_rules[name] = options.pop(name)
    rules = checked_rules(env, {**given_rules, "problem": problem}, lambda: instance)
    runs_episode = chosen.is_policy or rules.task_spec.over_time
    if given_rules and not runs_episode:
        raise InputError(f"{method} runs no episode in {env}, so it has no {', '.join(given_rules)}")
    warn_if_penalty_is_idle(rules, given_rules)
    return chosen.solve(instance, options, rules)


def _default_env(method: Method, instance: Instance) -> str:
    """Return the id of the instance's environment with users at rest, or else of the first that the method runs in."""
    task_specs = (static_task_spec(instance), *TASK_SPECS.values())
    return next(task_spec.id for task_spec in task_specs if method.runs_in(task_spec))
