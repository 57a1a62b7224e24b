"""The memory of L-BFGS, and the search direction that it gives.

All vectors of an ascent are rows of one complex matrix, called `vectors`, so that `jit.matrices` can work on them. The
real and the imaginary part of an entry count as two variables. The memory is a ring of *pairs*: a step s, and the drop
y in the gradient over that step. Pair number p lies at the place p % MEMORY.
"""

import math

import numpy as np

from mestars_env.jit.compiled import compiled_in_place
from mestars_env.jit.matrices import add_row, add_row_and_dot, real_dot, row_energy, scale_row

MEMORY = 10  # pairs
_FIRST_STEP = 0.02  # the length of a step along the plain gradient

# The rows of `vectors`.
_STEPS = 0  # the first of MEMORY rows with an s each
_DROPS = MEMORY  # the first of MEMORY rows with a y each
BEST = 2 * MEMORY  # the best point so far
GRADIENT = BEST + 1  # the gradient there
TRIAL = BEST + 2  # the point that the line search tries
TRIAL_GRADIENT = BEST + 3
DIRECTION = BEST + 4
ROWS = BEST + 5

# The columns of the (MEMORY, 2) `factors`, which have a row for each pair.
_RHO = 0  # ρ = 1 / (s · y)
_ALPHA = 1  # α = ρ s · direction, which the first loop leaves for the second


@compiled_in_place
def remember_pair(vectors: np.ndarray, factors: np.ndarray, pair: int, step: float, curvature: float) -> None:
    """Store the move from the best point to the trial as pair number `pair`. Its `curvature` is s · y."""
    place = pair % MEMORY
    scale_row(vectors, _STEPS + place, step, vectors, DIRECTION)
    scale_row(vectors, _DROPS + place, 1.0, vectors, GRADIENT)
    add_row(vectors, _DROPS + place, -1.0, vectors, TRIAL_GRADIENT)
    factors[place, _RHO] = 1 / curvature


@compiled_in_place
def fill_direction(vectors: np.ndarray, factors: np.ndarray, pairs: int) -> float:
    """Fill the row DIRECTION by the two-loop recursion, and return the slope along it. `pairs` counts all so far.

    For speed, each pass over the direction also takes the dot `product` that the next pass needs.
    """
    if not pairs:
        gradient_norm = math.sqrt(row_energy(vectors, GRADIENT))
        scale_row(vectors, DIRECTION, _FIRST_STEP / (gradient_norm + 1e-300), vectors, GRADIENT)
        return _FIRST_STEP * gradient_norm

    oldest = pairs - MEMORY if pairs > MEMORY else 0
    newest_place = (pairs - 1) % MEMORY
    scale_row(vectors, DIRECTION, 1.0, vectors, GRADIENT)

    # From the newest pair to the oldest: direction -= α y.
    product = real_dot(vectors, _STEPS + newest_place, vectors, DIRECTION)
    for pair in range(pairs - 1, oldest - 1, -1):
        place = pair % MEMORY
        alpha = factors[place, _RHO] * product
        factors[place, _ALPHA] = alpha
        next_row = _STEPS + (pair - 1) % MEMORY
        if pair == oldest:
            next_row = _DROPS + place  # with which the second loop begins
        product = add_row_and_dot(vectors, DIRECTION, -alpha, _DROPS + place, next_row)

    # The first guess at the inverse Hessian is (s · y) / (y · y), of the newest pair.
    scale = 1 / (factors[newest_place, _RHO] * row_energy(vectors, _DROPS + newest_place))
    scale_row(vectors, DIRECTION, scale, vectors, DIRECTION)
    product *= scale

    # From the oldest pair to the newest: direction += (α - β) s, where β = ρ y · direction.
    for pair in range(oldest, pairs):
        place = pair % MEMORY
        beta = factors[place, _RHO] * product
        next_row = _DROPS + (pair + 1) % MEMORY
        if pair == pairs - 1:
            next_row = GRADIENT  # so that the last product is the slope
        product = add_row_and_dot(vectors, DIRECTION, factors[place, _ALPHA] - beta, _STEPS + place, next_row)
    return product
