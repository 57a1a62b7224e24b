"""The `SolverOutput` of the ascent under a user's problem: its design and gradients, in the observations' units."""

import numpy as np

from mestars_env.channel import bs_channel
from mestars_env.design import Design
from mestars_env.env.dynamics.problem_scores import channel_of
from mestars_env.env.dynamics.records import SolverOutput
from mestars_env.instance import Instance
from mestars_env.problem.designs import ProblemModel
from mestars_env.scenario import Scenario
from mestars_env.tracker.link import Hops, hops_at, link_of, side_members

_TINY = 1e-300


def ascent_solution(
    model: ProblemModel,
    positions: np.ndarray,
    optimum: Design,
    channel_gradient: np.ndarray,
    private_rates: np.ndarray,
    totals: np.ndarray,
) -> SolverOutput:
    """Return what the observations need to know of the smooth `optimum` at these positions.

    `channel_gradient` is (K, N_B): the smooth objective's gradient in the users' channels there, in physical units.
    """
    scenario = model.instance.scenario
    link = link_of(model.instance)
    to_snr = np.sqrt(scenario.max_power_w / scenario.noise_w)[:, None]

    channel = channel_of(model, optimum)
    inbound_size = _inbound_size(model.instance, hops_at(link, positions), positions)
    inbound = _contiguous(channel.inbound / inbound_size)
    outbound = _contiguous(inbound_size * to_snr * channel.outbound.conj())
    hops = Hops(inbound, _contiguous(inbound.T), outbound)

    # The chain rule, from the channels back to the surface's coefficients.
    grad_channels = _contiguous(channel_gradient.conj() / to_snr)
    grad_surface_by_user = hops.outbound * (grad_channels @ hops.by_antenna)
    grad_surface = side_members(link.rate_parameters) @ grad_surface_by_user

    surface = np.array([optimum.reflection, optimum.transmission])
    return SolverOutput(
        hops=hops,
        surface=surface,
        precoders=optimum.precoders / np.linalg.norm(optimum.precoders),
        grad_channels=grad_channels,
        grad_surface_by_user=grad_surface_by_user,
        grad_surface=grad_surface,
        marginal_rates=_marginal_rates(scenario, surface, grad_surface),
        private_rates=private_rates,
        totals=totals,
    )


def _contiguous(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix stored row by row. The rounding of a product can depend on that."""
    return np.ascontiguousarray(matrix, complex)


def _inbound_size(instance: Instance, link_hops: Hops, positions: np.ndarray) -> np.floating:
    """Return the factor by which the instance's `Link` divides the inbound hop H, and multiplies the outbound one."""
    physical_norm = np.linalg.norm(bs_channel(instance, positions))
    scaled_norm = np.linalg.norm(link_hops.inbound)
    return physical_norm / (scaled_norm + _TINY) + _TINY


def _marginal_rates(scenario: Scenario, surface: np.ndarray, grad_surface: np.ndarray) -> np.ndarray:
    """Return what each element adds to first order: with its best coefficients if any are legal, else with its own."""
    if scenario.surface == "energy-splitting" and not scenario.phase_bits:
        return np.linalg.norm(grad_surface, axis=0)
    by_side = surface.conj() * grad_surface
    return np.abs(by_side.sum(axis=0))
