"""The smooth objective at a point, and its analytic gradient through the rates and the channel.

For a complex variable z, `d_z` is ∂f/∂Re z + j ∂f/∂Im z.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_callers, compiled_in_place
from mestars_env.jit.intrinsics import entry
from mestars_env.jit.lanes import WIDTH, add_product, conjugate, load, store, zeros
from mestars_env.jit.matrices import (
    add_conjugate_row,
    add_row,
    blank,
    blank_real,
    clear,
    energy,
    multiply,
    row_energy,
    row_product,
    scaled,
)
from mestars_env.tracker.link import Hops, Point, RateParameters, Variant, Waves, cascade, phasor
from mestars_env.tracker.objective import BITS, smooth_objective
from mestars_env.tracker.powers import Easing, power_slopes, stream_powers

_ROUNDING_PER_SOFTNESS = 16.0  # of a null. With less, ascents stall on the kink; chosen on validation channels
# The rows of `Workspace.table`
_POWER, _D_POWER, _STRENGTH, _COMMON_SINR, _COMMON_NOISE, _PRIVATE_SINR, _PRIVATE_NOISE = range(7)
_COMMON_SHARE, _PRIVATE_RATE, _PRIVATE_SLOPE, _NOISE, _ROWS = range(7, 12)


class Smoothing(NamedTuple):
    softness: float  # over which minima and floors are rounded off, in units of `RateParameters.rate_scale`
    error_share: float = 1.0  # of the CSI error. At its full size, the error clips young streams
    snr_ceiling: float = math.inf  # noise is added to keep each user's SNR under this. Deep nulls slow an ascent


class Workspace(NamedTuple):
    """Results and buffers of `differentiate`, which runs too often to allocate its own."""

    channels: np.ndarray  # (K, N_B)
    grad_channels: np.ndarray  # (K, N_B): conj(d_channels), so that a change in a channel adds Re Σ prices · change
    grad_precoders: np.ndarray  # (K+1, N_B)
    grad_by_user: np.ndarray  # (K, N_S): to first order, element n adds Re(conj(θ) pulls[u, n]) through user u
    grad_surface: np.ndarray  # (2, N_S): the pulls of each side's users, summed
    amplitudes: np.ndarray  # (K, K+1)
    table: np.ndarray  # a row for each quantity, and a column for each user or stream


@compiled_in_callers
def new_workspace(hops: Hops) -> Workspace:
    (users, elements), antennas = hops.outbound.shape, hops.inbound.shape[1]
    return Workspace(
        channels=blank(users, antennas),
        grad_channels=blank(users, antennas),
        grad_precoders=blank(users + 1, antennas),
        grad_by_user=blank(users, elements),
        grad_surface=blank(2, elements),
        amplitudes=blank(users, users + 1),
        table=blank_real(_ROWS, users + 1),
    )


@compiled_in_place
def _leaky_rate(sinr: float) -> float:
    """log₂(1 + sinr), continued linearly below zero so that a clipped stream keeps a gradient."""
    return BITS * (math.log(1 + sinr) if sinr > 0 else sinr)


@compiled_in_place
def _powers_at(
    work: Workspace, rate_parameters: RateParameters, easing: Easing, u: int, j: int
) -> tuple[float, float, float]:
    strength, power = work.table[_STRENGTH, u], work.table[_POWER, j]
    return stream_powers(
        energy(work.amplitudes[u, j]), strength, power, rate_parameters.csi_error, rate_parameters.variant, easing
    )


@compiled_in_place
def _fill_sinrs(work: Workspace, precoders: np.ndarray, rate_parameters: RateParameters, easing: Easing) -> None:
    """Γ = least signal / (noise + own noise + Σ most interference), for each user's two streams."""
    channels, table = work.channels, work.table
    users = channels.shape[0]
    for j in range(users + 1):
        table[_POWER, j], table[_D_POWER, j] = row_energy(precoders, j), 0.0
    for u in range(users):
        table[_STRENGTH, u] = row_energy(channels, u)
        common_signal, common_noise, private_signal, private_noise, others = 0.0, 0.0, 0.0, 0.0, table[_NOISE, u]
        for j in range(users + 1):
            if table[_POWER, j] == 0:
                continue
            work.amplitudes[u, j] = row_product(channels, u, precoders, j)
            least, most, own = _powers_at(work, rate_parameters, easing, u, j)
            if j == 0:
                common_signal, common_noise = least, own
            elif j == u + 1:
                private_signal, private_noise, common_noise = least, own, common_noise + most
            else:
                others += most
        table[_COMMON_NOISE, u], table[_PRIVATE_NOISE, u] = others + common_noise, others + private_noise
        table[_COMMON_SINR, u] = common_signal / (others + common_noise)
        table[_PRIVATE_SINR, u] = private_signal / (others + private_noise)


