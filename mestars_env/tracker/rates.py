"""Exact rates of a solver's point, and the last touch that meets the floors exactly."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank_real, energy, row_energy, row_product, scale_row
from mestars_env.tracker.link import RateParameters, Variant
from mestars_env.tracker.objective import BITS, headroom, merit, sum_rate
from mestars_env.tracker.powers import EXACT, stream_powers

_MARGIN = 1e-10  # kept above the floors, so that rounding cannot break them
_FIRST_TILT, _LARGEST_TILT, _BISECTIONS = 1e-3, 30.0, 14
_COMMON_SIGNAL, _COMMON_OWN_NOISE, _ALL_PRIVATE, _OWN_SIGNAL, _OTHER_PRIVATE, _PRIVATE_RATE = range(6)


@compiled_in_place
def _fill_noma_sinrs(
    channels: np.ndarray, precoders: np.ndarray, csi_error: float, variant: Variant, sinrs: np.ndarray
) -> None:
    """The least SINR of each user's stream among the users who must decode it."""
    order = variant.order
    for listener in range(order.shape[0]):
        u = order[listener]
        noise, strength = 1.0, row_energy(channels, u)
        for place in range(order.shape[0] - 1, -1, -1):
            k = order[place]
            nominal, power = energy(row_product(channels, u, precoders, k + 1)), row_energy(precoders, k + 1)
            least, most, own = stream_powers(nominal, strength, power, csi_error, variant, EXACT)
            if place == listener or (place < listener and not least / (noise + own) >= sinrs[k]):
                sinrs[k] = least / (noise + own)
            noise += most


@compiled
def _power_terms(channels: np.ndarray, precoders: np.ndarray, csi_error: float, variant: Variant | None) -> np.ndarray:
    """Each user's `stream_powers`, with a row for each role, and a row for `_rates` to fill."""
    terms = blank_real(_PRIVATE_RATE + 1, channels.shape[0])
    if variant is not None and variant.noma:  # with no common stream to rescale, the ratios are enough
        _fill_noma_sinrs(channels, precoders, csi_error, variant, terms[_OWN_SIGNAL])
        return terms
    for j in range(precoders.shape[0]):
        power = row_energy(precoders, j)
        for u in range(channels.shape[0]):
            nominal = energy(row_product(channels, u, precoders, j))
            least, most, own = stream_powers(nominal, row_energy(channels, u), power, csi_error, variant, EXACT)
            signal = least if least > 0 else 0.0
            if j == 0:
                terms[_COMMON_SIGNAL, u], terms[_COMMON_OWN_NOISE, u] = signal, own
                continue
            terms[_ALL_PRIVATE, u] += most
            terms[_OTHER_PRIVATE, u] += own if j == u + 1 else most
            if j == u + 1:
                terms[_OWN_SIGNAL, u] = signal
    return terms


@compiled_in_place
def _rates(terms: np.ndarray, common_scale: float, private_scale: float) -> float:
    """The common rate with the streams' powers so scaled. The private rates go into `terms`."""
    lowest = math.inf
    for u in range(terms.shape[1]):
        noise = private_scale * terms[_ALL_PRIVATE, u] + common_scale * terms[_COMMON_OWN_NOISE, u] + 1
        sinr = common_scale * terms[_COMMON_SIGNAL, u] / noise
        lowest = sinr if sinr < lowest else lowest
        sinr = private_scale * terms[_OWN_SIGNAL, u] / (private_scale * terms[_OTHER_PRIVATE, u] + 1)
        terms[_PRIVATE_RATE, u] = BITS * math.log(1 + sinr) if sinr > 0 else 0.0
    return BITS * math.log(1 + lowest) if lowest < math.inf else 0.0  # a point with NaN in it earns nothing


@compiled
def exact_rates(
    rate_parameters: RateParameters, channels: np.ndarray, precoders: np.ndarray
) -> tuple[float, np.ndarray]:
    """The common rate that every user can decode, and the (K,) private rates."""
    terms = _power_terms(channels, precoders, rate_parameters.csi_error, rate_parameters.variant)
    return _rates(terms, 1.0, 1.0), terms[_PRIVATE_RATE]


@compiled_in_place
def _tilted(terms: np.ndarray, common_power: float, tilt: float) -> float:
    """`_rates` once the ratio of common to private power is multiplied by exp(tilt)."""
    ratio = math.exp(tilt)
    total = common_power * ratio + 1 - common_power
    return _rates(terms, ratio / total, 1 / total)


@compiled_in_place
def _meets_floors(terms: np.ndarray, common_power: float, tilt: float, rate_parameters: RateParameters) -> bool:
    return headroom(_tilted(terms, common_power, tilt), terms[_PRIVATE_RATE], rate_parameters) >= _MARGIN


@compiled_in_place
def _tilt_to_floors(terms: np.ndarray, common_power: float, rate_parameters: RateParameters, direction: float) -> float:
    """The nearest tilt in `direction` at which the floors are only just met, or 0 if there is none."""
    starts_met = _meets_floors(terms, common_power, 0.0, rate_parameters)
    near, far = 0.0, _FIRST_TILT * direction
    while _meets_floors(terms, common_power, far, rate_parameters) == starts_met:
        near, far = far, 3 * far
        if abs(far) > _LARGEST_TILT:
            return 0.0
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        if _meets_floors(terms, common_power, middle, rate_parameters) == starts_met:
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
def settle(rate_parameters: RateParameters, channels: np.ndarray, precoders: np.ndarray) -> float:
    """Improve `precoders` in place by rescaling streams, and return their `merit`.

    A stream that carries nothing only interferes, so it is switched off. Then power is shifted between
    the common and the private streams until the floors are just met, if that is better.
    """
    common, private = exact_rates(rate_parameters, channels, precoders)
    if sum_rate(common, private) > 1e-6:
        for j in range(precoders.shape[0]):
            if (common if j == 0 else private[j - 1]) < 1e-9:
                scale_row(precoders, j, 0.0, precoders, j)
    _scale_streams(precoders, 1.0)
    terms = _power_terms(channels, precoders, rate_parameters.csi_error, rate_parameters.variant)
    common_power = row_energy(precoders, 0)
    best, best_tilt = merit(_rates(terms, 1.0, 1.0), terms[_PRIVATE_RATE], rate_parameters), 0.0
    for direction in (-1.0, 1.0):
        tilt = _tilt_to_floors(terms, common_power, rate_parameters, direction)
        value = merit(_tilted(terms, common_power, tilt), terms[_PRIVATE_RATE], rate_parameters)
        if value > best:
            best, best_tilt = value, tilt
    _scale_streams(precoders, math.exp(best_tilt / 2))
    return best
