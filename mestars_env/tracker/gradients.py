"""The smooth objective at a point, and its analytic gradient through the rates and the channel.

The forward pass goes from the channels to the SINRs, the rates and the objective. The backward pass takes the same
steps in reverse. `grad_x` is the objective's gradient in x. For a complex z, that is ∂f/∂Re z + j ∂f/∂Im z.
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
from mestars_env.tracker.powers import ErrorSmoothing, power_gradients, stream_powers

_ROUNDING_PER_SOFTNESS = 16.0  # of a null. With less, ascents stall on the kink; chosen on validation channels

# The rows of `Workspace.table`. The first two have a column for each stream, and the others one for each user.
_POWER = 0  # ‖v‖², which is zero for a stream that is off
_GRAD_POWER = 1  # twice the gradient in ‖v‖², so that v times it is a gradient in v
_CHANNEL_GAIN = 2  # ‖g‖²
_COMMON_SINR = 3
_COMMON_NOISE = 4  # the denominator of that SINR: noise and interference
_PRIVATE_SINR = 5
_PRIVATE_NOISE = 6  # the denominator of that SINR
_SOFTMIN_WEIGHT = 7  # of the user's common rate, in the softmin over all users
_PRIVATE_RATE = 8
_GRAD_PRIVATE_RATE = 9
_NOISE = 10  # one, plus what `Smoothing.snr_ceiling` adds
_ROWS = 11


class Smoothing(NamedTuple):
    """How the objective of an ascent differs from the true one."""

    softness: float  # over which minima and floors are rounded off, in units of `RateParameters.rate_scale`
    error_share: float = 1.0  # of the CSI error. At its full size, the error clips streams that are still weak
    snr_ceiling: float = math.inf  # noise is added to keep each user's SNR under this. Deep nulls slow an ascent


class Workspace(NamedTuple):
    """Results and buffers of `differentiate`, which runs too often to allocate its own."""

    channels: np.ndarray  # (K, N_B)
    grad_channels: np.ndarray  # (K, N_B), conjugated: a change in the channels adds Re Σ grad_channels · change
    grad_precoders: np.ndarray  # (K+1, N_B)
    grad_surface_by_user: (
        np.ndarray
    )  # (K, N_S): the part of `grad_surface`, on user u's side, that comes through that user
    grad_surface: np.ndarray  # (2, N_S): to first order, a coefficient θ adds Re(conj(θ) grad_surface[side, n])
    amplitudes: np.ndarray  # (K, K+1): g v for each user and stream. The backward pass leaves their gradients here
    table: np.ndarray  # a row for each quantity above, and a column for each user or stream


@compiled_in_callers
def new_workspace(hops: Hops) -> Workspace:
    users, elements = hops.outbound.shape
    antennas = hops.inbound.shape[1]
    return Workspace(
        channels=blank(users, antennas),
        grad_channels=blank(users, antennas),
        grad_precoders=blank(users + 1, antennas),
        grad_surface_by_user=blank(users, elements),
        grad_surface=blank(2, elements),
        amplitudes=blank(users, users + 1),
        table=blank_real(_ROWS, users + 1),
    )


# The forward pass.


@compiled_in_place
def _leaky_rate(sinr: float) -> float:
    """Return log₂(1 + sinr), continued linearly below zero so that a clipped stream keeps a gradient."""
    nats = math.log(1 + sinr) if sinr > 0 else sinr
    return BITS * nats


@compiled_in_place
def _powers_at(
    work: Workspace, parameters: RateParameters, errors: ErrorSmoothing, user: int, stream: int
) -> tuple[float, float, float]:
    """Return the `stream_powers` of one stream at one user."""
    nominal = energy(work.amplitudes[user, stream])
    channel_gain = work.table[_CHANNEL_GAIN, user]
    power = work.table[_POWER, stream]
    return stream_powers(nominal, channel_gain, power, parameters.csi_error, parameters.variant, errors)


@compiled_in_place
def _fill_sinrs(work: Workspace, precoders: np.ndarray, parameters: RateParameters, errors: ErrorSmoothing) -> None:
    """Fill `work` with SINR = least signal / (noise + self-noise + Σ most interference) for each user's two streams."""
    channels = work.channels
    table = work.table
    users = channels.shape[0]
    for stream in range(users + 1):
        table[_POWER, stream] = row_energy(precoders, stream)
        table[_GRAD_POWER, stream] = 0.0

    for user in range(users):
        table[_CHANNEL_GAIN, user] = row_energy(channels, user)
        common_signal = 0.0
        private_signal = 0.0
        disturbs_common = 0.0  # the common stream's self-noise, and the user's private stream
        disturbs_private = 0.0  # the private stream's self-noise
        disturbs_both = table[_NOISE, user]  # the noise, and the private streams of the others
        for stream in range(users + 1):
            if table[_POWER, stream] == 0:
                continue
            work.amplitudes[user, stream] = row_product(channels, user, precoders, stream)
            signal, interference, self_noise = _powers_at(work, parameters, errors, user, stream)
            if stream == 0:
                common_signal = signal
                disturbs_common = self_noise
            elif stream == user + 1:
                private_signal = signal
                disturbs_private = self_noise
                disturbs_common += interference
            else:
                disturbs_both += interference

        common_noise = disturbs_both + disturbs_common
        private_noise = disturbs_both + disturbs_private
        table[_COMMON_NOISE, user] = common_noise
        table[_PRIVATE_NOISE, user] = private_noise
        table[_COMMON_SINR, user] = common_signal / common_noise
        table[_PRIVATE_SINR, user] = private_signal / private_noise