@compiled_in_place
def _softmin(rates: np.ndarray, softness: float) -> float:
    """A smooth minimum. Each rate is replaced by its share in it."""
    lowest, total = math.inf, 0.0
    for u in range(rates.shape[0]):
        lowest = rates[u] if rates[u] < lowest else lowest
    for u in range(rates.shape[0]):
        exponent = (lowest - rates[u]) / softness
        rates[u] = math.exp(exponent if exponent > -60 else -60.0)
        total += rates[u]
    for u in range(rates.shape[0]):
        rates[u] /= total
    return lowest - softness * math.log(total)


@compiled_in_place
def _smooth_rates(table: np.ndarray, softness: float) -> float:
    """The softmin of the users' common rates. Each user's share in it, and its private rate, go into `table`."""
    shares = table[_COMMON_SHARE, : table.shape[1] - 1]
    for u in range(shares.shape[0]):
        shares[u], table[_PRIVATE_RATE, u] = _leaky_rate(table[_COMMON_SINR, u]), _leaky_rate(table[_PRIVATE_SINR, u])
    common = _softmin(shares, softness)
    return common if table[_POWER, 0] > 0 else 0.0


@compiled_in_place
def _price_stream(
    work: Workspace, rate_parameters: RateParameters, easing: Easing, u: int, j: int, slopes: tuple[float, float, float]
) -> float:
    """Take the `slopes` in stream j's `stream_powers` at user u back to its precoder. Returns that in ‖g_u‖²."""
    amplitude, strength, power = work.amplitudes[u, j], work.table[_STRENGTH, u], work.table[_POWER, j]
    d_nominal, d_spread = power_slopes(
        energy(amplitude), strength * power, rate_parameters.csi_error, rate_parameters.variant, easing, slopes
    )
    d_amplitude = work.amplitudes[u, j] = scaled(d_nominal, amplitude)
    add_conjugate_row(work.grad_precoders, j, d_amplitude, work.channels, u)
    work.table[_D_POWER, j] += d_spread * strength
    return d_spread * power


@compiled_in_place
def _price_channel(work: Workspace, precoders: np.ndarray, u: int, d_strength: float) -> None:
    """After `_price_stream` for each of the streams."""
    for b in range(0, precoders.shape[1], WIDTH):
        entries = add_product(zeros(), d_strength, conjugate(load(work.channels, u, b)))
        for j in range(precoders.shape[0]):
            if work.table[_POWER, j] != 0:
                entries = add_product(entries, work.amplitudes[u, j].conjugate(), load(precoders, j, b))
        store(work.grad_channels, u, b, entries)


@compiled_in_place
def _fill_prices(
    work: Workspace, precoders: np.ndarray, rate_parameters: RateParameters, easing: Easing, common_slope: float
) -> None:
    """The chain rule from the rates back to the channels and the precoders."""
    table, users = work.table, work.channels.shape[0]
    for u in range(users):
        common_sinr, private_sinr = table[_COMMON_SINR, u], table[_PRIVATE_SINR, u]
        d_common = common_slope * table[_COMMON_SHARE, u] * 2 * BITS
        d_common /= (1 + common_sinr if common_sinr > 0 else 1.0) * table[_COMMON_NOISE, u]
        d_private = table[_PRIVATE_SLOPE, u] * 2 * BITS
        d_private /= (1 + private_sinr if private_sinr > 0 else 1.0) * table[_PRIVATE_NOISE, u]
        d_strength = 0.0
        for j in range(users + 1):
            if table[_POWER, j] == 0:
                continue
            if j == 0:
                slopes = d_common, 0.0, -d_common * common_sinr
            elif j == u + 1:
                slopes = d_private, -d_common * common_sinr, -d_private * private_sinr
            else:
                slopes = 0.0, -d_common * common_sinr - d_private * private_sinr, 0.0
            d_strength += _price_stream(work, rate_parameters, easing, u, j, slopes)
        _price_channel(work, precoders, u, d_strength)


