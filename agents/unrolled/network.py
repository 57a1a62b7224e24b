"""The network. It treats all users alike and all elements alike, so it serves any number of either."""

from typing import NamedTuple

import array_api_compat.torch as xp
import torch
from torch import Tensor, nn

from agents.unrolled.beamforming import (
    Iterate,
    Setting,
    channel_gradient,
    first_iterate,
    normalised,
    squared_norms,
    surface_gradient,
    update_precoders,
    update_surface,
)
from agents.unrolled.power_split import split_power
from agents.unrolled.situation import Situation, rate
from agents.unrolled.waves import Waves
from mestars_env import Scenario
from mestars_env.problem.system_model import power_terms
from mestars_env.tasks.abilities import Abilities, Demand, demands_of
from mestars_env.tasks.features import HORIZON
from mestars_env.tasks.rules import Rules

_USER_FEATURES = 14  # as many as `_user_features` returns
_EXTRA_HEADS = 2  # one for the round after the move, and one for the final precoders
UNROLLED_ABILITIES = Abilities(
    {
        Demand.OTHER_CSI_MODEL: "builds in the paper's model of the errors, so it cannot serve "
        "csi_model='bounded' or 'gaussian'. Use a stock policy, or tell it a δ, as in full-control/csi_error=0.1",
        Demand.PROBLEM: "is built on the scenario's own rates, so it cannot take a problem",
    }
)


def check_unrolled(scenario: Scenario, rules: Rules | None = None) -> None:
    """Raise `InputError` if the unrolled network cannot serve this scenario under these rules."""
    UNROLLED_ABILITIES.check("the unrolled network", demands_of(scenario, rules))


class Proposal(NamedTuple):
    """A design before the last shift of power."""

    steps: Tensor  # (N_S, 2) in wavelengths
    expected: Situation  # as it is expected after the steps
    surface: Tensor  # (2, N_S)
    precoders: Tensor  # (K+1, N_B)
    settings: Tensor  # (K, len(Setting))


class UnrolledNetwork(nn.Module):
    """Maps full-control observations to actions.

    In each of `rounds` rounds, one small network reads each user's channel size and rates, pooled over all users and
    over the user's side, and adjusts that user's settings. Closed forms turn those into beams and coefficients.
    With `moves`, each element then steps up the gradient of its marginal rate, by a length that a second network
    chooses, and one more round suits the design to the channel that is expected there. The last step of an episode has
    no move, so its channel is known exactly. Finally power is shifted so that the floors are just met.
    """

    def __init__(self, width: int = 32, rounds: int = 5, moves: bool = True) -> None:
        super().__init__()
        self.spec = {"kind": "unrolled", "width": width, "rounds": rounds, "moves": moves}

        # The names of these layers are keys in saved agents. All rounds share `read` and `pool`, but not their heads.
        self.read = nn.Linear(_USER_FEATURES + len(Setting) + width, width)
        self.pool = nn.Linear(4 * width, width)
        self.heads = nn.ModuleList(nn.Linear(width, len(Setting)) for _ in range(rounds + _EXTRA_HEADS))
        self.stride: nn.Sequential | None = None  # chooses the length of each element's step
        if moves:
            self.stride = nn.Sequential(nn.Linear(3, width), nn.SiLU(), nn.Linear(width, 1))

        with torch.no_grad():  # start with settings that are nearly equal for all users
            for parameter in self.heads.parameters():
                parameter.mul_(0.05)

    def forward(self, observations: Tensor) -> Tensor:
        proposal = self.propose(Situation.from_observations(observations))
        expected = proposal.expected
        channels = expected.channels(proposal.surface)
        power_split = split_power(expected, channels, proposal.precoders)
        precoders = proposal.precoders * power_split.precoder_scales
        moves = proposal.steps / expected.max_step[..., None]
        return as_action(moves, proposal.surface, precoders)

    def propose(self, situation: Situation) -> Proposal:
        """Return the elements' steps, and a design for the channel that is expected after them."""
        *heads_before_move, head_after_move, final_head = self.heads

        iterate = first_iterate(situation, memory_width=self.pool.out_features)
        for head in heads_before_move:
            iterate = self._run_round(head, situation, iterate)

        steps, expected, iterate = self._move_elements(situation, iterate)
        iterate = self._run_round(head_after_move, expected, iterate)

        # The final precoders suit the coefficients that the hardware will really have.
        surface = expected.round_surface(iterate.surface)
        channels = expected.channels(surface)
        iterate = self._update_settings(final_head, expected, iterate, channels)
        iterate = update_precoders(expected, iterate, channels)
        return Proposal(steps, expected, surface, iterate.precoders, iterate.settings)

    def _run_round(self, head: nn.Module, situation: Situation, iterate: Iterate) -> Iterate:
        channels = situation.channels(iterate.surface)
        iterate = self._update_settings(head, situation, iterate, channels)
        iterate = update_precoders(situation, iterate, channels)
        return update_surface(situation, iterate, channels)

    def _update_settings(self, head: nn.Module, situation: Situation, iterate: Iterate, channels: Tensor) -> Iterate:
        """Return the iterate with the network's next memory, and with the `head`'s output added to the settings."""
        features = _user_features(situation, iterate, channels)
        bounded_settings = (iterate.settings / 4).tanh()
        inputs = torch.cat([features, bounded_settings, iterate.memory], dim=-1)
        hidden = nn.functional.silu(self.read(inputs))  # (K, width)

        on_same_side = (situation.reflects[..., None] == situation.reflects[:, None]).float()  # (K, K)
        mean_of_all = hidden.mean(1, keepdim=True)
        max_of_all = hidden.amax(1, keepdim=True)
        mean_of_side = on_same_side @ hidden / on_same_side.sum(-1, keepdim=True)
        pooled = torch.cat(torch.broadcast_tensors(hidden, mean_of_all, max_of_all, mean_of_side), dim=-1)

        memory = iterate.memory + nn.functional.silu(self.pool(pooled))
        memory = nn.functional.layer_norm(memory, memory.shape[-1:])
        return iterate._replace(settings=iterate.settings + head(memory), memory=memory)

    def _move_elements(self, situation: Situation, iterate: Iterate) -> tuple[Tensor, Situation, Iterate]:
        """Return the steps in wavelengths, the situation expected after them, and the iterate carried over to it."""
        may_move = (situation.steps_left > 1.5 / HORIZON)[..., None]  # in all but the last step
        if self.stride is None or not may_move.any():
            return torch.zeros_like(situation.positions), situation, iterate

        waves = Waves.estimate(situation)
        channels = situation.channels(iterate.surface)
        grad_channels = channel_gradient(iterate, channels).detach()
        marginal_rates, grad_positions = waves.marginal_rates_and_gradients(situation, grad_channels)

        # The network chooses each element's step size along its gradient.
        slopes = grad_positions.norm(dim=-1) + 1e-6
        log_slopes = slopes.log().clamp(min=-5)
        inputs = torch.broadcast_tensors(log_slopes, marginal_rates - 1, situation.steps_left)
        log_step_sizes = self.stride(torch.stack(inputs, dim=-1))[..., 0] - 1.5
        steps = log_step_sizes.exp()[..., None] * grad_positions

        longer_axis = steps.abs().amax(-1, keepdim=True)
        overshoot = (longer_axis / situation.max_step[..., None]).clamp(min=1)
        steps = may_move * situation.slide_along_obstacles(steps / overshoot)
        allowed_steps = situation.positions_after(steps) - situation.positions
        expected = waves.situation_after(situation, allowed_steps)

        # Each coefficient's phase follows that of its gradient, so that the element stays in phase with the others.
        grad_after = surface_gradient(expected, grad_channels)
        grad_before = surface_gradient(situation, grad_channels)
        changes = grad_after * grad_before.conj()
        rotations = normalised(changes[..., None] + 1e-9)[..., 0]
        return steps, expected, iterate._replace(surface=iterate.surface * rotations)