@compiled_in_place
def _softmin(rates: np.ndarray, softness: float) -> float:
    """Return a smooth minimum of the rates. Overwrite each rate with its weight, which is the minimum's slope in it."""
    lowest = math.inf
    for user in range(rates.shape[0]):
        if rates[user] < lowest:
            lowest = rates[user]

    total = 0.0
    for user in range(rates.shape[0]):
        exponent = (lowest - rates[user]) / softness
        clipped = exponent if exponent > -60 else -60.0
        rates[user] = math.exp(clipped)
        total += rates[user]

    for user in range(rates.shape[0]):
        rates[user] /= total
    return lowest - softness * math.log(total)


@compiled_in_place
def _fill_rates(table: np.ndarray, softness: float) -> float:
    """Fill `table` with the private rates and the softmin's weights. Return the softmin of the users' common rates."""
    users = table.shape[1] - 1
    common_rates = table[_SOFTMIN_WEIGHT, :users]  # `_softmin` turns them into the weights
    for user in range(users):
        common_rates[user] = _leaky_rate(table[_COMMON_SINR, user])
        table[_PRIVATE_RATE, user] = _leaky_rate(table[_PRIVATE_SINR, user])
    common_rate = _softmin(common_rates, softness)
    return common_rate if table[_POWER, 0] > 0 else 0.0


# The backward pass. Gradients in powers are doubled throughout, since the gradient of |z|² is 2 z.


@compiled_in_place
def _grad_signal(grad_rate: float, sinr: float, noise: float) -> float:
    """Return twice the gradient in a signal's power, from that in its `_leaky_rate`, where sinr = signal / noise."""
    log_argument = 1 + sinr if sinr > 0 else 1.0
    return grad_rate * 2 * BITS / (log_argument * noise)


@compiled_in_place
def _backpropagate_stream(
    work: Workspace,
    parameters: RateParameters,
    errors: ErrorSmoothing,
    user: int,
    stream: int,
    grad_powers: tuple[float, float, float],
) -> float:
    """Take the gradients in one stream's `stream_powers` at one user back to its precoder. Return that in ‖g‖²."""
    amplitude = work.amplitudes[user, stream]
    channel_gain = work.table[_CHANNEL_GAIN, user]
    power = work.table[_POWER, stream]
    grad_nominal, grad_norm_product = power_gradients(
        energy(amplitude), channel_gain * power, parameters.csi_error, parameters.variant, errors, grad_powers
    )
    grad_amplitude = scaled(grad_nominal, amplitude)
    work.amplitudes[user, stream] = grad_amplitude  # for `_fill_grad_channel`
    add_conjugate_row(work.grad_precoders, stream, grad_amplitude, work.channels, user)
    work.table[_GRAD_POWER, stream] += grad_norm_product * channel_gain
    return grad_norm_product * power


