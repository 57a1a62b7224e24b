"""The closed forms that turn each user's settings into beams, powers and surface coefficients. They learn nothing.

Stream 0 is the common one, and stream 1 + k is the private stream of user k.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from agents.unrolled.situation import Situation

TINY = 1e-20  # keeps divisions and roots finite at zero
_POWER_ITERATIONS = 3
_SURFACE_STEPS = 2  # in each round


class Setting(IntEnum):
    """The columns of what the network sets for each user. Each round adds to them. Most are logarithms of weights.

    The saved weights depend on this order.
    """

    NULLING = 0  # how hard the other private beams avoid this user
    COMMON_BEAM = 1  # the user's weight in the common beam
    PRIVATE_POWER = 2  # its share of the private power
    COMMON_POWER = 3  # the mean over the users sets the common stream's power
    COMMON_SIGNAL = 4  # the weight of its common signal in the surface's objective
    PRIVATE_SIGNAL = 5  # the weight of its private signal there
    INTERFERENCE = 6  # the cost of the private streams' power at this user, relative to those two weights
    CSI_ERROR = 7  # the cost of its channel's strength, with which the CSI error grows, relative to them too
    INERTIA = 8  # the mean over the users sets how much of the old coefficients a step of the surface keeps


class Iterate(NamedTuple):
    """All that one round hands to the next."""

    surface: Tensor  # (2, N_S)
    beams: Tensor  # (K+1, N_B), each of unit length
    powers: Tensor  # (K+1,), which add up to one
    settings: Tensor  # (K, len(Setting))
    memory: Tensor  # (K, width): the network's hidden state

    @property
    def precoders(self) -> Tensor:
        amplitudes = (self.powers[..., None] + TINY).sqrt()
        return self.beams * amplitudes


def squared_norms(values: Tensor, axis: int) -> Tensor:
    """Return the squared norms of complex `values` along `axis`, which is kept with size one. They are never zero."""
    squared_magnitudes = torch.view_as_real(values.resolve_conj()).square().sum(-1)
    return squared_magnitudes.sum(axis, keepdim=True) + TINY


def normalised(values: Tensor, axis: int = -1) -> Tensor:
    """Return complex `values` scaled to unit norm along `axis`."""
    return values * squared_norms(values, axis).rsqrt()


def strongest_beam(inbound: Tensor) -> Tensor:
    """Return the (N_B,) unit beam that brings the most power to the surface, found by power iteration."""
    beam = inbound[:, 0].conj() + 1e-6
    for _ in range(_POWER_ITERATIONS):
        at_elements = inbound @ beam[..., None]
        beam = (inbound.mH @ at_elements)[..., 0]
        beam = beam / (beam.norm(dim=-1, keepdim=True) + TINY)
    return beam


def first_iterate(situation: Situation, memory_width: int) -> Iterate:
    """Return the start, in which every element brings the strongest beam to all users in phase.

    Private power starts with the strongest users, and with little nulling. From an even start, training can lose
    every private stream to the CSI error, and a stream with no rate has no gradient.
    """
    batch, n_users, _ = situation.outbound.shape
    beam = strongest_beam(situation.inbound)[:, None]
    grad_channels = beam * squared_norms(situation.outbound, -1).rsqrt()  # all users count alike
    surface = normalised(surface_gradient(situation, grad_channels) + 1e-6, axis=1)
    channels = situation.channels(surface)

    snrs = squared_norms(channels, -1)[..., 0]
    strengths = situation.weights * snrs.log1p()
    relative_strengths = strengths - strengths.amax(1, keepdim=True)
    settings = torch.zeros(batch, n_users, len(Setting))
    settings[..., Setting.PRIVATE_POWER] = 2 * relative_strengths.clamp(min=-2)
    settings[..., Setting.NULLING] = -1.0

    memory = torch.zeros(batch, n_users, memory_width)
    no_powers = torch.empty(0)  # `update_precoders` sets them
    return update_precoders(situation, Iterate(surface, beam, no_powers, settings, memory), channels)


def update_precoders(situation: Situation, iterate: Iterate, channels: Tensor) -> Iterate:
    """Return the iterate with the beams and powers that its settings give on these (K, N_B) `channels`."""
    settings = iterate.settings
    unit_channels = normalised(channels)
    n_users = channels.shape[1]

    # The private beams come from regularised zero forcing.
    nulling = settings[..., Setting.NULLING, None].clamp(max=10).exp()
    gram = nulling * (unit_channels @ unit_channels.mH) + torch.eye(n_users)
    private_beams = torch.linalg.solve(gram.mT, unit_channels.conj())

    # The common beam is a weighted sum of the users' matched filters, each in the phase of the last common beam.
    last_common_beam = iterate.beams[:, :1]
    phases = normalised(unit_channels @ last_common_beam.mT)
    user_weights = phases * settings[..., Setting.COMMON_BEAM, None].softmax(1)
    common_beam = user_weights.mT @ unit_channels.conj()
    beams = normalised(torch.cat([common_beam, private_beams], dim=1))

    # The common power is bounded, or scenarios whose floors cannot be met would teach it to end all private streams.
    common_setting = settings[..., Setting.COMMON_POWER].mean(1, keepdim=True)
    common_logit = 1.5 + 2 * common_setting.tanh()
    common_power = common_logit.sigmoid() * (1 - situation.sdma)
    private_powers = (1 - common_power) * settings[..., Setting.PRIVATE_POWER].softmax(1)
    powers = torch.cat([common_power, private_powers], dim=1)
    return iterate._replace(beams=beams, powers=powers)


def update_surface(situation: Situation, iterate: Iterate, channels: Tensor) -> Iterate:
    """Return the iterate after some gradient steps of its surface. `channels` are those of its present surface."""
    mean_setting = iterate.settings[..., Setting.INERTIA].mean(1)
    inertia = mean_setting[:, None, None].sigmoid()
    for step in range(_SURFACE_STEPS):
        if step > 0:
            channels = situation.channels(iterate.surface)
        grad_channels = channel_gradient(iterate, channels)
        grad_surface = surface_gradient(situation, grad_channels)
        surface = normalised(inertia * iterate.surface + grad_surface, axis=1)  # each element passes on all its energy
        iterate = iterate._replace(surface=surface)
    return iterate


def channel_gradient(iterate: Iterate, channels: Tensor) -> Tensor:
    """Return the (K, N_B) gradient in the channels of the objective that the settings stand for.

    A change in the channels is taken to add Re Σ gradient · change. The true gradient of the rates has the same form,
    but here the network chooses the weight of each stream's power at each user.
    """
    settings = iterate.settings
    unit_channels = normalised(channels)
    n_users = channels.shape[1]

    # The weights of the 2K wanted signals add up to one. These four are (K, 1).
    signal_logits = settings[..., [Setting.COMMON_SIGNAL, Setting.PRIVATE_SIGNAL]]
    signal_weights = signal_logits.flatten(1).softmax(1)
    common_weight, private_weight = signal_weights.view(-1, n_users, 2, 1).unbind(2)
    interference_cost = settings[..., Setting.INTERFERENCE, None] * (common_weight + private_weight)
    error_cost = settings[..., Setting.CSI_ERROR, None] * (common_weight + private_weight)

    private_powers = iterate.powers[:, None, 1:]
    total_private_power = iterate.powers[:, None, 1:].sum(-1, keepdim=True)
    private_shares = private_powers / (total_private_power + TINY)
    private_stream_weights = private_weight * torch.eye(n_users) - interference_cost * private_shares
    stream_weights = torch.cat([common_weight, private_stream_weights], dim=-1)  # (K, K+1)

    amplitudes = unit_channels @ iterate.beams.mT  # (K, K+1): of each stream at each user
    grad_streams = (stream_weights * amplitudes.conj()) @ iterate.beams
    grad_unit_channels = grad_streams - error_cost * unit_channels.conj()
    return grad_unit_channels * squared_norms(channels, -1).rsqrt()


def surface_gradient(situation: Situation, grad_channels: Tensor) -> Tensor:
    """Return the (2, N_S) gradient in the surface coefficients, scaled to a mean length of one over the elements."""
    grad_surface_by_user = situation.outbound.conj() * (grad_channels @ situation.inbound.mT)  # (K, N_S)
    grad_surface = situation.sum_by_side(grad_surface_by_user)
    mean_length = squared_norms(grad_surface, 1).sqrt().mean(-1, keepdim=True)
    return grad_surface / mean_length
