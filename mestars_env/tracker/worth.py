"""The worth of a place: what an element there adds to the smooth rate to first order, with its best coefficients."""

import numpy as np

from mestars_env.design import Design
from mestars_env.instance import Instance
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import differentiate, new_workspace
from mestars_env.tracker.link import Link, Point, hops_at, link_of
from mestars_env.tracker.tracking import STATE_SMOOTHING

_RELAXING_BUDGET = 40


def worths(link: Link, point: Point, places: np.ndarray) -> np.ndarray:
    """(places,) on a path list: √Σ_sides |Σ_users outbound_u(q) prices_u·inbound(q)|², at the prices of `point`."""
    hops = hops_at(link, point.positions)
    differentiate(link.service, hops, point, STATE_SMOOTHING, work := new_workspace(hops))
    waves = link.waves._replace(bound=np.zeros((len(places), hops.inbound.shape[1]), complex))
    there = hops_at(link._replace(waves=waves), places)
    pulls = there.outbound * (work.prices @ there.by_antenna)
    return np.linalg.norm((link.service.sides == np.arange(2)[:, None]) @ pulls, axis=0)


def design_worths(instance: Instance, design: Design, places: np.ndarray) -> np.ndarray:
    """A design sits on its floors, so it is first relaxed to the soft optimum, where the prices are true."""
    link, surface = link_of(instance), np.array([design.reflection, design.transmission]) + 1e-9
    point = Point(design.positions.copy(), surface, design.precoders / np.linalg.norm(design.precoders))
    ascend(link.service, hops_at(link, point.positions), point, _RELAXING_BUDGET, STATE_SMOOTHING, None)
    return worths(link, point, places)
