"""Steering the elements by the log-det objective. The control `log-det` and the agent `multistream` both do this.

Each step starts afresh from the observation:

1. Tune a surface for the objective at the present layout.
2. In thought, send each element to the best free place on its rings. The less useful half goes first.
3. From there, climb the objective's gradient in the positions.
4. Take one real step towards that layout.

The control uses fixed `Steering` settings. In each step, the agent adjusts them by `ADJUSTMENTS` numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mestars_env.env.observations.path_list import shown_channel, shown_sizes
from mestars_env.env.play.log_det import (
    TINY,
    LogDetModel,
    LogDetObjective,
    TunedSurface,
    best_coefficients,
    marginal_rates_of,
)
from mestars_env.env.play.sliding import max_step
from mestars_env.env.play.walking import assigned_places, length, moves_along
from mestars_env.tasks.features import HORIZON, Features

RANKED_USERS = 4  # an agent sees the strongest so many. Its adjustment for the last of them serves all the rest too
_ERROR_SHARE, _LINEAR, _PRICE, _STEP, ADJUSTMENTS = range(RANKED_USERS, RANKED_USERS + 5)  # after the users' powers
SUMMARY_SIZE = 4 * RANKED_USERS + RANKED_USERS * (RANKED_USERS - 1) // 2 + 3

# Updates of the surface: at the start of a step, and after each change in thought.
_FIRST_UPDATES, _UPDATES_AFTER_JUMPS, _UPDATES_IN_CLIMB = 12, 4, 2
_CLIMBS_AFTER_JUMPS, _CLIMBS_TO_SETTLE = 3, 10
_SETTLING_STEPS = 2  # the last steps of an episode, which make no jumps
_CLIMB_MOMENTUM = 0.5
_SQUEEZE = 0.9  # the share of the spacing that a jump must respect. The climb makes room
_OVERLAP_PRICE = 20.0  # in mean worths per wavelength
_ILLEGAL = 100.0  # the price of a place that cannot be reached
_CLEARANCE = 0.003  # wavelengths beyond the spacing, so that rounding blocks no move
_PUSHES = 2
_TOUCHING = 1e-9  # wavelengths, added to distances before dividing by them


@dataclass(frozen=True, kw_only=True)
class Steering:
    """The `streams` strongest users share the objective's `power`, in proportion to SNR^(-`equalise`).

    Each of the others counts `others` times as much. The objective has this `error_share` of the CSI errors, and in the
    climb this `linear` share. A jump must gain `price` mean worths per wavelength. `step` scales the climb.

    The defaults are the best constants that PPO found, when it trained the agent's network on a constant input.
    """

    streams: float = 3
    power: float = 0.57
    equalise: float = 0.16
    others: float = 0.001
    error_share: float = 0.45
    linear: float = 0.12
    price: float = 0.11
    step: float = 0.03


def _pushed_apart(positions: np.ndarray, spacing: np.ndarray, half_width: np.ndarray) -> np.ndarray:
    """Return nearly legal layouts. Each of two elements that are too close gives way by half."""
    wanted = spacing[:, None, None] + _CLEARANCE
    for _ in range(_PUSHES):
        points = _as_complex(positions)
        offsets = points[:, :, None] - points[:, None]
        distances = np.abs(offsets) + _TOUCHING
        pushes = (offsets * (np.maximum(wanted - distances, 0) / (2 * distances))).sum(axis=2)
        positions = np.clip(positions + np.stack([pushes.real, pushes.imag], axis=2), -half_width, half_width)
    return positions


def _as_complex(points: np.ndarray) -> np.ndarray:
    return points[..., 0] + 1j * points[..., 1]


class SteeringStep:
    """One step of a batch of episodes, which have the same sizes and as many steps left.

    An agent reads the `summary`, and then asks for the `moves`.
    """

    def __init__(self, settings: Steering, features: Features, blocks: np.ndarray, overall: np.ndarray) -> None:
        """`blocks` is (batch, N_S, features), and `overall` is (batch, features)."""
        self._settings = settings
        self._features = features
        self._blocks = blocks.astype(np.float32, copy=False)
        self._overall = overall.astype(np.float32, copy=False)
        self._episodes = np.arange(len(blocks))
        self._channel = shown_channel(self._overall)
        self._model = LogDetModel(self._channel)
        self._half_width = 10 ** self._shown("log_width") / 2
        self._positions = self._blocks[..., :2] * self._half_width

        n_elements, n_antennas = blocks.shape[1], self._channel.rows.shape[2]
        rates_alone = self._channel.weights * np.log1p(n_antennas * n_elements**2 * self._channel.snrs)
        self._strongest_first = np.argsort(-rates_alone, axis=1, kind="stable")
        self._ranks = np.argsort(self._strongest_first, axis=1)

        self._hops = self._model.hops_at(self._positions)
        usual = self._objective(np.zeros((len(blocks), ADJUSTMENTS), np.float32), climbing=False)
        self._tuned = self._model.tune(self._hops, self._model.first_surface(self._hops), usual, _FIRST_UPDATES)

    def _shown(self, name: str) -> np.ndarray:
        """Return a global feature, shaped (batch, 1, 1)."""
        return self._features.overall_value(self._overall, name)

    def _objective(self, adjustments: np.ndarray, climbing: bool) -> LogDetObjective:
        settings = self._settings
        shares = self._channel.snrs**-settings.equalise
        shares[self._ranks >= settings.streams] *= settings.others
        own_adjustments = adjustments[self._episodes[:, None], np.minimum(self._ranks, RANKED_USERS - 1)]
        powers = settings.power * shares / shares.sum(axis=1, keepdims=True) * np.exp(2 * own_adjustments)
        true_leakage = self._shown("csi_error") ** 2 / 10
        leakage = settings.error_share * true_leakage * np.exp(adjustments[:, _ERROR_SHARE, None, None])
        linear = settings.linear + adjustments[:, _LINEAR, None, None] / 2
        return LogDetObjective(np.sqrt(powers)[..., None], leakage, linear if climbing else None)

    def summary(self) -> np.ndarray:
        """Return (batch, `SUMMARY_SIZE`): how strong and how alike the users' channels are, and the time left."""
        ranked = self._episodes[:, None], self._strongest_first[:, :RANKED_USERS]
        channels = self._tuned.channels[ranked]
        strengths = np.linalg.norm(channels, axis=2) + TINY
        directions = channels / strengths[..., None]
        outbound = np.abs(self._channel.amplitudes[ranked]) ** 2
        count = channels.shape[1]

        per_user = np.zeros((len(channels), RANKED_USERS, 4), np.float32)
        per_user[:, :count, 0] = np.log10(self._channel.snrs[ranked])
        per_user[:, :count, 1] = np.log10(1 + strengths**2) - 3
        per_user[:, :count, 2] = self._channel.private_rates[ranked] / 4 - 1
        per_user[:, :count, 3] = 4 * outbound[..., 0] / (outbound.sum(axis=2) + TINY) - 3
        overlaps = np.zeros((len(channels), RANKED_USERS, RANKED_USERS), np.float32)
        overlaps[:, :count, :count] = 3 * np.abs(directions @ directions.conj().swapaxes(1, 2)) - 1
        first, second = np.triu_indices(RANKED_USERS, k=1)

        time_left = 2 * self._shown("steps_left")[:, 0] - 1
        is_settling = (self._reach()[:, 0] <= 0).astype(np.float32)
        strongest_inbound = 4 * np.abs(self._channel.rows[:, 0, :1]) ** 2 - 3
        parts = per_user.reshape(len(channels), -1), overlaps[:, first, second], time_left, is_settling
        return np.hstack([*parts, strongest_inbound])

    def _reach(self) -> np.ndarray:
        """Return how far an element can still travel before it must settle, (batch, 1, 1)."""
        steps_left = np.rint(HORIZON * self._shown("steps_left"))
        return np.maximum(steps_left - _SETTLING_STEPS, 0) * max_step(self._features, self._overall)

    def _jump(self, objective: LogDetObjective, price: np.ndarray) -> tuple[np.ndarray, TunedSurface]:
        """Return the layout in which each element has taken the best free place on its rings."""
        batch, n_elements, _ = self._positions.shape
        offsets = self._features.places.astype(np.float32)
        distances = length(offsets)[:, 0]
        places = self._positions[:, :, None] + offsets
        is_outside = np.abs(places).max(axis=3) > self._half_width
        costs = price[:, None, None] * distances + np.float32(_ILLEGAL) * (is_outside | (distances > self._reach()))
        hops_there = self._model.hops_at(places.reshape(batch, -1, 2))
        least_gap = _SQUEEZE * self._channel.spacing[:, None]

        tuned = self._model.tune(self._hops, self._tuned.surface, objective, _UPDATES_AFTER_JUMPS)
        targets = self._positions.copy()
        complex_places = _as_complex(places)
        complex_targets = _as_complex(targets)
        least_useful_first = np.argsort(tuned.marginal_rates, axis=1).T
        for half in np.array_split(least_useful_first, 2):
            grad_surface = self._model.grad_surface(hops_there, tuned.grad_channels).reshape(batch, 2, n_elements, -1)
            scores = marginal_rates_of(grad_surface) / tuned.mean_marginal_rate - costs
            surface = tuned.surface.copy()
            for element in half:
                own = self._episodes, element
                complex_targets[own] = np.inf
                gaps = np.abs(complex_places[own][:, None] - complex_targets[..., None]).min(axis=1)
                best = np.argmax(scores[own] - _OVERLAP_PRICE * np.maximum(least_gap - gaps, 0), axis=1)
                complex_targets[own] = complex_places[*own, best]
                targets[own] = places[*own, best]
                surface[self._episodes, :, element] = grad_surface[self._episodes, :, element, best]
            hops = self._model.hops_at(targets)
            tuned = self._model.tune(hops, best_coefficients(surface), objective, _UPDATES_AFTER_JUMPS)
        return targets, tuned

    def _climb(
        self, positions: np.ndarray, tuned: TunedSurface, objective: LogDetObjective, step: np.ndarray, climbs: int
    ) -> np.ndarray:
        """Return the layout after so many gradient steps with momentum."""
        velocity = np.zeros_like(positions)
        for climb in range(climbs):
            if climb:
                hops = self._model.hops_at(positions)
                surface = best_coefficients(self._model.grad_surface(hops, tuned.grad_channels))
                tuned = self._model.tune(hops, surface, objective, _UPDATES_IN_CLIMB)
            gradient = self._model.grad_positions(positions, tuned) / tuned.mean_marginal_rate
            velocity = _CLIMB_MOMENTUM * velocity + step[:, None, None] * gradient
            positions = _pushed_apart(positions + velocity, self._channel.spacing, self._half_width)
        return positions

    def moves(self, adjustments: np.ndarray | None = None) -> np.ndarray:
        """Return the (batch, N_S, 2) actions. `adjustments` is (batch, `ADJUSTMENTS`), with entries in [-1, 1]."""
        if adjustments is None:
            adjustments = np.zeros((len(self._positions), ADJUSTMENTS), np.float32)
        price = self._settings.price * np.exp(2 * adjustments[:, _PRICE])
        step = self._settings.step * np.exp(adjustments[:, _STEP])
        in_climb = self._objective(adjustments, climbing=True)
        if self._reach().any():
            targets, tuned = self._jump(self._objective(adjustments, climbing=False), price)
            targets = self._climb(targets, tuned, in_climb, step, _CLIMBS_AFTER_JUMPS)
        else:
            tuned = self._model.tune(self._hops, self._tuned.surface, in_climb, _UPDATES_AFTER_JUMPS)
            targets = self._climb(self._positions, tuned, in_climb, step, _CLIMBS_TO_SETTLE)
        for positions, own_targets in zip(self._positions, targets, strict=True):
            own_targets[:] = own_targets[assigned_places(positions, own_targets)]
        longest = max_step(self._features, self._overall)
        return moves_along(targets - self._positions, longest, self._features, self._blocks, self._overall)


def steered_moves(
    settings: Steering,
    features: Features,
    blocks: np.ndarray,
    overall: np.ndarray,
    adjust: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Return the (batch, N_S, 2) actions for any batch of observations. `adjust` maps summaries to adjustments."""
    steps_left = features.overall_value(overall, "steps_left").ravel().tolist()
    alike: dict[object, list[int]] = {}
    for row, key in enumerate(zip(shown_sizes(overall), steps_left, strict=True)):
        alike.setdefault(key, []).append(row)

    moves = np.empty((*blocks.shape[:2], 2), np.float32)
    for rows in alike.values():
        step = SteeringStep(settings, features, blocks[rows], overall[rows])
        moves[rows] = step.moves(None if adjust is None else adjust(step.summary()))
    return moves
