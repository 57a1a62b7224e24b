"""The marginal rate of a place: what an element there adds to the smooth rate, with its best coefficients.

It holds to first order. Phase bits are left out here, since a move by a fraction of a wavelength supplies any phase.
"""

import numpy as np

from mestars_env.design import Design
from mestars_env.instance import Instance
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import differentiate, new_workspace
from mestars_env.tracker.link import Hops, Link, Point, Variant, hops_at, link_of, side_members
from mestars_env.tracker.surface import COUPLED, ENERGY_SPLITTING
from mestars_env.tracker.tracking import STATE_SMOOTHING

_RELAXING_BUDGET = 40  # gradient evaluations


def squared_marginal_rates(variant: Variant | None, grad_surface: np.ndarray, reflects: np.ndarray) -> np.ndarray:
    """Return the (elements or 1, places) squared marginal rates for a (2, elements or 1, places) `grad_surface`.

    Where elements have modes, each keeps the one in `reflects`.
    """
    energies = grad_surface.real**2 + grad_surface.imag**2
    if variant is None or variant.surface == ENERGY_SPLITTING:
        return energies.sum(axis=0)
    if variant.surface == COUPLED:
        grad_reflection, grad_transmission = grad_surface
        size_of_sum = np.abs(grad_reflection + grad_transmission)
        size_of_difference = np.abs(grad_reflection - grad_transmission)
        return (size_of_sum + size_of_difference) ** 2 / 4
    return np.where(reflects[:, None], energies[0], energies[1])


def _hops_at_places(link: Link, places: np.ndarray) -> Hops:
    """Return the hops of an element at each place, without the parts that are bound to an element's index."""
    antennas = link.waves.bound.shape[1]
    users = len(link.rate_parameters.sides)
    waves = link.waves._replace(
        bound=np.zeros((len(places), antennas), complex),
        bound_outbound=np.zeros((users, len(places)), complex),
    )
    return hops_at(link._replace(waves=waves), places)


def marginal_rates(link: Link, point: Point, places: np.ndarray) -> np.ndarray:
    """Return the (N_S or 1, places) marginal rates on a path list, by the gradients at `point`.

    Elements differ only in their modes. At the place q, the gradient in a side's coefficient is the sum over that
    side's users of outbound_u(q) grad_channels_u · inbound(q).
    """
    parameters = link.rate_parameters
    hops = hops_at(link, point.positions)
    work = new_workspace(hops)
    differentiate(parameters, hops, point, STATE_SMOOTHING, work)

    place_hops = _hops_at_places(link, places)
    grad_surface_by_user = place_hops.outbound * (work.grad_channels @ place_hops.by_antenna)
    grad_surface = side_members(parameters) @ grad_surface_by_user
    reflects = point.surface[0] != 0
    return np.sqrt(squared_marginal_rates(parameters.variant, grad_surface[:, None], reflects))


def design_marginal_rates(instance: Instance, design: Design, places: np.ndarray) -> np.ndarray:
    """Return the `marginal_rates` for a finished design.

    It sits on its floors, so it is first relaxed to the smooth optimum, where the gradients include what those cost.
    """
    link = link_of(instance)
    surface = np.array([design.reflection, design.transmission])
    absorbs_all = ~surface.any(axis=0)
    surface[0, absorbs_all] = 1e-9  # or the element would have no direction
    precoders = design.precoders / np.linalg.norm(design.precoders)
    point = Point(design.positions.copy(), surface, precoders)

    hops = hops_at(link, point.positions)
    ascend(link.rate_parameters, hops, point, _RELAXING_BUDGET, STATE_SMOOTHING, None)
    return marginal_rates(link, point, places)
