"""L-BFGS for a batch of starts. Each has its own memory and step, and one call of the function serves them all."""

from collections.abc import Callable

import numpy as np

_MEMORY = 12
_LONGEST_STEP = 0.3
_SUFFICIENT_RISE = 1e-4  # Armijo's share of the promised rise
_RECENT, _FAST_RISE = 3, 0.02  # evaluations, and the rise over them, in a value that is scaled like a sum rate
_TINY = 1e-200

Function = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # from (starts, n) to the values and the gradients


def _two_loops(gradient: np.ndarray, pairs: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """`pairs` is (memory, 2, starts, n): steps and their drops in gradient, the newest first, with a product of one."""
    direction, factors = gradient.copy(), []
    for step, drop in pairs:
        factors.append(np.vecdot(step, direction)[:, None])
        direction -= factors[-1] * drop
    direction *= scale[:, None]
    for (step, drop), factor in zip(pairs[::-1], factors[::-1], strict=True):
        direction += (factor - np.vecdot(drop, direction)[:, None]) * step
    return direction


@np.errstate(all="ignore")
def maximise(
    function: Function, start: np.ndarray, evaluations: int, first_step: float, further: int = 0
) -> np.ndarray:
    """The best points within so many `evaluations`. A step to NaN is a step too long.

    It takes up to so many `further` ones, for as long as any start still rises fast.
    """
    best, (value, gradient) = start.copy(), function(start)
    value = np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)
    pairs, part = np.zeros((_MEMORY, 2, *start.shape)), np.ones(len(start))
    scale = first_step / (np.linalg.norm(gradient, axis=1) + _TINY)
    values = [value.copy()]  # after each evaluation
    for turn in range(evaluations + further - 1):
        is_rising = (value - values[-min(1 + _RECENT, len(values))] > _FAST_RISE).any()
        if len(values) >= evaluations and not is_rising:
            break
        direction = _two_loops(gradient, pairs[:turn], scale)
        step = (part * np.minimum(_LONGEST_STEP / np.linalg.norm(direction, axis=1), 1.0))[:, None] * direction
        promised = np.vecdot(gradient, step)
        if not (promised > 1e-9).any():
            break
        new_value, new_gradient = function(best + step)
        rose, drop = new_value >= value + _SUFFICIENT_RISE * promised, gradient - new_gradient
        curvature = np.vecdot(step, drop)
        if (curved := rose & (curvature > 1e-14)).any():
            pairs[1:, :, curved] = pairs[:-1, :, curved]
            pairs[0][:, curved] = np.array([step, drop])[:, curved] / np.sqrt(curvature[curved, None])
        scale = np.where(curved, curvature / np.vecdot(drop, drop), scale * (1 + rose))
        parabola = 0.5 * promised / (value + promised - new_value)
        part = np.where(rose, 1.0, part * np.fmax(parabola, 0.1))
        best[rose], value[rose], gradient[rose] = (best + step)[rose], new_value[rose], new_gradient[rose]
        values.append(value.copy())
    return best
