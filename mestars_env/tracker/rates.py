"""Exact rates of a solver's point, optimal common shares, and the last touch that meets the floors exactly."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank_real, energy, row_energy, row_product, scale_row

_BITS = 1 / math.log(2)
_MARGIN = 1e-10  # kept above the floors, so that rounding cannot break them
_INFEASIBLE = 1e6  # ranks every point that misses a floor below every point that meets them all
_FIRST_TILT, _LARGEST_TILT, _BISECTIONS = 1e-3, 30.0, 14
_COMMON_SIGNAL, _ALL_PRIVATE, _OWN_SIGNAL, _OTHER_PRIVATE, _PRIVATE_RATE = range(5)


@compiled
def _power_terms(channels: np.ndarray, precoders: np.ndarray, csi_error: float) -> np.ndarray:
    """Each user's worst-case powers |g v|² ∓ δ‖g‖²‖v‖², a row for each role, and a row for `_rates` to fill."""
    terms = blank_real(_PRIVATE_RATE + 1, channels.shape[0])
    for j in range(precoders.shape[0]):
        power = row_energy(precoders, j)
        for u in range(channels.shape[0]):
            nominal, margin = (
                energy(row_product(channels, u, precoders, j)),
                csi_error * row_energy(channels, u) * power,
            )
            signal = nominal - margin if nominal > margin else 0.0
            if j == 0:
                terms[_COMMON_SIGNAL, u] = signal
                continue
            terms[_ALL_PRIVATE, u] += nominal + margin
            if j == u + 1:
                terms[_OWN_SIGNAL, u] = signal
            else:
                terms[_OTHER_PRIVATE, u] += nominal + margin
    return terms


@compiled_in_place
def _rates(terms: np.ndarray, common_scale: float, private_scale: float) -> float:
    """The common rate with the streams' powers so scaled. The private rates go into `terms`."""
    lowest = math.inf
    for u in range(terms.shape[1]):
        sinr = common_scale * terms[_COMMON_SIGNAL, u] / (private_scale * terms[_ALL_PRIVATE, u] + 1)
        lowest = sinr if sinr < lowest else lowest
        sinr = private_scale * terms[_OWN_SIGNAL, u] / (private_scale * terms[_OTHER_PRIVATE, u] + 1)
        terms[_PRIVATE_RATE, u] = _BITS * math.log(1 + sinr) if sinr > 0 else 0.0
    return _BITS * math.log(1 + lowest) if lowest < math.inf else 0.0  # a point with NaN in it earns nothing


@compiled
def exact_rates(channels: np.ndarray, precoders: np.ndarray, csi_error: float) -> tuple[float, np.ndarray]:
    """The common rate that every user can decode, and the (K,) private rates."""
    terms = _power_terms(channels, precoders, csi_error)
    return _rates(terms, 1.0, 1.0), terms[_PRIVATE_RATE]


@compiled_in_place
def sum_rate(common: float, private: np.ndarray) -> float:
    for u in range(private.shape[0]):
        common += private[u]
    return common


@compiled_in_place
def headroom(common: float, private: np.ndarray, floors: np.ndarray) -> float:
    """The common rate left once every floor is met. Negative: the total by which the floors are missed."""
    for u in range(private.shape[0]):
        if floors[u] > private[u]:
            common -= floors[u] - private[u]
    return common


@compiled_in_place
def merit(common: float, private: np.ndarray, floors: np.ndarray) -> float:
    """The sum rate if the floors are met. Otherwise far lower, and falling with the shortfall."""
    spare = headroom(common, private, floors)
    return sum_rate(common, private) + (0.0 if spare >= -1e-12 else _INFEASIBLE * (spare - 1))


def best_shares(common: float, private: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Fill the gaps to the floors, smallest first so that few users fall short, then share the rest equally."""
    gaps, shares = np.maximum(floors - private, 0.0), np.zeros(len(floors))
    for u in np.argsort(gaps, kind="stable").tolist():
        shares[u] = min(gaps[u], common)
        common -= shares[u]
    return shares + common / len(gaps)


@compiled_in_place
def _tilted(terms: np.ndarray, common_power: float, tilt: float) -> float:
    """`_rates` once the ratio of common to private power is multiplied by exp(tilt)."""
    ratio = math.exp(tilt)
    total = common_power * ratio + 1 - common_power
    return _rates(terms, ratio / total, 1 / total)


@compiled_in_place
def _meets_floors(terms: np.ndarray, common_power: float, tilt: float, floors: np.ndarray) -> bool:
    return headroom(_tilted(terms, common_power, tilt), terms[_PRIVATE_RATE], floors) >= _MARGIN


@compiled_in_place
def _tilt_to_floors(terms: np.ndarray, common_power: float, floors: np.ndarray, direction: float) -> float:
    """The nearest tilt in `direction` at which the floors are only just met, or 0 if there is none."""
    starts_met = _meets_floors(terms, common_power, 0.0, floors)
    near, far = 0.0, _FIRST_TILT * direction
    while _meets_floors(terms, common_power, far, floors) == starts_met:
        near, far = far, 3 * far
        if abs(far) > _LARGEST_TILT:
            return 0.0
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        if _meets_floors(terms, common_power, middle, floors) == starts_met:
            near = middle
        else:
            far = middle
    return near if starts_met else far


@compiled_in_place
def _scale_streams(precoders: np.ndarray, common_factor: float) -> None:
    """Multiply the common precoder by `common_factor`, then spend exactly the whole power."""
    scale_row(precoders, 0, common_factor, precoders, 0)
    total = 1e-300
    for j in range(precoders.shape[0]):
        total += row_energy(precoders, j)
    for j in range(precoders.shape[0]):
        scale_row(precoders, j, 1 / math.sqrt(total), precoders, j)


@compiled
def settle(channels: np.ndarray, precoders: np.ndarray, csi_error: float, floors: np.ndarray) -> float:
    """Improve `precoders` in place by rescaling streams, and return their `merit`.

    A stream that carries nothing only interferes, so it is switched off. Then power is shifted between
    the common and the private streams until the floors are just met, if that is better.
    """
    common, private = exact_rates(channels, precoders, csi_error)
    if sum_rate(common, private) > 1e-6:
        for j in range(precoders.shape[0]):
            if (common if j == 0 else private[j - 1]) < 1e-9:
                scale_row(precoders, j, 0.0, precoders, j)
    _scale_streams(precoders, 1.0)
    terms, common_power = _power_terms(channels, precoders, csi_error), row_energy(precoders, 0)
    best, best_tilt = merit(_rates(terms, 1.0, 1.0), terms[_PRIVATE_RATE], floors), 0.0
    for direction in (-1.0, 1.0):
        tilt = _tilt_to_floors(terms, common_power, floors, direction)
        value = merit(_tilted(terms, common_power, tilt), terms[_PRIVATE_RATE], floors)
        if value > best:
            best, best_tilt = value, tilt
    _scale_streams(precoders, math.exp(best_tilt / 2))
    return best
