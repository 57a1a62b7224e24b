"""The network. It treats all users alike and all elements alike, so it serves any number of either."""

from typing import NamedTuple

import array_api_compat.torch as xp
import torch
from torch import Tensor, nn

from agents.unrolled.situation import Situation, rate, split_power
from agents.unrolled.waves import Waves, slid, strongest_beam
from mestars_env import Scenario
from mestars_env.problem.system_model import power_terms
from mestars_env.tasks.abilities import Abilities, Demand, demands_of
from mestars_env.tasks.features import HORIZON
from mestars_env.tasks.rules import Rules

_FEATURES = 14
# What the network sets for each user. Each round adds to these, and most are logarithms of weights.
_NULLING, _IN_COMMON_BEAM, _POWER, _COMMON_POWER, _FOR_COMMON, _FOR_OWN, _LEAK, _ERROR, _INERTIA, _KNOBS = range(10)
_SURFACE_STEPS = 2  # in each round
UNROLLED_ABILITIES = Abilities(
    {
        Demand.OTHER_CSI_MODEL: "builds in the paper's model of the errors, so it cannot serve "
        "csi_model='bounded' or 'gaussian'. Use a stock policy, or tell it a δ, as in full-control/csi_error=0.1",
        Demand.PROBLEM: "is built on the scenario's own rates, so it cannot take a problem",
    }
)


class Proposal(NamedTuple):
    """A design before the last shift of power."""

    steps: Tensor  # (N_S, 2) in wavelengths
    ahead: Situation  # as it is expected after them
    surface: Tensor
    precoders: Tensor
    knobs: Tensor


class _State(NamedTuple):
    surface: Tensor  # (2, N_S)
    beams: Tensor  # (K+1, N_B), each of unit length
    powers: Tensor  # (K+1,)
    knobs: Tensor  # (K, `_KNOBS`)
    memory: Tensor  # (K, width)

    @property
    def precoders(self) -> Tensor:
        return self.beams * (self.powers[..., None] + 1e-20).sqrt()


def check_unrolled(scenario: Scenario, rules: Rules | None = None) -> None:
    UNROLLED_ABILITIES.check("the unrolled network", demands_of(scenario, rules))


def _energies(values: Tensor, axis: int) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).square().sum(-1).sum(axis, keepdim=True) + 1e-20


def _unit(values: Tensor, axis: int = -1) -> Tensor:
    return values * _energies(values, axis).rsqrt()


def _aimed(situation: Situation, state: _State, channels: Tensor) -> _State:
    """Regularised zero forcing for the private beams, and a weighted sum of all users' rows for the common one."""
    rows, knobs = _unit(channels), state.knobs
    gram = knobs[..., _NULLING, None].clamp(max=10).exp() * (rows @ rows.mH) + torch.eye(rows.shape[1])
    private = torch.linalg.solve(gram.mT, rows.conj())
    in_phase = _unit(rows @ state.beams[:, :1].mT) * knobs[..., _IN_COMMON_BEAM, None].softmax(1)
    # The common share is bounded, or scenarios whose floors cannot be met would teach it to end all private streams.
    common = (1.5 + 2 * knobs[..., _COMMON_POWER].mean(1, keepdim=True).tanh()).sigmoid() * (1 - situation.sdma)
    powers = torch.cat([common, (1 - common) * knobs[..., _POWER].softmax(1)], 1)
    return state._replace(beams=_unit(torch.cat([in_phase.mT @ rows.conj(), private], 1)), powers=powers)


