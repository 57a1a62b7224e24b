"""Choosing a method's settings on validation channels."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from baselines.controls import default_control
from baselines.controls.base import Ladders
from mestars_env import Instance
from mestars_env.env.rollout import Trials
from mestars_env.env.rules import Rules

_SWEEPS = 4
_NOISE = 1e-4  # bit/s/Hz under which a gain is not worth following


def climb_ladders(
    score: Callable[[dict[str, Any]], float],
    starts: Sequence[Mapping[str, Any]],
    ladders: Ladders,
    sweeps: int = _SWEEPS,
) -> tuple[dict[str, Any], float]:
    """From the best start, follow each setting's ladder in turn for as long as the score rises."""
    known: dict[tuple[Any, ...], float] = {}

    def scored(settings: dict[str, Any]) -> float:
        if (key := tuple(settings.values())) not in known:
            known[key] = score(settings)
        return known[key]

    best = max(({name: start[name] for name in ladders} for start in starts), key=scored)
    for _ in range(sweeps):
        before = best
        for name, ladder in ladders.items():
            own = best[name]
            for rungs in ([v for v in ladder if v > own], [v for v in reversed(ladder) if v < own]):
                for value in rungs if best[name] == own else ():
                    if not scored(trial := best | {name: value}) > scored(best) + _NOISE:
                        break
                    best = trial
        if best is before:
            break
    return best, scored(best)


def control_ladders(method: str, rules: Rules) -> Ladders:
    control = default_control(method, rules.env)
    unusable = control.unusable(rules.kind.features) + ([] if rules.kind.over_time else ["rest", "payback"])
    return {name: ladder for name, ladder in control.LADDERS.items() if name not in unusable}


def tune_control(
    method: str, instances: Sequence[Instance], rules: Rules, given: Mapping[str, Any]
) -> tuple[dict[str, Any], float]:
    """The best settings, and their mean reward. `given` holds options that are not tuned, such as `slide`."""
    control, ladders = dataclasses.replace(default_control(method, rules.env), **given), control_ladders(method, rules)
    # The score has several optima: with many streams to track, or dear moves, gentle settings win.
    starts = [vars(control), *({**vars(control), **other} for other in control.OTHER_STARTS)]
    with closing(Trials(instances, rules)) as trials:

        def score(settings: dict[str, Any]) -> float:
            return float(np.mean(trials.run(dataclasses.replace(control, **settings).policy(rules.kind.features))))

        return climb_ladders(score, starts, ladders)
