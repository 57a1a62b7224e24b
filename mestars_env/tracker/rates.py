"""Exact rates of a solver's point, and the last rescaling of its streams that meets the floors exactly.

That rescaling is a *tilt*: the ratio of the common power to the private power is multiplied by exp(tilt).
"""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank_real, energy, row_energy, row_product, scale_row
from mestars_env.tracker.link import RateParameters, Variant
from mestars_env.tracker.objective import BITS, headroom, merit, sum_rate
from mestars_env.tracker.powers import EXACT, stream_powers

_MARGIN = 1e-10  # kept above the floors, so that rounding cannot break them
_FIRST_TILT = 1e-3
_LARGEST_TILT = 30.0
_BISECTIONS = 14

# The rows of `terms`, which has a column for each user. All but the last are received powers.
_COMMON_SIGNAL = 0
_COMMON_SELF_NOISE = 1
_COMMON_INTERFERENCE = 2  # from all private streams
_PRIVATE_SIGNAL = 3
_PRIVATE_INTERFERENCE = 4  # from the private streams of the others, plus the self-noise of the user's own
_PRIVATE_RATE = 5  # `_rates` fills it
_ROWS = 6


@compiled_in_place
def _fill_noma_sinrs(
    channels: np.ndarray, precoders: np.ndarray, csi_error: float, variant: Variant, sinrs: np.ndarray
) -> None:
    """Fill the (K,) `sinrs` with the least SINR of each user's stream among the users who must decode it."""
    order = variant.order
    users = order.shape[0]
    for listener_rank in range(users):
        listener = order[listener_rank]
        channel_gain = row_energy(channels, listener)
        noise = 1.0  # with the interference of the streams that are decoded later
        for owner_rank in range(users - 1, -1, -1):
            owner = order[owner_rank]
            nominal = energy(row_product(channels, listener, precoders, owner + 1))
            power = row_energy(precoders, owner + 1)
            signal, interference, self_noise = stream_powers(nominal, channel_gain, power, csi_error, variant, EXACT)
            sinr = signal / (noise + self_noise)
            is_first_listener = owner_rank == listener_rank
            is_worst_so_far = owner_rank < listener_rank and not sinr >= sinrs[owner]  # also if it is NaN
            if is_first_listener or is_worst_so_far:
                sinrs[owner] = sinr
            noise += interference


@compiled
def _power_terms(channels: np.ndarray, precoders: np.ndarray, csi_error: float, variant: Variant | None) -> np.ndarray:
    """Return the `terms`: each user's `stream_powers`, summed by their role in its two SINRs."""
    users = channels.shape[0]
    terms = blank_real(_ROWS, users)
    if variant is not None and variant.noma:  # with no common stream to rescale, the SINRs can serve as the signals
        _fill_noma_sinrs(channels, precoders, csi_error, variant, terms[_PRIVATE_SIGNAL])
        return terms

    for stream in range(precoders.shape[0]):
        power = row_energy(precoders, stream)
        for user in range(users):
            nominal = energy(row_product(channels, user, precoders, stream))
            channel_gain = row_energy(channels, user)
            signal, interference, self_noise = stream_powers(nominal, channel_gain, power, csi_error, variant, EXACT)
            clipped_signal = signal if signal > 0 else 0.0
            if stream == 0:
                terms[_COMMON_SIGNAL, user] = clipped_signal
                terms[_COMMON_SELF_NOISE, user] = self_noise
                continue
            terms[_COMMON_INTERFERENCE, user] += interference
            if stream == user + 1:
                terms[_PRIVATE_SIGNAL, user] = clipped_signal
                terms[_PRIVATE_INTERFERENCE, user] += self_noise
            else:
                terms[_PRIVATE_INTERFERENCE, user] += interference
    return terms


@compiled_in_place
def _rates(terms: np.ndarray, common_scale: float, private_scale: float) -> float:
    """Return the common rate with the streams' powers so scaled, and write the private rates into `terms`."""
    lowest_sinr = math.inf
    for user in range(terms.shape[1]):
        interference = private_scale * terms[_COMMON_INTERFERENCE, user]
        self_noise = common_scale * terms[_COMMON_SELF_NOISE, user]
        common_sinr = common_scale * terms[_COMMON_SIGNAL, user] / (interference + self_noise + 1)
        if common_sinr < lowest_sinr:
            lowest_sinr = common_sinr

        private_noise = private_scale * terms[_PRIVATE_INTERFERENCE, user] + 1
        private_sinr = private_scale * terms[_PRIVATE_SIGNAL, user] / private_noise
        terms[_PRIVATE_RATE, user] = BITS * math.log(1 + private_sinr) if private_sinr > 0 else 0.0

    if lowest_sinr < math.inf:
        return BITS * math.log(1 + lowest_sinr)
    return 0.0  # a point with NaN in it earns nothing