def _user_features(situation: Situation, iterate: Iterate, channels: Tensor) -> Tensor:
    """Return the (K, `_USER_FEATURES`) inputs of the network. Each is scaled to about unit size."""
    terms = power_terms(xp, channels, iterate.precoders, situation.csi_error[..., None])
    common_signal, common_interference, private_signal, private_interference = terms
    common_rates = rate(common_signal, common_interference)
    private_rates = rate(private_signal, private_interference)

    unit_channels = normalised(channels)
    log_snrs = squared_norms(channels, -1)[..., 0].log()
    amplitudes = unit_channels @ iterate.beams.mT
    beam_gains = squared_norms(amplitudes[..., None], -1)[..., 0]  # (K, K+1), between 0 and 1

    snr = log_snrs / 4 - 1
    snr_below_best = (log_snrs - log_snrs.amax(1, keepdim=True)) / 2
    common_rate = common_rates / 4
    private_rate = private_rates / 4
    common_rate_above_least = common_rates - common_rates.amin(1, keepdim=True)
    _, headroom = situation.objective_and_headroom(common_rates, private_rates)
    common_gain = beam_gains[..., 0]
    private_gains = beam_gains[..., 1:]
    received_private_power = (private_gains * iterate.powers[:, None, 1:]).sum(-1)
    private_amplitude = iterate.powers[:, 1:].sqrt()

    features = torch.broadcast_tensors(  # the saved weights depend on this order
        snr,
        snr_below_best,
        common_rate,
        private_rate,
        (common_rate_above_least * 4).tanh(),
        headroom[:, None].tanh(),
        common_gain,
        (received_private_power + 1e-4).log() / 4,
        private_amplitude,
        situation.floors / 2,
        situation.weights,
        (10 * situation.csi_error).sqrt(),
        situation.max_min,
        situation.sdma,
    )
    return torch.stack(features, dim=-1)


def as_action(moves: Tensor, surface: Tensor, precoders: Tensor) -> Tensor:
    """Return the environment's flat action. The `moves` are in units of the longest step."""
    surface_pairs = torch.view_as_real(surface.resolve_conj())
    precoder_pairs = torch.view_as_real(precoders.resolve_conj())
    return torch.cat([moves.flatten(1), surface_pairs.flatten(1), precoder_pairs.flatten(1)], dim=1)
