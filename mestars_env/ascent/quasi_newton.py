"""L-BFGS for a batch of starts. Each has its own memory and step, and one call of the function serves them all."""

from collections.abc import Callable

import numpy as np

_MEMORY = 12  # pairs of a step and the drop in the gradient over it
_LONGEST_STEP = 0.3
_SUFFICIENT_RISE = 1e-4  # Armijo's share of the predicted rise
_SHORTEST_BACKTRACK = 0.1  # the least share of a rejected step that is tried next
_NEGLIGIBLE_RISE = 1e-9
_NEGLIGIBLE_CURVATURE = 1e-14
_RECENT = 3  # evaluations
_FAST_RISE = 0.02  # over the recent evaluations, in a value that is scaled like a sum rate
_TINY = 1e-200

Function = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # from (starts, n) to the values and the gradients


def _search_direction(gradient: np.ndarray, pairs: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return the (starts, n) directions by the two-loop recursion. `scale` is the first guess at the inverse Hessian.

    `pairs` is (memory, 2, starts, n): steps and their drops in gradient, the newest first, with a product of one.
    """
    direction = gradient.copy()
    alphas = []
    for step, drop in pairs:
        alpha = np.vecdot(step, direction)[:, None]
        direction -= alpha * drop
        alphas.append(alpha)

    direction *= scale[:, None]

    for (step, drop), alpha in zip(pairs[::-1], alphas[::-1], strict=True):
        beta = np.vecdot(drop, direction)[:, None]
        direction += (alpha - beta) * step
    return direction


def _remember(pairs: np.ndarray, chosen: np.ndarray, step: np.ndarray, drop: np.ndarray, curvature: np.ndarray) -> None:
    """Put a new pair in front for the `chosen` starts, and forget their oldest. Its `curvature` is step · drop."""
    new_pair = np.array([step, drop])[:, chosen]
    pairs[1:, :, chosen] = pairs[:-1, :, chosen]
    pairs[0][:, chosen] = new_pair / np.sqrt(curvature[chosen, None])


def _is_rising_fast(history: list[np.ndarray]) -> bool:
    """Return whether any start's value has risen much over the last few evaluations."""
    recent = history[-(1 + _RECENT) :]
    rise = recent[-1] - recent[0]
    return bool((rise > _FAST_RISE).any())


@np.errstate(all="ignore")
def maximise(
    function: Function, start: np.ndarray, evaluations: int, first_step: float, further: int = 0
) -> np.ndarray:
    """Return the best (starts, n) points within so many `evaluations`. A step to NaN counts as a step too long.

    It takes up to so many `further` ones, for as long as any start still rises fast. The first call of `function` gets
    the array `start` itself.
    """
    best = start.copy()
    value, gradient = function(start)
    value = np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)
    history = [value.copy()]  # the best values after each evaluation
    pairs = np.zeros((_MEMORY, 2, *start.shape))
    scale = first_step / (np.linalg.norm(gradient, axis=1) + _TINY)
    step_share = np.ones(len(start))  # less than one after a rejected step

    for iteration in range(evaluations + further - 1):
        if len(history) >= evaluations and not _is_rising_fast(history):
            break

        # Choose a step.
        direction = _search_direction(gradient, pairs[:iteration], scale)
        full_step_size = np.minimum(_LONGEST_STEP / np.linalg.norm(direction, axis=1), 1.0)
        step_size = step_share * full_step_size
        step = step_size[:, None] * direction
        predicted_rise = np.vecdot(gradient, step)
        if not (predicted_rise > _NEGLIGIBLE_RISE).any():
            break

        # Try it.
        trial = best + step
        trial_value, trial_gradient = function(trial)
        accepted = trial_value >= value + _SUFFICIENT_RISE * predicted_rise

        # Learn the curvature. Where an accepted step shows none, double the scale.
        drop = gradient - trial_gradient
        curvature = np.vecdot(step, drop)
        is_curved = accepted & (curvature > _NEGLIGIBLE_CURVATURE)
        if is_curved.any():
            _remember(pairs, is_curved, step, drop, curvature)
        scale = np.where(is_curved, curvature / np.vecdot(drop, drop), scale * (1 + accepted))

        # Where the step is rejected, go next only to the top of the parabola through what is known.
        parabola_top = 0.5 * predicted_rise / (value + predicted_rise - trial_value)
        backtrack = np.fmax(parabola_top, _SHORTEST_BACKTRACK)
        step_share = np.where(accepted, 1.0, step_share * backtrack)

        best[accepted] = trial[accepted]
        value[accepted] = trial_value[accepted]
        gradient[accepted] = trial_gradient[accepted]
        history.append(value.copy())
    return best