@compiled
def exact_rates(parameters: RateParameters, channels: np.ndarray, precoders: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the common rate that every user can decode, and the (K,) private rates."""
    terms = _power_terms(channels, precoders, parameters.csi_error, parameters.variant)
    common_rate = _rates(terms, 1.0, 1.0)
    return common_rate, terms[_PRIVATE_RATE]


@compiled_in_place
def _tilted_rates(terms: np.ndarray, common_power: float, tilt: float) -> float:
    """Do as `_rates` does, after this tilt. The total power stays one."""
    ratio = math.exp(tilt)
    total_power = common_power * ratio + 1 - common_power
    return _rates(terms, ratio / total_power, 1 / total_power)


@compiled_in_place
def _meets_floors(terms: np.ndarray, common_power: float, tilt: float, parameters: RateParameters) -> bool:
    common_rate = _tilted_rates(terms, common_power, tilt)
    return headroom(common_rate, terms[_PRIVATE_RATE], parameters) >= _MARGIN


@compiled_in_place
def _tilt_to_floors(terms: np.ndarray, common_power: float, parameters: RateParameters, direction: float) -> float:
    """Return the nearest tilt with the sign `direction` at which the floors are just met, or 0 if there is none."""
    met_without_tilt = _meets_floors(terms, common_power, 0.0, parameters)

    # Widen the bracket until the floors are met at one of its ends only.
    near = 0.0
    far = _FIRST_TILT * direction
    while _meets_floors(terms, common_power, far, parameters) == met_without_tilt:
        near = far
        far = 3 * far
        if abs(far) > _LARGEST_TILT:
            return 0.0

    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        if _meets_floors(terms, common_power, middle, parameters) == met_without_tilt:
            near = middle
        else:
            far = middle
    return near if met_without_tilt else far


@compiled_in_place
def _scale_streams(precoders: np.ndarray, common_factor: float) -> None:
    """Multiply the common precoder by `common_factor`, then spend exactly the whole power."""
    scale_row(precoders, 0, common_factor, precoders, 0)
    total_power = 1e-300
    for stream in range(precoders.shape[0]):
        total_power += row_energy(precoders, stream)
    factor = 1 / math.sqrt(total_power)
    for stream in range(precoders.shape[0]):
        scale_row(precoders, stream, factor, precoders, stream)


@compiled
def rescale_to_floors(parameters: RateParameters, channels: np.ndarray, precoders: np.ndarray) -> float:
    """Improve `precoders` in place by rescaling streams, and return their `merit`."""
    # A stream that carries nothing only interferes, so switch it off, unless all are like that.
    common_rate, private_rates = exact_rates(parameters, channels, precoders)
    if sum_rate(common_rate, private_rates) > 1e-6:
        for stream in range(precoders.shape[0]):
            rate = common_rate if stream == 0 else private_rates[stream - 1]
            if rate < 1e-9:
                scale_row(precoders, stream, 0.0, precoders, stream)
    _scale_streams(precoders, 1.0)

    # Shift power between the common and the private streams until the floors are just met, if that is better.
    terms = _power_terms(channels, precoders, parameters.csi_error, parameters.variant)
    common_power = row_energy(precoders, 0)
    common_rate = _rates(terms, 1.0, 1.0)
    best_merit = merit(common_rate, terms[_PRIVATE_RATE], parameters)
    best_tilt = 0.0
    for direction in (-1.0, 1.0):
        tilt = _tilt_to_floors(terms, common_power, parameters, direction)
        common_rate = _tilted_rates(terms, common_power, tilt)
        tilted_merit = merit(common_rate, terms[_PRIVATE_RATE], parameters)
        if tilted_merit > best_merit:
            best_merit = tilted_merit
            best_tilt = tilt
    _scale_streams(precoders, math.exp(best_tilt / 2))
    return best_merit
