"""The worth of a place: what an element there adds to the smooth rate to first order, with its best coefficients.

Phase bits are left out here, since a move by a fraction of a wavelength supplies any phase.
"""

import numpy as np

from mestars_env.design import Design
from mestars_env.instance import Instance
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import differentiate, new_workspace
from mestars_env.tracker.link import Link, Point, Variant, hops_at, link_of, side_members
from mestars_env.tracker.surface import COUPLED, ENERGY_SPLITTING
from mestars_env.tracker.tracking import STATE_SMOOTHING

_RELAXING_BUDGET = 40


def squared_marginal_rates(variant: Variant | None, grad_surface: np.ndarray, reflects: np.ndarray) -> np.ndarray:
    """For (2, elements or 1, places) `grad_surface`. Where elements have modes, each keeps the one in `reflects`."""
    energies = grad_surface.real**2 + grad_surface.imag**2
    if variant is None or variant.surface == ENERGY_SPLITTING:
        return energies.sum(axis=0)
    if variant.surface == COUPLED:
        return (np.abs(grad_surface[0] + grad_surface[1]) + np.abs(grad_surface[0] - grad_surface[1])) ** 2 / 4
    return np.where(reflects[:, None], energies[0], energies[1])


def marginal_rates(link: Link, point: Point, places: np.ndarray) -> np.ndarray:
    """(N_S or 1, places) on a path list, at the prices of `point`. Elements differ only in their modes.

    Each side pulls with Σ_users outbound_u(q) prices_u·inbound(q).
    """
    hops = hops_at(link, point.positions)
    work = new_workspace(hops)
    differentiate(link.rate_parameters, hops, point, STATE_SMOOTHING, work)
    (users, antennas), count = work.grad_channels.shape, len(places)
    waves = link.waves._replace(
        bound=np.zeros((count, antennas), complex), bound_outbound=np.zeros((users, count), complex)
    )
    there = hops_at(link._replace(waves=waves), places)
    grad_surface = side_members(link.rate_parameters) @ (there.outbound * (work.grad_channels @ there.by_antenna))
    return np.sqrt(squared_marginal_rates(link.rate_parameters.variant, grad_surface[:, None], point.surface[0] != 0))


def design_marginal_rates(instance: Instance, design: Design, places: np.ndarray) -> np.ndarray:
    """A design sits on its floors, so it is first relaxed to the soft optimum, where the prices are true."""
    link, surface = link_of(instance), np.array([design.reflection, design.transmission])
    surface[0, ~surface.any(axis=0)] = 1e-9  # an element that absorbs everything has no direction
    point = Point(design.positions.copy(), surface, design.precoders / np.linalg.norm(design.precoders))
    ascend(link.rate_parameters, hops_at(link, point.positions), point, _RELAXING_BUDGET, STATE_SMOOTHING, None)
    return marginal_rates(link, point, places)