def _prices(state: _State, channels: Tensor) -> Tensor:
    """(K, N_B): a change in a channel is taken to be worth Re Σ prices · change. A true gradient has this form."""
    rows, knobs, users = _unit(channels), state.knobs, channels.shape[1]
    for_common, for_own = knobs[..., [_FOR_COMMON, _FOR_OWN]].flatten(1).softmax(1).view(-1, users, 2, 1).unbind(2)
    leak, error = (knobs[..., knob, None] * (for_common + for_own) for knob in (_LEAK, _ERROR))
    private_shares = state.powers[:, None, 1:] / (state.powers[:, None, 1:].sum(-1, keepdim=True) + 1e-20)
    weights = torch.cat([for_common, for_own * torch.eye(users) - leak * private_shares], -1)
    grad_channels = (weights * (rows @ state.beams.mT).conj()) @ state.beams - error * rows.conj()
    return grad_channels * _energies(channels, -1).rsqrt()


def _pulls(situation: Situation, grad_channels: Tensor) -> Tensor:
    """(2, N_S), with a mean length of one."""
    grad_surface = situation.by_side(situation.outbound.conj() * (grad_channels @ situation.inbound.mT))
    return grad_surface / _energies(grad_surface, 1).sqrt().mean(-1, keepdim=True)


