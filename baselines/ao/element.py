"""The power terms as functions of one element's position, with their first and second derivatives.

A function and its derivatives in x and y are held together, as the rows `VALUE`, `X`, `Y`, `XX`, `XY` and `YY`. The
argument `orders` says how many of these rows to compute: `VALUE_ONLY` or `ALL_ORDERS`.

The functions are Numba kernels. `add_row(target, i, factor, source, j)` does target[i] += factor · source[j].
"""

from typing import NamedTuple

import numpy as np

from baselines.ao.terms import MAX_T_FOR_POSITIONS, weighting_matrices
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import add_row, blank, blank_real, energy, multiply, real_dot, row_product
from mestars_env.tracker.link import Link, Point, Waves, channels_at, copy_point, phasor
from mestars_env.tracker.precoding import carry_phase_slopes

VALUE, X, Y, XX, XY, YY = range(6)
VALUE_ONLY = 1
ALL_ORDERS = 6
_AXES_OF_SECOND_ORDERS = ((X, X), (X, Y), (Y, Y))  # of XX, XY and YY


class ElementModel(NamedTuple):
    """A point whose elements move one at a time. Term i, of user u, is g_u S_i g_uᴴ + 1.

    The moving element is first taken out of `channels`. If it is then displaced by Δ from q, the channel is

        g_u = channels[u] + conj(θ exp(j κ·Δ)) outbound_u(q + Δ) inbound(q + Δ).

    θ is its coefficient on the user's side, and κ that side's row of `phase_slopes`, which is zero unless
    `carry_phases` is set. Each hop is its own sum over paths, so the work is linear in their number.
    """

    waves: Waves
    sides: np.ndarray  # (K,): each user's side
    point: Point
    weightings: np.ndarray  # (4K, N_B, N_B): S
    channels: np.ndarray  # (K, N_B), less the part of any element that is taken out
    phase_slopes: np.ndarray  # (2, 2): for each side and axis, the radians that θ turns per wavelength moved
    outbound_phase_slopes: np.ndarray  # (2, 2): the part of `phase_slopes` that is the same everywhere
    carry_phases: bool

    @classmethod
    def of(cls, link: Link, point: Point, carry_phases: bool) -> "ElementModel":
        """Return a model of a copy of `point`, with no element taken out."""
        channels = channels_at(link, point)
        outbound_phase_slopes = carry_phase_slopes(link, np.zeros(2)) if carry_phases else np.zeros((2, 2))
        return cls(
            waves=link.waves,
            sides=link.rate_parameters.sides,
            point=copy_point(point),
            weightings=weighting_matrices(link.rate_parameters, channels, point.precoders, MAX_T_FOR_POSITIONS),
            channels=channels,
            phase_slopes=np.zeros((2, 2)),
            outbound_phase_slopes=outbound_phase_slopes,
            carry_phases=carry_phases,
        )


@compiled_in_place
def _plane_wave(value: complex, slope_x: float, slope_y: float) -> tuple[complex, ...]:
    """Return value · exp(j slope·Δ) and its derivatives at Δ = 0."""
    by_x = complex(0.0, slope_x)  # differentiating multiplies by this
    by_y = complex(0.0, slope_y)
    return (
        value,
        by_x * value,
        by_y * value,
        by_x * by_x * value,
        by_x * by_y * value,
        by_y * by_y * value,
    )


@compiled
def _inbound(waves: Waves, element: int, x: float, y: float, orders: int) -> np.ndarray:
    """Return the element's inbound hop at q = (x, y) with its derivatives, (orders, N_B).

    The hop is Σ_l exp(j incident[l]·q) rows[l] + bound[element].
    """
    inbound = blank(orders, waves.rows.shape[1])
    add_row(inbound, VALUE, 1 + 0j, waves.bound, element)
    for path in range(waves.rows.shape[0]):
        wave_x = waves.incident[path, 0]
        wave_y = waves.incident[path, 1]
        arrival = phasor(wave_x * x + wave_y * y)
        wave = _plane_wave(arrival, wave_x, wave_y)
        for order in range(orders):
            add_row(inbound, order, wave[order], waves.rows, path)
    return inbound


