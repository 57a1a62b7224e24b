"""The power terms as functions of one element's position, with their first and second derivatives."""

from typing import NamedTuple

import numpy as np

from baselines.ao.terms import BLUNT_NULLS, weighting_matrices
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import add_row, blank, blank_real, energy, multiply, real_dot, row_product
from mestars_env.tracker.link import Link, Point, Waves, channels_at, copy_point, phasor
from mestars_env.tracker.precoding import carry_rates

VALUE, X, Y, XX, XY, YY = range(6)  # a function and its derivatives, always in this order
ORDERS = 6
_FIRST_ORDERS = ((X, X), (X, Y), (Y, Y))  # that make up XX, XY and YY


class ElementModel(NamedTuple):
    """A point whose elements move one at a time. Term i, of user u, is g_u S_i g_uᴴ + 1.

    With the element displaced by Δ from q, g_u = rest_u + conj(θ exp(j carry·Δ)) outbound_u(q + Δ) inbound(q + Δ).
    Each hop is its own sum over paths, so the work is linear in their number.
    """

    waves: Waves
    sides: np.ndarray
    point: Point
    weights: np.ndarray  # (4K, N_B, N_B): S
    rest: np.ndarray  # (K, N_B): the channels, less the part of the element that is lifted out
    carry: np.ndarray  # (2, 2): per side, the turn of the coefficient per wavelength moved
    outbound_carry: np.ndarray  # (2, 2): the part of `carry` that is the same everywhere
    carry_phases: bool

    @classmethod
    def of(cls, link: Link, point: Point, carry_phases: bool) -> "ElementModel":
        """A model of a copy of `point`, with no element lifted out."""
        rest, sides = channels_at(link, point), link.rate_parameters.sides
        weights, carry = weighting_matrices(link.rate_parameters, rest, point.precoders, BLUNT_NULLS), np.zeros((2, 2))
        outbound_carry = carry_rates(link, np.zeros(2)) if carry_phases else carry
        return cls(link.waves, sides, copy_point(point), weights, rest, carry, outbound_carry, carry_phases)


@compiled_in_place
def _plane_wave(value: complex, x: float, y: float) -> tuple[complex, ...]:
    """value · exp(j (x, y)·Δ) and its derivatives at Δ = 0."""
    by_x, by_y = complex(0.0, x), complex(0.0, y)
    return value, by_x * value, by_y * value, by_x * by_x * value, by_x * by_y * value, by_y * by_y * value


@compiled
def _inbound(waves: Waves, element: int, x: float, y: float, orders: int) -> np.ndarray:
    """(orders, N_B): Σ_l exp(j incident[l]·q) rows[l] + bound[element] at q = (x, y)."""
    inbound = blank(orders, waves.rows.shape[1])
    add_row(inbound, VALUE, 1 + 0j, waves.bound, element)
    for path in range(waves.rows.shape[0]):
        along_x, along_y = waves.incident[path, 0], waves.incident[path, 1]
        wave = _plane_wave(phasor(along_x * x + along_y * y), along_x, along_y)
        for d in range(orders):
            add_row(inbound, d, wave[d], waves.rows, path)
    return inbound


@compiled
def _part(model: ElementModel, element: int, dx: float, dy: float, orders: int) -> np.ndarray:
    """(K · orders, N_B): what the element adds to each user's channel at Δ = (dx, dy)."""
    waves, point, users = model.waves, model.point, model.sides.shape[0]
    x, y = point.positions[element, 0] + dx, point.positions[element, 1] + dy
    inbound, outbound = _inbound(waves, element, x, y, orders), blank(users, orders)
    part = blank(users * orders, inbound.shape[1])
    for u in range(users):
        side = model.sides[u]
        carry_x, carry_y = model.carry[side, 0], model.carry[side, 1]
        for path in range(waves.amplitudes.shape[1]):
            along_x, along_y = waves.departing[u, path, 0], waves.departing[u, path, 1]
            turn = phasor(-along_x * x - along_y * y - carry_x * dx - carry_y * dy)
            value = point.surface[side, element].conjugate() * waves.amplitudes[u, path] * turn
            wave = _plane_wave(value, -along_x - carry_x, -along_y - carry_y)
            for d in range(orders):
                outbound[u, d] += wave[d]
        for d in range(orders):  # the product rule
            row = u * orders + d
            add_row(part, row, outbound[u, d], inbound, VALUE)
            if d >= X:
                add_row(part, row, outbound[u, VALUE], inbound, d)
            if d >= XX:
                a, b = _FIRST_ORDERS[d - XX]
                add_row(part, row, outbound[u, a], inbound, b)
                add_row(part, row, outbound[u, b], inbound, a)
    return part


@compiled
def add_element(model: ElementModel, element: int, sign: float) -> None:
    """Lift the element out of `rest` with sign -1, or put it back with +1."""
    part = _part(model, element, 0.0, 0.0, 1)
    for u in range(part.shape[0]):
        add_row(model.rest, u, complex(sign, 0.0), part, u)


@compiled
def aim_carry(model: ElementModel, element: int) -> None:
    """Let `carry` follow the phase of what the element receives: Im Σ_j conj(r_j) ∇r_j / Σ_j |r_j|² over streams."""
    positions, precoders = model.point.positions, model.point.precoders
    inbound = _inbound(model.waves, element, positions[element, 0], positions[element, 1], ORDERS)
    for axis in range(2):
        turn, power = 0.0, 1e-300
        for j in range(precoders.shape[0]):
            received = row_product(inbound, VALUE, precoders, j)
            turn += (received.conjugate() * row_product(inbound, X + axis, precoders, j)).imag
            power += energy(received)
        for side in range(2):
            model.carry[side, axis] = model.outbound_carry[side, axis] + turn / power


@compiled
def power_terms(model: ElementModel, element: int, dx: float, dy: float, orders: int) -> np.ndarray:
    """(orders, 4K): the terms with the lifted element at Δ = (dx, dy). `orders` is 1, or `ORDERS` for derivatives.

    f = g S gᴴ + 1,  f_a = 2 Re(g S g_aᴴ),  f_ab = 2 Re(g_a S g_bᴴ + g S g_abᴴ).
    """
    users, antennas = model.rest.shape
    channels, terms = _part(model, element, dx, dy, orders), blank_real(orders, 4 * users)
    weighted = blank(Y + 1 if orders > 1 else 1, antennas)
    for u in range(users):
        g = channels[u * orders : (u + 1) * orders]
        add_row(g, VALUE, 1 + 0j, model.rest, u)
        for role in range(4):
            i = role * users + u
            multiply(weighted, g, model.weights[i])
            terms[VALUE, i] = real_dot(weighted, VALUE, g, VALUE) + 1
            for d in range(X, orders):
                terms[d, i] = 2 * real_dot(weighted, VALUE, g, d)
                if d >= XX:
                    a, b = _FIRST_ORDERS[d - XX]
                    terms[d, i] += 2 * real_dot(weighted, a, g, b)
    return terms