class UnrolledNetwork(nn.Module):
    """Maps full-control observations to actions.

    In each of `rounds` rounds, one small network reads each user's channel size and rates, pooled over all users and
    over the user's side, and adjusts that user's weights. Closed forms turn those into beams and coefficients.
    With `moves`, each element then steps up the gradient of its worth, by a length that a second network chooses,
    and one more round suits the design to the channel that is expected there. The last step of an episode has no move,
    so its channel is known exactly. Finally power is shifted so that the floors are just met.
    """

    def __init__(self, width: int = 32, rounds: int = 5, moves: bool = True) -> None:
        super().__init__()
        self.spec = {"kind": "unrolled", "width": width, "rounds": rounds, "moves": moves}
        self.read = nn.Linear(_FEATURES + _KNOBS + width, width)
        self.pool = nn.Linear(4 * width, width)
        self.heads = nn.ModuleList(nn.Linear(width, _KNOBS) for _ in range(rounds + 2))
        self.stride = nn.Sequential(nn.Linear(3, width), nn.SiLU(), nn.Linear(width, 1)) if moves else None
        with torch.no_grad():  # start with equal weights
            for weights in self.heads.parameters():
                weights.mul_(0.05)

    def _adjusted(self, turn: int, situation: Situation, state: _State, channels: Tensor) -> _State:
        terms = power_terms(xp, channels, state.precoders, situation.csi_error[..., None])
        common, private = rate(*terms[:2]), rate(*terms[2:])
        rows, sizes = _unit(channels), _energies(channels, -1)[..., 0].log()
        gains = _energies((rows @ state.beams.mT)[..., None], -1)[..., 0]
        features = (
            sizes / 4 - 1,
            (sizes - sizes.amax(1, keepdim=True)) / 2,
            common / 4,
            private / 4,
            (common - common.amin(1, keepdim=True)).mul(4).tanh(),
            situation.standing(common, private)[1][:, None].tanh(),
            gains[..., 0],
            (gains[..., 1:] * state.powers[:, None, 1:]).sum(-1).add(1e-4).log() / 4,
            state.powers[:, 1:].sqrt(),
            situation.floors / 2,
            situation.weights,
            (10 * situation.csi_error).sqrt(),
            situation.max_min,
            situation.sdma,
        )
        inputs = [torch.stack(torch.broadcast_tensors(*features), -1), (state.knobs / 4).tanh(), state.memory]
        own = nn.functional.silu(self.read(torch.cat(inputs, -1)))
        beside = (situation.reflects[..., None] == situation.reflects[:, None]).float()
        pooled = own.mean(1, keepdim=True), own.amax(1, keepdim=True), beside @ own / beside.sum(-1, keepdim=True)
        memory = state.memory + nn.functional.silu(self.pool(torch.cat(torch.broadcast_tensors(own, *pooled), -1)))
        memory = nn.functional.layer_norm(memory, memory.shape[-1:])
        return state._replace(knobs=state.knobs + self.heads[turn](memory), memory=memory)

    def _round(self, turn: int, situation: Situation, state: _State) -> _State:
        channels = situation.channels(state.surface)
        state = _aimed(situation, self._adjusted(turn, situation, state, channels), channels)
        inertia = state.knobs[..., _INERTIA].mean(1)[:, None, None].sigmoid()
        for step in range(_SURFACE_STEPS):
            channels = situation.channels(state.surface) if step else channels
            grad_surface = _pulls(situation, _prices(state, channels))
            state = state._replace(surface=_unit(inertia * state.surface + grad_surface, 1))
        return state

    def _start(self, situation: Situation) -> _State:
        """Every element brings the strongest beam to all users in phase.

        Private power starts with the strongest users, and with little nulling. From an even start, training can lose
        every private stream to the CSI error, and a stream with no rate has no gradient.
        """
        count, users, _ = situation.outbound.shape
        beam = strongest_beam(situation.inbound)[:, None]
        surface = _unit(_pulls(situation, beam * _energies(situation.outbound, -1).rsqrt()) + 1e-6, 1)
        knobs, memory = torch.zeros(count, users, _KNOBS), torch.zeros(count, users, self.pool.out_features)
        channels = situation.channels(surface)
        sizes = situation.weights * _energies(channels, -1)[..., 0].log1p()
        knobs[..., _POWER], knobs[..., _NULLING] = 2 * (sizes - sizes.amax(1, keepdim=True)).clamp(min=-2), -1.0
        return _aimed(situation, _State(surface, beam, torch.empty(0), knobs, memory), channels)  # it sets the powers

    def _moved(self, situation: Situation, state: _State) -> tuple[Tensor, Situation, _State]:
        """The steps in wavelengths, the situation expected after them, and the state with its phases carried."""
        moving = (situation.steps_left > 1.5 / HORIZON)[..., None]  # in all but the last step
        if self.stride is None or not moving.any():
            return torch.zeros_like(situation.positions), situation, state
        waves, grad_channels = Waves.seen_in(situation), _prices(state, situation.channels(state.surface)).detach()
        marginal_rates, gradients = waves.marginal_rate_gradients(situation, grad_channels)
        slopes = gradients.norm(dim=-1) + 1e-6
        inputs = torch.broadcast_tensors(slopes.log().clamp(min=-5), marginal_rates - 1, situation.steps_left)
        steps = (self.stride(torch.stack(inputs, -1))[..., 0] - 1.5).exp()[..., None] * gradients
        overshoot = (steps.abs().amax(-1, keepdim=True) / situation.max_step[..., None]).clamp(min=1)
        steps = moving * slid(situation, steps / overshoot)
        ahead = waves.after(situation, situation.positions_after(steps) - situation.positions)
        turns = _unit((_pulls(ahead, grad_channels) * _pulls(situation, grad_channels).conj())[..., None] + 1e-9)[
            ..., 0
        ]
        return steps, ahead, state._replace(surface=state.surface * turns)

    def propose(self, situation: Situation) -> Proposal:
        state, rounds = self._start(situation), len(self.heads) - 2
        for turn in range(rounds):
            state = self._round(turn, situation, state)
        steps, ahead, state = self._moved(situation, state)
        state = self._round(rounds, ahead, state)
        surface = ahead.legal(state.surface)
        channels = ahead.channels(surface)
        state = _aimed(ahead, self._adjusted(rounds + 1, ahead, state, channels), channels)
        return Proposal(steps, ahead, surface, state.precoders, state.knobs)

    def forward(self, observations: Tensor) -> Tensor:
        steps, ahead, surface, precoders, _ = self.propose(Situation.shown_in(observations))
        precoders = precoders * split_power(ahead, ahead.channels(surface), precoders)[0]
        return as_action(steps / ahead.max_step[..., None], surface, precoders)


def as_action(moves: Tensor, surface: Tensor, precoders: Tensor) -> Tensor:
    parts = moves, torch.view_as_real(surface.resolve_conj()), torch.view_as_real(precoders.resolve_conj())
    return torch.cat([part.flatten(1) for part in parts], 1)