@compiled
def _price_noma(
    rate_parameters: RateParameters,
    variant: Variant,
    work: Workspace,
    precoders: np.ndarray,
    easing: Easing,
    softness: float,
) -> float:
    """`_price_rates` where user k's rate is the softmin over the users u who decode its stream."""
    table, order, users = work.table, variant.order, work.channels.shape[0]
    sinrs, noises, shares = blank_real(users, users), blank_real(users, users), blank_real(users, users)  # [k, u]
    for listener in range(users):
        u = order[listener]
        noise = table[_NOISE, u]
        for place in range(users - 1, -1, -1):
            k = order[place]
            is_on = table[_POWER, k + 1] != 0
            least, most, own = _powers_at(work, rate_parameters, easing, u, k + 1) if is_on else (0.0, 0.0, 0.0)
            sinrs[k, u], noises[k, u] = least / (noise + own), noise + own
            shares[k, u] = _leaky_rate(sinrs[k, u]) if listener >= place else math.inf
            noise += most
    for k in range(users):
        rate = _softmin(shares[k], softness)
        table[_PRIVATE_RATE, k] = rate if table[_POWER, k + 1] != 0 else 0.0
    slopes = table[_PRIVATE_SLOPE]
    value = smooth_objective(0.0, table[_PRIVATE_RATE], rate_parameters, variant, softness, slopes)[0]
    for u in range(users):
        d_strength, as_noise = 0.0, 0.0
        for place in range(users):
            k = order[place]
            as_signal = shares[k, u] * slopes[k] * 2 * BITS / ((1 + max(sinrs[k, u], 0.0)) * noises[k, u])
            as_own = -as_signal * sinrs[k, u]
            if table[_POWER, k + 1] != 0:
                d_strength += _price_stream(work, rate_parameters, easing, u, k + 1, (as_signal, as_noise, as_own))
            as_noise += as_own
        _price_channel(work, precoders, u, d_strength)
    return value


@compiled_in_place
def _price_rates(
    rate_parameters: RateParameters,
    variant: Variant | None,
    work: Workspace,
    precoders: np.ndarray,
    smoothing: Smoothing,
) -> float:
    """The smooth objective for the channels in `work`, with its gradients in them and in the precoders."""
    table, easing = work.table, Easing(smoothing.error_share, _ROUNDING_PER_SOFTNESS * smoothing.softness)
    softness = smoothing.softness * rate_parameters.rate_scale
    array_gain = precoders.shape[1] * work.grad_by_user.shape[1] * work.grad_by_user.shape[1]
    for u in range(rate_parameters.gains.shape[0]):
        table[_NOISE, u] = 1 + array_gain * rate_parameters.gains[u] * rate_parameters.gains[u] / smoothing.snr_ceiling
    _fill_sinrs(work, precoders, rate_parameters, easing)
    if variant is not None and variant.noma:
        return _price_noma(rate_parameters, variant, work, precoders, easing, softness)
    common, private = _smooth_rates(table, softness), table[_PRIVATE_RATE]
    value, common_slope = smooth_objective(common, private, rate_parameters, variant, softness, table[_PRIVATE_SLOPE])
    _fill_prices(work, precoders, rate_parameters, easing, common_slope)
    return value


