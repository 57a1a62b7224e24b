"""Whether draws look like unit-variance scattering, and making them so. Draws are (samples, N_S, N_B).

Each test uses an upper bound on the chance that i.i.d. Gaussian draws look as extreme, so it holds at every size.

`--normalise` divides all draws by one factor, their root mean square, so differences in power between draws remain.
`--remove-los` subtracts the first of these estimates that leaves no sign of a line of sight, or else the last. It
then scales the rest back to the earlier power, which undoes the Rician weight.

- The mean of the S draws. It needs S ≥ 5, and takes this share of the scattering with it: 1/S.
- The best single matrix, with a gain and phase for each draw. It needs S ≥ 5, and takes this share of the scattering
  with it: about 1/S + 1/(N_S N_B).
- The strongest rank-one part of each draw. It needs two or more antennas and elements, and takes this share of the
  scattering with it: about (N_S + N_B − 1)/(N_S N_B): 18% for 16 × 8.

The last estimate lowers each draw's rank by one, and takes more than that share if the line of sight is weak. Results
then differ from those on true NLoS draws. A pure line of sight is refused.

The warning looks for a mean, for too much power in one singular value (of each draw, or of the draws stacked), and
with one antenna or element for nearly equal magnitudes. It examines up to 256 draws for all but the mean. Independent
Gaussian draws of any size set off this warning or the one on variance less than once in 100,000 files. In a single
draw it finds a Rician factor of about 1 at 16 × 8, 10 at 6 × 4 and 100 at 16 × 1; a weaker line of sight can go
unseen. Strongly correlated scattering looks like one, and `--remove-los` would take its main direction away.
"""

import math

import numpy as np

from mestars_env.errors import InputError

_SURPRISE = 14.0  # -log of the chance of a false alarm in one test: under one in a million
_VARIANCE_LEEWAY = 1.2
_LEAST_LOS_SHARE = 0.1  # of the power; a large file makes even mild correlation significant
_LEAST_FLATNESS = -0.4  # mean log of the relative power: -0.58 for Rayleigh fading, 0 for a pure line of sight
_TESTED_DRAWS, _TESTED_ENTRIES = 256, 2**18
_DRAWS_TO_TEST_MEAN, _DRAWS_TO_SHARE_LOS = 20, 5
_LEAST_SCATTERED_SHARE = 1e-6  # below this, what is left may be rounding


def power(draws: np.ndarray) -> float:
    return float(np.mean(np.abs(draws) ** 2))


def _needed_surprise(draws: np.ndarray) -> float:
    """Real draws have half the degrees of freedom."""
    return _SURPRISE if draws.imag.any() else 2 * _SURPRISE


def has_unit_variance(draws: np.ndarray) -> bool:
    if not 0 < (variance := power(draws)) < math.inf:
        return False
    surprise = draws.size * (variance - 1 - math.log(variance))  # Chernoff's bound for a gamma variable
    return 1 / _VARIANCE_LEEWAY < variance < _VARIANCE_LEEWAY or surprise < _needed_surprise(draws)


def _rank_one_surprise(matrices: np.ndarray) -> float:
    """How unlikely it is that each m × n matrix has so much of the power in its largest singular value.

    For one matrix, the density of that share is at most C(m+n-2, m-1) times that of Beta(m+n-1, (m-1)(n-1)).
    """
    count, m, n = matrices.shape
    if min(m, n) == 1:
        return 0.0
    powers = np.linalg.svd(matrices, compute_uv=False) ** 2
    share, usual = min(powers[:, 0].sum() / powers.sum(), 1 - 1e-15), (m + n - 1) / (m * n)
    if share <= max(usual, _LEAST_LOS_SHARE + (1 - _LEAST_LOS_SHARE) / min(m, n)):
        return 0.0
    divergence = usual * math.log(usual / share) + (1 - usual) * math.log((1 - usual) / (1 - share))
    return count * (m * n * divergence - math.log(math.comb(m + n - 2, m - 1)))


def _flatness_surprise(draws: np.ndarray) -> float:
    """How unlikely such equal magnitudes are, from the moments of a product of Dirichlet variables."""
    n, flatness = draws.size, float(np.mean(np.log(np.abs(draws) ** 2 / power(draws) + 1e-300)))
    if flatness < _LEAST_FLATNESS:
        return 0.0
    return max(
        n * t * (flatness - math.log(n)) + math.lgamma(n * (1 + t)) - math.lgamma(n) - n * math.lgamma(1 + t)
        for t in np.geomspace(0.1, 1e6, 50)
    )


def los_sign(draws: np.ndarray) -> str | None:
    """What gives a line of sight away, if anything does."""
    samples, elements, antennas = draws.shape
    if samples >= _DRAWS_TO_TEST_MEAN and power(draws.mean(axis=0)) > power(draws) * (_LEAST_LOS_SHARE + 8 / samples):
        return "has a mean far from zero"
    count = min(samples, _TESTED_DRAWS, max(_TESTED_ENTRIES // (elements * antennas), 2))
    tested = draws[np.linspace(0, samples - 1, count).astype(int)]
    if not tested.any():
        return None
    tested, needed = normalised(tested), _needed_surprise(tested)
    views = {
        "is close to rank one": tested,
        "repeats one matrix in its draws": tested.reshape(1, count, -1),
        "has one strong direction at the base station": tested.reshape(1, -1, antennas),
        "has one strong direction at the surface": tested.swapaxes(1, 2).reshape(1, -1, elements),
    }
    for sign, matrices in views.items():
        if _rank_one_surprise(matrices) > needed:
            return sign
    if min(elements, antennas) == 1 and _flatness_surprise(tested) > needed:  # a vector has rank one in any case
        return "has entries of nearly equal magnitude"
    return None


def normalised(draws: np.ndarray) -> np.ndarray:
    """One factor for all draws, so that strong ones stay stronger than weak ones."""
    if not draws.any():
        raise InputError("all its entries are zero")
    scaled = draws / np.abs(draws).max()  # so that squares cannot underflow
    return scaled / math.sqrt(power(scaled))


def _less_rank_one(matrices: np.ndarray) -> np.ndarray:
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    return matrices - left[:, :, :1] * values[:, :1, None] * right[:, :1]


def _scattered_part(draws: np.ndarray) -> tuple[np.ndarray, str]:
    """Tries the estimates of the line of sight in the order of how much scattering they take with them."""

    def is_clean(rest: np.ndarray) -> bool:
        return power(rest) < _LEAST_SCATTERED_SHARE or not los_sign(rest)

    if len(draws) >= _DRAWS_TO_SHARE_LOS:
        if is_clean(rest := draws - draws.mean(axis=0)):
            return rest, "the mean of the draws"
        if is_clean(rest := _less_rank_one(draws.reshape(1, len(draws), -1)).reshape(draws.shape)):
            return rest, "one matrix, with a gain and phase for each draw"
    if min(draws.shape[1:]) == 1:
        raise InputError(
            f"with one antenna or element, that takes at least {_DRAWS_TO_SHARE_LOS} draws with the same line of sight"
        )
    return _less_rank_one(draws), "the strongest rank-one part of each draw"


def without_los(draws: np.ndarray) -> tuple[np.ndarray, str]:
    """The scattered part, scaled to the power of `draws` to undo its Rician weight, and what was subtracted."""
    rest, subtracted = _scattered_part(normalised(draws))
    if power(rest) < _LEAST_SCATTERED_SHARE:
        raise InputError("it is a pure line of sight, so nothing would be left")
    return rest * math.sqrt(power(draws) / power(rest)), subtracted
