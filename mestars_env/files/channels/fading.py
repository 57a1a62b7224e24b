"""Whether draws look like unit-variance scattering, and making them so. Draws are (samples, N_S, N_B).

Each test uses an upper bound on the chance that i.i.d. Gaussian draws look as extreme, so it holds at every size.
The *surprisal* is the negative logarithm of that bound.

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

_ALARM_SURPRISAL = 14.0  # the chance of a false alarm in one test is then under one in a million
_VARIANCE_TOLERANCE = 1.2  # a variance within this factor of 1 always passes
_LEAST_LOS_SHARE = 0.1  # of the power; a large file makes even mild correlation significant
_LEAST_FLATNESS = -0.4  # mean log of the relative power: -0.58 for Rayleigh fading, 0 for a pure line of sight
_MAX_TESTED_DRAWS = 256
_MAX_TESTED_ENTRIES = 2**18
_DRAWS_TO_TEST_MEAN = 20
_DRAWS_TO_SHARE_LOS = 5  # with fewer, no line of sight that they have in common can be estimated
_LEAST_SCATTERED_SHARE = 1e-6  # below this, what is left may be rounding


def power(draws: np.ndarray) -> float:
    """Return the mean power of an entry."""
    return float(np.mean(np.abs(draws) ** 2))


def _alarm_threshold(draws: np.ndarray) -> float:
    """Return the surprisal at which a test fails."""
    is_complex = draws.imag.any()  # real draws have half the degrees of freedom
    return _ALARM_SURPRISAL if is_complex else 2 * _ALARM_SURPRISAL


def has_unit_variance(draws: np.ndarray) -> bool:
    """Return whether the draws' variance is near 1, or could be as far from it by chance."""
    variance = power(draws)
    if not 0 < variance < math.inf:
        return False
    if 1 / _VARIANCE_TOLERANCE < variance < _VARIANCE_TOLERANCE:
        return True
    surprisal = draws.size * (variance - 1 - math.log(variance))  # Chernoff's bound for a gamma variable
    return surprisal < _alarm_threshold(draws)


def _rank_one_surprisal(matrices: np.ndarray) -> float:
    """Return how unlikely it is that each m × n matrix has so much of the power in its largest singular value.

    For one matrix, the density of that share is at most C(m+n-2, m-1) times that of Beta(m+n-1, (m-1)(n-1)).
    """
    count, m, n = matrices.shape
    full_rank = min(m, n)
    if full_rank == 1:
        return 0.0
    powers = np.linalg.svd(matrices, compute_uv=False) ** 2
    share = powers[:, 0].sum() / powers.sum()
    share = min(share, 1 - 1e-15)  # so that the logarithm below is finite

    beta_mean = (m + n - 1) / (m * n)
    share_with_least_los = _LEAST_LOS_SHARE + (1 - _LEAST_LOS_SHARE) / full_rank
    if share <= max(beta_mean, share_with_least_los):
        return 0.0

    # Chernoff's bound for the beta variable has the Kullback-Leibler divergence of the two shares as its exponent.
    divergence = beta_mean * math.log(beta_mean / share)
    divergence += (1 - beta_mean) * math.log((1 - beta_mean) / (1 - share))
    log_density_factor = math.log(math.comb(m + n - 2, m - 1))
    return count * (m * n * divergence - log_density_factor)


def _flatness_surprisal(draws: np.ndarray) -> float:
    """Return how unlikely such equal magnitudes are, from the moments of a product of Dirichlet variables."""
    relative_powers = np.abs(draws) ** 2 / power(draws)
    flatness = float(np.mean(np.log(relative_powers + 1e-300)))
    if flatness < _LEAST_FLATNESS:
        return 0.0
    n = draws.size

    def bound_from_moment(order: float) -> float:
        log_product_power = n * order * (flatness - math.log(n))
        return log_product_power + math.lgamma(n * (1 + order)) - math.lgamma(n) - n * math.lgamma(1 + order)

    return max(bound_from_moment(order) for order in np.geomspace(0.1, 1e6, 50))