@compiled_in_place
def _fill_grad_channel(work: Workspace, precoders: np.ndarray, user: int, grad_channel_gain: float) -> None:
    """Fill one user's row of `grad_channels`. `_backpropagate_stream` must have run for each stream that is on."""
    for antenna in range(0, precoders.shape[1], WIDTH):
        channel = load(work.channels, user, antenna)
        gradient = add_product(zeros(), grad_channel_gain, conjugate(channel))
        for stream in range(precoders.shape[0]):
            if work.table[_POWER, stream] != 0:
                grad_amplitude = work.amplitudes[user, stream]
                gradient = add_product(gradient, grad_amplitude.conjugate(), load(precoders, stream, antenna))
        store(work.grad_channels, user, antenna, gradient)


@compiled_in_place
def _backpropagate_rates(
    work: Workspace, precoders: np.ndarray, parameters: RateParameters, errors: ErrorSmoothing, grad_common_rate: float
) -> None:
    """Take the gradients in the rates back to the channels and the precoders. The private rates' are in the table."""
    table = work.table
    users = work.channels.shape[0]
    for user in range(users):
        common_sinr = table[_COMMON_SINR, user]
        grad_users_common_rate = grad_common_rate * table[_SOFTMIN_WEIGHT, user]
        grad_common_signal = _grad_signal(grad_users_common_rate, common_sinr, table[_COMMON_NOISE, user])
        grad_common_noise = -grad_common_signal * common_sinr

        private_sinr = table[_PRIVATE_SINR, user]
        grad_private_signal = _grad_signal(table[_GRAD_PRIVATE_RATE, user], private_sinr, table[_PRIVATE_NOISE, user])
        grad_private_noise = -grad_private_signal * private_sinr

        grad_channel_gain = 0.0
        for stream in range(users + 1):
            if table[_POWER, stream] == 0:
                continue
            # The gradients in the stream's signal, interference and self-noise, for its role in `_fill_sinrs`.
            if stream == 0:
                grad_powers = (grad_common_signal, 0.0, grad_common_noise)
            elif stream == user + 1:
                grad_powers = (grad_private_signal, grad_common_noise, grad_private_noise)
            else:
                grad_powers = (0.0, grad_common_noise + grad_private_noise, 0.0)
            grad_channel_gain += _backpropagate_stream(work, parameters, errors, user, stream, grad_powers)
        _fill_grad_channel(work, precoders, user, grad_channel_gain)


@compiled_in_place
def _add_power_gradients(work: Workspace, precoders: np.ndarray) -> None:
    """Complete `grad_precoders` with the part that comes through each stream's power."""
    for stream in range(precoders.shape[0]):
        add_row(work.grad_precoders, stream, work.table[_GRAD_POWER, stream], precoders, stream)


# Both passes together.