@compiled_in_place
def price_streams(
    rate_parameters: RateParameters,
    works: Workspace,
    precoders: np.ndarray,
    softness: float,
    slopes: np.ndarray,
    rates: np.ndarray,
) -> None:
    """For another objective, on a batch of `works` that hold channels. Rows have the common stream first.

    Fills the smooth `rates`, and the gradients of a value that has these `slopes` in them.
    """
    for k in range(precoders.shape[0]):
        work, beams, easing = entry(works, k), precoders[k], Easing(1.0, _ROUNDING_PER_SOFTNESS * softness)
        for u in range(rate_parameters.gains.shape[0]):
            work.table[_NOISE, u], work.table[_PRIVATE_SLOPE, u] = 1.0, slopes[k, u + 1]
        _fill_sinrs(work, beams, rate_parameters, easing)
        rates[k, 0] = _smooth_rates(work.table, softness * rate_parameters.rate_scale)
        for u in range(rate_parameters.gains.shape[0]):
            rates[k, u + 1] = work.table[_PRIVATE_RATE, u]
        clear(work.grad_precoders)
        _fill_prices(work, beams, rate_parameters, easing, slopes[k, 0])
        for j in range(beams.shape[0]):
            add_row(work.grad_precoders, j, work.table[_D_POWER, j], beams, j)


@compiled_in_place
def differentiate(
    rate_parameters: RateParameters, hops: Hops, point: Point, smoothing: Smoothing, work: Workspace
) -> float:
    """The smooth rate at `point`, with its gradients in `work`. A stream whose precoder is zero stays switched off."""
    grad_by_user, grad_surface = work.grad_by_user, work.grad_surface
    cascade(hops, rate_parameters, point.surface, grad_by_user, work.channels)
    clear(work.grad_precoders)
    value = _price_rates(rate_parameters, rate_parameters.variant, work, point.precoders, smoothing)
    for j in range(point.precoders.shape[0]):
        add_row(work.grad_precoders, j, work.table[_D_POWER, j], point.precoders, j)
    multiply(grad_by_user, work.grad_channels, hops.by_antenna)
    clear(grad_surface)
    for u in range(grad_by_user.shape[0]):
        side = rate_parameters.sides[u]
        for n in range(0, grad_by_user.shape[1], WIDTH):
            pull = add_product(zeros(), load(grad_by_user, u, n), load(hops.outbound, u, n))
            store(grad_by_user, u, n, pull)
            store(grad_surface, side, n, add_product(load(grad_surface, side, n), 1.0, pull))
    return value


@compiled
def path_prices(waves: Waves, grad_channels: np.ndarray) -> np.ndarray:
    """(K, L): Σ_b prices[u, b] rows[l, b], the worth of each inbound wave to each user."""
    result = blank(grad_channels.shape[0], waves.rows.shape[0])
    for u in range(result.shape[0]):
        for path in range(result.shape[1]):
            result[u, path] = row_product(grad_channels, u, waves.rows, path)
    return result


@compiled
def position_gradient(
    waves: Waves, sides: np.ndarray, hops: Hops, positions: np.ndarray, surface: np.ndarray, grad_channels: np.ndarray
) -> np.ndarray:
    """(N_S, 2) at fixed θ: Re Σ_u conj(θ) (∂outbound[u] prices[u]·inbound + outbound[u] prices[u]·∂inbound)."""
    incident, amplitudes, departing = waves.incident, waves.amplitudes, waves.departing
    gradient, along = blank_real(positions.shape[0], 2), path_prices(waves, grad_channels)
    for n in range(positions.shape[0]):
        x, y = positions[n, 0], positions[n, 1]
        for path in range(along.shape[1]):
            price = 0j
            for u in range(along.shape[0]):
                price += surface[sides[u], n].conjugate() * hops.outbound[u, n] * along[u, path]
            if price != 0:
                slope = -(price * phasor(incident[path, 0] * x + incident[path, 1] * y)).imag
                gradient[n, 0] += slope * incident[path, 0]
                gradient[n, 1] += slope * incident[path, 1]
        for u in range(along.shape[0]):
            price = surface[sides[u], n].conjugate() * row_product(grad_channels, u, hops.inbound, n)
            for path in range(amplitudes.shape[1]):
                if amplitudes[u, path] != 0:
                    wave_x, wave_y = departing[u, path, 0], departing[u, path, 1]
                    slope = (price * amplitudes[u, path] * phasor(-wave_x * x - wave_y * y)).imag
                    gradient[n, 0] += slope * wave_x
                    gradient[n, 1] += slope * wave_y
    return gradient
