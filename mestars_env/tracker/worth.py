"""The worth of a place: what an element there adds to the smooth rate to first order, with its best coefficients."""

import numpy as np

from mestars_env.design import Design
from mestars_env.instance import Instance
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import blank_workspace, differentiate
from mestars_env.tracker.link import Link, Point, hops_at, link_of
from mestars_env.tracker.tracking import STATE_SMOOTHING

_RELAXING_BUDGET = 40


def prices_at(link: Link, point: Point) -> np.ndarray:
    """(K, N_B): the smooth rate's sensitivity to each user's channel. They are true only near its optimum."""
    hops = hops_at(link, point.positions)
    work = blank_workspace(hops)
    differentiate(link.service, hops, point, STATE_SMOOTHING, work)
    return work.prices


def worths(link: Link, prices: np.ndarray, places: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """(elements, places): √Σ_sides |Σ_users outbound_u(q) prices_u·inbound_n(q)|², in bit/s/Hz."""
    waves = link.waves
    outbound = (waves.amplitudes[:, None] @ np.exp(-1j * (waves.departing @ places.T)))[:, 0]
    inbound = prices @ waves.rows.T @ np.exp(1j * (waves.incident @ places.T))
    pulls = outbound * (inbound + (waves.bound[elements] @ prices.T)[..., None])
    return np.linalg.norm((link.service.sides == np.arange(2)[:, None]) @ pulls, axis=1)


def design_worths(instance: Instance, design: Design, places: np.ndarray) -> np.ndarray:
    """(places,) on a path list. A design sits on its floors, so it is first relaxed to where the prices are true."""
    link, surface = link_of(instance), np.array([design.reflection, design.transmission]) + 1e-9
    point = Point(design.positions.copy(), surface, design.precoders / np.linalg.norm(design.precoders))
    ascend(link.service, hops_at(link, point.positions), point, _RELAXING_BUDGET, STATE_SMOOTHING, None)
    return worths(link, prices_at(link, point), places, np.array([0]))[0]