@compiled
def _differentiate_noma(
    parameters: RateParameters,
    variant: Variant,
    work: Workspace,
    precoders: np.ndarray,
    errors: ErrorSmoothing,
    softness: float,
) -> float:
    """Do the work of `_differentiate_rates` for NOMA, after `_fill_sinrs`.

    A stream is decoded by its owner and by the users later in the order, and its rate is the softmin over them.
    Each of them sees the later streams as interference.
    """
    table = work.table
    order = variant.order
    users = work.channels.shape[0]
    # These three are indexed [owner, listener].
    sinrs = blank_real(users, users)
    noises = blank_real(users, users)
    rates = blank_real(users, users)

    for listener_rank in range(users):
        listener = order[listener_rank]
        noise = table[_NOISE, listener]
        for owner_rank in range(users - 1, -1, -1):
            owner = order[owner_rank]
            powers = (0.0, 0.0, 0.0)
            if table[_POWER, owner + 1] != 0:
                powers = _powers_at(work, parameters, errors, listener, owner + 1)
            signal, interference, self_noise = powers
            sinr = signal / (noise + self_noise)
            sinrs[owner, listener] = sinr
            noises[owner, listener] = noise + self_noise
            rates[owner, listener] = _leaky_rate(sinr) if listener_rank >= owner_rank else math.inf
            noise += interference

    for owner in range(users):
        rate = _softmin(rates[owner], softness)
        table[_PRIVATE_RATE, owner] = rate if table[_POWER, owner + 1] != 0 else 0.0
    softmin_weights = rates  # as `_softmin` left them
    grad_rates = table[_GRAD_PRIVATE_RATE]
    value, _ = smooth_objective(0.0, table[_PRIVATE_RATE], parameters, variant, softness, grad_rates)

    for listener in range(users):
        grad_channel_gain = 0.0
        grad_interference = 0.0  # a stream disturbs all that are decoded before it
        for owner_rank in range(users):
            owner = order[owner_rank]
            sinr = sinrs[owner, listener]
            grad_rate = softmin_weights[owner, listener] * grad_rates[owner]
            grad_signal = _grad_signal(grad_rate, sinr, noises[owner, listener])
            grad_noise = -grad_signal * sinr
            if table[_POWER, owner + 1] != 0:
                grad_powers = (grad_signal, grad_interference, grad_noise)
                grad_channel_gain += _backpropagate_stream(work, parameters, errors, listener, owner + 1, grad_powers)
            grad_interference += grad_noise
        _fill_grad_channel(work, precoders, listener, grad_channel_gain)
    return value


@compiled_in_place
def _differentiate_rates(
    parameters: RateParameters,
    variant: Variant | None,
    work: Workspace,
    precoders: np.ndarray,
    smoothing: Smoothing,
) -> float:
    """Return the smooth objective for the channels in `work`, and fill its gradients in them and in the precoders."""
    table = work.table
    errors = ErrorSmoothing(smoothing.error_share, _ROUNDING_PER_SOFTNESS * smoothing.softness)
    softness = smoothing.softness * parameters.rate_scale

    users, elements = work.grad_surface_by_user.shape
    array_gain = precoders.shape[1] * elements * elements
    for user in range(users):
        gain = parameters.gains[user]
        snr_alone = array_gain * gain * gain
        table[_NOISE, user] = 1 + snr_alone / smoothing.snr_ceiling

    _fill_sinrs(work, precoders, parameters, errors)
    if variant is not None and variant.noma:
        return _differentiate_noma(parameters, variant, work, precoders, errors, softness)

    common_rate = _fill_rates(table, softness)
    value, grad_common_rate = smooth_objective(
        common_rate, table[_PRIVATE_RATE], parameters, variant, softness, table[_GRAD_PRIVATE_RATE]
    )
    _backpropagate_rates(work, precoders, parameters, errors, grad_common_rate)
    return value