@compiled
def _contribution(model: ElementModel, element: int, dx: float, dy: float, orders: int) -> np.ndarray:
    """Return what the element adds to each user's channel at Δ = (dx, dy), with its derivatives.

    The shape is (K · orders, N_B), and each user's rows stand together.
    """
    waves = model.waves
    point = model.point
    users = model.sides.shape[0]
    x = point.positions[element, 0] + dx
    y = point.positions[element, 1] + dy
    inbound = _inbound(waves, element, x, y, orders)
    outbound = blank(users, orders)  # it includes the element's coefficient
    contribution = blank(users * orders, inbound.shape[1])
    for user in range(users):
        side = model.sides[user]
        coefficient = point.surface[side, element].conjugate()
        slope_x = model.phase_slopes[side, 0]
        slope_y = model.phase_slopes[side, 1]
        for path in range(waves.amplitudes.shape[1]):
            wave_x = waves.departing[user, path, 0]
            wave_y = waves.departing[user, path, 1]
            phase = -wave_x * x - wave_y * y - slope_x * dx - slope_y * dy
            value = coefficient * waves.amplitudes[user, path] * phasor(phase)
            wave = _plane_wave(value, -wave_x - slope_x, -wave_y - slope_y)
            for order in range(orders):
                outbound[user, order] += wave[order]

        # The product rule, for outbound times inbound.
        for order in range(orders):
            row = user * orders + order
            add_row(contribution, row, outbound[user, order], inbound, VALUE)
            if order >= X:
                add_row(contribution, row, outbound[user, VALUE], inbound, order)
            if order >= XX:
                first_axis, second_axis = _AXES_OF_SECOND_ORDERS[order - XX]
                add_row(contribution, row, outbound[user, first_axis], inbound, second_axis)
                add_row(contribution, row, outbound[user, second_axis], inbound, first_axis)
    return contribution


@compiled
def add_element(model: ElementModel, element: int, sign: float) -> None:
    """Take the element out of `model.channels` with sign -1, or put it back with +1."""
    contribution = _contribution(model, element, 0.0, 0.0, VALUE_ONLY)
    for user in range(contribution.shape[0]):
        add_row(model.channels, user, complex(sign, 0.0), contribution, user)


@compiled
def set_phase_slopes(model: ElementModel, element: int) -> None:
    """Set `model.phase_slopes` so that the element's coefficients follow the phases of both hops as it moves.

    The inbound hop's slope is Im Σ_j conj(r_j) ∇r_j / Σ_j |r_j|², where the element receives r_j from stream j.
    """
    positions = model.point.positions
    precoders = model.point.precoders
    inbound = _inbound(model.waves, element, positions[element, 0], positions[element, 1], ALL_ORDERS)
    for axis in range(2):
        weighted_slope = 0.0
        power = 1e-300
        for stream in range(precoders.shape[0]):
            received = row_product(inbound, VALUE, precoders, stream)
            derivative = row_product(inbound, X + axis, precoders, stream)
            weighted_slope += (received.conjugate() * derivative).imag
            power += energy(received)
        inbound_slope = weighted_slope / power
        for side in range(2):
            model.phase_slopes[side, axis] = model.outbound_phase_slopes[side, axis] + inbound_slope


@compiled
def power_terms(model: ElementModel, element: int, dx: float, dy: float, orders: int) -> np.ndarray:
    """Return the terms and their derivatives, (orders, 4K), with the element at Δ = (dx, dy). It must be taken out.

    With subscripts for derivatives:  f = g S gᴴ + 1,  f_a = 2 Re(g S g_aᴴ),  f_ab = 2 Re(g_a S g_bᴴ + g S g_abᴴ).
    """
    users, antennas = model.channels.shape
    contribution = _contribution(model, element, dx, dy, orders)
    terms = blank_real(orders, 4 * users)
    weighted_rows = Y + 1 if orders > 1 else 1  # only g, g_x and g_y are ever multiplied by S
    weighted = blank(weighted_rows, antennas)
    for user in range(users):
        first_row = user * orders
        channel = contribution[first_row : first_row + orders]
        add_row(channel, VALUE, 1 + 0j, model.channels, user)
        for kind in range(4):  # A⁰, Aᵖ, B⁰ and Bᵖ
            term = kind * users + user
            multiply(weighted, channel, model.weightings[term])
            terms[VALUE, term] = real_dot(weighted, VALUE, channel, VALUE) + 1
            for order in range(X, orders):
                terms[order, term] = 2 * real_dot(weighted, VALUE, channel, order)
                if order >= XX:
                    first_axis, second_axis = _AXES_OF_SECOND_ORDERS[order - XX]
                    terms[order, term] += 2 * real_dot(weighted, first_axis, channel, second_axis)
    return terms