def _has_large_mean(draws: np.ndarray) -> bool:
    n_samples = len(draws)
    if n_samples < _DRAWS_TO_TEST_MEAN:
        return False
    allowed_share = _LEAST_LOS_SHARE + 8 / n_samples  # the mean of pure scattering has about 1/S of its power
    return power(draws.mean(axis=0)) > power(draws) * allowed_share


def _draws_to_test(draws: np.ndarray) -> np.ndarray:
    """Return evenly spaced draws, few enough for the tests to be quick."""
    n_samples, n_elements, n_antennas = draws.shape
    affordable = max(_MAX_TESTED_ENTRIES // (n_elements * n_antennas), 2)
    count = min(n_samples, _MAX_TESTED_DRAWS, affordable)
    rows = np.linspace(0, n_samples - 1, count).astype(int)
    return draws[rows]


def los_sign(draws: np.ndarray) -> str | None:
    """Return what gives a line of sight away, as words for a message, or None if nothing does."""
    if _has_large_mean(draws):
        return "has a mean far from zero"
    tested = _draws_to_test(draws)
    if not tested.any():
        return None
    threshold = _alarm_threshold(tested)
    tested = normalised(tested)

    # Each sign is a way to stack the draws into matrices that a line of sight brings close to rank one.
    n_tested, n_elements, n_antennas = tested.shape
    matrices_by_sign = {
        "is close to rank one": tested,
        "repeats one matrix in its draws": tested.reshape(1, n_tested, -1),
        "has one strong direction at the base station": tested.reshape(1, -1, n_antennas),
        "has one strong direction at the surface": tested.swapaxes(1, 2).reshape(1, -1, n_elements),
    }
    for sign, matrices in matrices_by_sign.items():
        if _rank_one_surprisal(matrices) > threshold:
            return sign

    is_vector = min(n_elements, n_antennas) == 1  # it has rank one in any case
    if is_vector and _flatness_surprisal(tested) > threshold:
        return "has entries of nearly equal magnitude"
    return None


def normalised(draws: np.ndarray) -> np.ndarray:
    """Return the draws at unit power. One factor scales them all, so that strong ones stay stronger than weak ones."""
    if not draws.any():
        raise InputError("all its entries are zero")
    scaled = draws / np.abs(draws).max()  # so that squares cannot underflow
    return scaled / math.sqrt(power(scaled))


def _without_rank_one_part(matrices: np.ndarray) -> np.ndarray:
    """Return each matrix less the part that belongs to its largest singular value."""
    left, singular_values, right = np.linalg.svd(matrices, full_matrices=False)
    strongest_part = left[:, :, :1] * singular_values[:, :1, None] * right[:, :1]
    return matrices - strongest_part


def _shows_no_los(remainder: np.ndarray) -> bool:
    return power(remainder) < _LEAST_SCATTERED_SHARE or not los_sign(remainder)


def _scattered_part(draws: np.ndarray) -> tuple[np.ndarray, str]:
    """Return normalised draws less their line of sight, and words for what was subtracted.

    The estimates of the line of sight are tried in the order of how much scattering they take with them.
    """
    if len(draws) >= _DRAWS_TO_SHARE_LOS:
        remainder = draws - draws.mean(axis=0)
        if _shows_no_los(remainder):
            return remainder, "the mean of the draws"

        one_row_per_draw = draws.reshape(1, len(draws), -1)
        remainder = _without_rank_one_part(one_row_per_draw).reshape(draws.shape)
        if _shows_no_los(remainder):
            return remainder, "one matrix, with a gain and phase for each draw"

    if min(draws.shape[1:]) == 1:
        raise InputError(
            f"with one antenna or element, that takes at least {_DRAWS_TO_SHARE_LOS} draws with the same line of sight"
        )
    return _without_rank_one_part(draws), "the strongest rank-one part of each draw"


def without_los(draws: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the scattered part, scaled to the power of `draws` to undo its Rician weight, and what was subtracted."""
    scattered, subtracted = _scattered_part(normalised(draws))
    if power(scattered) < _LEAST_SCATTERED_SHARE:
        raise InputError("it is a pure line of sight, so nothing would be left")
    scale = math.sqrt(power(draws) / power(scattered))
    return scattered * scale, subtracted