@compiled_in_place
def differentiate_stream_rates(
    parameters: RateParameters,
    workspaces: Workspace,
    precoders: np.ndarray,
    softness: float,
    grad_rates: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Run both passes for an objective that is computed elsewhere, on a batch of `workspaces` that hold channels.

    Fill the smooth `rates`, and take that objective's `grad_rates` back to the channels and the precoders. Both arrays
    are (batch, K+1), with the common stream first.
    """
    users = parameters.gains.shape[0]
    errors = ErrorSmoothing(1.0, _ROUNDING_PER_SOFTNESS * softness)
    for index in range(precoders.shape[0]):
        work = entry(workspaces, index)
        own_precoders = precoders[index]
        for user in range(users):
            work.table[_NOISE, user] = 1.0
            work.table[_GRAD_PRIVATE_RATE, user] = grad_rates[index, user + 1]

        _fill_sinrs(work, own_precoders, parameters, errors)
        rates[index, 0] = _fill_rates(work.table, softness * parameters.rate_scale)
        for user in range(users):
            rates[index, user + 1] = work.table[_PRIVATE_RATE, user]

        clear(work.grad_precoders)
        _backpropagate_rates(work, own_precoders, parameters, errors, grad_rates[index, 0])
        _add_power_gradients(work, own_precoders)


@compiled_in_place
def differentiate(parameters: RateParameters, hops: Hops, point: Point, smoothing: Smoothing, work: Workspace) -> float:
    """Return the smooth rate at `point`, and fill `work` with its gradients. A stream that is off gets none."""
    grad_surface_by_user = work.grad_surface_by_user
    grad_surface = work.grad_surface
    cascade(
        hops, parameters, point.surface, grad_surface_by_user, work.channels
    )  # `grad_surface_by_user` is only scratch here

    clear(work.grad_precoders)
    value = _differentiate_rates(parameters, parameters.variant, work, point.precoders, smoothing)
    _add_power_gradients(work, point.precoders)

    # grad_surface_by_user[u, n] = outbound[u, n] grad_channels[u] · inbound[n].
    # `grad_surface` sums it over a side's users.
    multiply(grad_surface_by_user, work.grad_channels, hops.by_antenna)
    clear(grad_surface)
    users, elements = grad_surface_by_user.shape
    for user in range(users):
        side = parameters.sides[user]
        for element in range(0, elements, WIDTH):
            through_inbound = load(grad_surface_by_user, user, element)
            gradient = add_product(zeros(), through_inbound, load(hops.outbound, user, element))
            store(grad_surface_by_user, user, element, gradient)
            side_total = add_product(load(grad_surface, side, element), 1.0, gradient)
            store(grad_surface, side, element, side_total)
    return value


# The gradient in the positions.


@compiled
def path_gradients(waves: Waves, grad_channels: np.ndarray) -> np.ndarray:
    """Return the (K, L) gradients in the gain with which each inbound path reaches each user, conjugated.

    They are Σ_b grad_channels[u, b] rows[l, b].
    """
    users = grad_channels.shape[0]
    paths = waves.rows.shape[0]
    grad_paths = blank(users, paths)
    for user in range(users):
        for path in range(paths):
            grad_paths[user, path] = row_product(grad_channels, user, waves.rows, path)
    return grad_paths


@compiled
def position_gradient(
    waves: Waves, sides: np.ndarray, hops: Hops, positions: np.ndarray, surface: np.ndarray, grad_channels: np.ndarray
) -> np.ndarray:
    """Return the (N_S, 2) gradient in the positions, at fixed coefficients θ.

    It is Re Σ_u conj(θ) (outbound[u] grad_channels[u] · ∂inbound + ∂outbound[u] grad_channels[u] · inbound).
    """
    incident = waves.incident
    amplitudes = waves.amplitudes
    departing = waves.departing
    grad_paths = path_gradients(waves, grad_channels)
    users, inbound_paths = grad_paths.shape
    gradient = blank_real(positions.shape[0], 2)
    for element in range(positions.shape[0]):
        x = positions[element, 0]
        y = positions[element, 1]

        # A move turns the phase of each inbound path.
        for path in range(inbound_paths):
            grad_arrival = 0j
            for user in range(users):
                coefficient = surface[sides[user], element]
                grad_arrival += coefficient.conjugate() * hops.outbound[user, element] * grad_paths[user, path]
            if grad_arrival != 0:
                wave_x = incident[path, 0]
                wave_y = incident[path, 1]
                arrival = phasor(wave_x * x + wave_y * y)
                grad_phase = -(grad_arrival * arrival).imag
                gradient[element, 0] += grad_phase * wave_x
                gradient[element, 1] += grad_phase * wave_y

        # It also turns that of each path to each user.
        for user in range(users):
            coefficient = surface[sides[user], element]
            grad_outbound = coefficient.conjugate() * row_product(grad_channels, user, hops.inbound, element)
            for path in range(amplitudes.shape[1]):
                amplitude = amplitudes[user, path]
                if amplitude != 0:
                    wave_x = departing[user, path, 0]
                    wave_y = departing[user, path, 1]
                    departure = phasor(-wave_x * x - wave_y * y)
                    grad_phase = (grad_outbound * amplitude * departure).imag
                    gradient[element, 0] += grad_phase * wave_x
                    gradient[element, 1] += grad_phase * wave_y
    return gradient
