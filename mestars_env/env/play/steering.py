"""Steering the elements by the log-det objective. The control `log-det` and the agent `multistream` both do this.

Each step starts afresh from the observation:

1. Tune a surface for the objective at the present layout.
2. Plan a target layout: let each element jump to the best free place on its rings. The less useful half goes first.
3. From there, climb the objective's gradient in the positions.
4. Take one real step towards that layout.

The control uses fixed `Steering` settings. In each step, the agent adjusts them by `ADJUSTMENTS` numbers.
A saved agent holds its settings but not this code, so even a change in its float32 rounding changes how it acts.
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
# The columns of the adjustments. Those before them adjust the ranked users' powers.
_ERROR_SHARE = RANKED_USERS
_LINEAR = RANKED_USERS + 1
_PRICE = RANKED_USERS + 2
_STEP = RANKED_USERS + 3
ADJUSTMENTS = RANKED_USERS + 4

_ENTRIES_PER_USER = 4
_USER_PAIRS = RANKED_USERS * (RANKED_USERS - 1) // 2
SUMMARY_SIZE = _ENTRIES_PER_USER * RANKED_USERS + _USER_PAIRS + 3

# Updates of the surface: at the start of a step, and after each change in the planned layout.
_FIRST_UPDATES = 12
_UPDATES_AFTER_JUMPS = 4
_UPDATES_IN_CLIMB = 2

_FINAL_STEPS = 2  # the last steps of an episode, which make no jumps
_CLIMBS_AFTER_JUMPS = 3
_CLIMBS_IN_FINAL_STEPS = 10
_CLIMB_MOMENTUM = 0.5

_JUMP_SPACING_SHARE = 0.9  # the share of the spacing that a jump must respect. The climb makes room
_OVERLAP_PENALTY = 20.0  # in mean marginal rates per wavelength
_UNREACHABLE_PENALTY = 100.0
_CLEARANCE = 0.003  # wavelengths beyond the spacing, so that rounding blocks no move
_PUSHES = 2
_TOUCHING = 1e-9  # wavelengths, added to distances before dividing by them


@dataclass(frozen=True, kw_only=True)
class Steering:
    """The `streams` strongest users share the objective's `power`, in proportion to SNR^(-`equalise`).

    Each of the others counts `others` times as much. The objective has this `error_share` of the CSI errors, and in the
    climb this `linear` share. A jump must gain `price` mean marginal rates per wavelength. `step` scales the
    climb.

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
        overlaps = np.maximum(wanted - distances, 0)
        pushes = (offsets * (overlaps / (2 * distances))).sum(axis=2)
        pushed = positions + np.stack([pushes.real, pushes.imag], axis=2)
        positions = np.clip(pushed, -half_width, half_width)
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
        self._env_indices = np.arange(len(blocks))
        self._channel = shown_channel(self._overall)
        self._model = LogDetModel(self._channel)
        self._half_width = 10 ** self._shown("log_width") / 2
        self._positions = self._blocks[..., :2] * self._half_width

        # Rank the users by the weighted rate that each would have alone.
        n_elements = blocks.shape[1]
        n_antennas = self._channel.rows.shape[2]
        rates_alone = self._channel.weights * np.log1p(n_antennas * n_elements**2 * self._channel.snrs)
        self._strongest_first = np.argsort(-rates_alone, axis=1, kind="stable")
        self._ranks = np.argsort(self._strongest_first, axis=1)

        self._hops = self._model.hops_at(self._positions)
        unadjusted = self._objective(self._no_adjustments(), climbing=False)
        first_surface = self._model.first_surface(self._hops)
        self._tuned = self._model.tune(self._hops, first_surface, unadjusted, _FIRST_UPDATES)

    def _no_adjustments(self) -> np.ndarray:
        return np.zeros((len(self._env_indices), ADJUSTMENTS), np.float32)

    def _shown(self, name: str) -> np.ndarray:
        """Return a global feature, shaped (batch, 1, 1)."""
        return self._features.overall_value(self._overall, name)

    def _objective(self, adjustments: np.ndarray, climbing: bool) -> LogDetObjective:
        """Return the objective with the adjusted settings. Only the climb's has a linear share."""
        settings = self._settings
        shares = self._channel.snrs**-settings.equalise
        shares[self._ranks >= settings.streams] *= settings.others
        powers = settings.power * shares / shares.sum(axis=1, keepdims=True)
        power_columns = np.minimum(self._ranks, RANKED_USERS - 1)
        power_adjustments = adjustments[self._env_indices[:, None], power_columns]
        powers = powers * np.exp(2 * power_adjustments)

        true_leakage = self._shown("csi_error") ** 2 / 10
        leakage = settings.error_share * true_leakage * np.exp(adjustments[:, _ERROR_SHARE, None, None])
        linear = None
        if climbing:
            linear = settings.linear + adjustments[:, _LINEAR, None, None] / 2
        return LogDetObjective(np.sqrt(powers)[..., None], leakage, linear)

    def summary(self) -> np.ndarray:
        """Return (batch, `SUMMARY_SIZE`): how strong and how alike the users' channels are, and the time left.

        Each entry is shifted and scaled to lie near zero. Those of users who do not exist are zero.
        """
        ranked = (self._env_indices[:, None], self._strongest_first[:, :RANKED_USERS])  # an index into (batch, K)
        channels = self._tuned.channels[ranked]
        batch, n_users, _ = channels.shape
        strengths = np.linalg.norm(channels, axis=2) + TINY
        path_powers = np.abs(self._channel.amplitudes[ranked]) ** 2  # the strongest path is the first
        total_powers = path_powers.sum(axis=2) + TINY

        per_user = np.zeros((batch, RANKED_USERS, _ENTRIES_PER_USER), np.float32)
        per_user[:, :n_users, 0] = np.log10(self._channel.snrs[ranked])
        per_user[:, :n_users, 1] = np.log10(1 + strengths**2) - 3
        per_user[:, :n_users, 2] = self._channel.private_rates[ranked] / 4 - 1
        per_user[:, :n_users, 3] = 4 * path_powers[..., 0] / total_powers - 3

        directions = channels / strengths[..., None]
        correlations = np.abs(directions @ directions.conj().swapaxes(1, 2))
        overlaps = np.zeros((batch, RANKED_USERS, RANKED_USERS), np.float32)
        overlaps[:, :n_users, :n_users] = 3 * correlations - 1
        first_users, second_users = np.triu_indices(RANKED_USERS, k=1)
        per_pair = overlaps[:, first_users, second_users]

        time_left = 2 * self._shown("steps_left")[:, 0] - 1
        in_final_steps = (self._reach()[:, 0] <= 0).astype(np.float32)
        strongest_inbound = 4 * np.abs(self._channel.rows[:, 0, :1]) ** 2 - 3
        return np.hstack([per_user.reshape(batch, -1), per_pair, time_left, in_final_steps, strongest_inbound])

    def _reach(self) -> np.ndarray:
        """Return how far an element can still travel before the final steps, (batch, 1, 1)."""
        steps_left = np.rint(HORIZON * self._shown("steps_left"))
        return np.maximum(steps_left - _FINAL_STEPS, 0) * max_step(self._features, self._overall)

    def _places_and_costs(self, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (batch, N_S, places, 2) places on each element's rings, and the cost of a jump to each."""
        offsets = self._features.places.astype(np.float32)
        distances = length(offsets)[:, 0]
        places = self._positions[:, :, None] + offsets
        is_outside = np.abs(places).max(axis=3) > self._half_width
        is_unreachable = is_outside | (distances > self._reach())
        costs = price[:, None, None] * distances + np.float32(_UNREACHABLE_PENALTY) * is_unreachable
        return places, costs

    def _jump(self, objective: LogDetObjective, price: np.ndarray) -> tuple[np.ndarray, TunedSurface]:
        """Return the layout in which each element has taken the best free place on its rings, and its surface."""
        batch, n_elements, _ = self._positions.shape
        envs = self._env_indices  # with an element and a place for each episode, it picks one entry of each
        places, costs = self._places_and_costs(price)
        hops_at_places = self._model.hops_at(places.reshape(batch, -1, 2))
        least_gap = _JUMP_SPACING_SHARE * self._channel.spacing[:, None]

        tuned = self._model.tune(self._hops, self._tuned.surface, objective, _UPDATES_AFTER_JUMPS)
        targets = self._positions.copy()
        complex_places = _as_complex(places)
        complex_targets = _as_complex(targets)
        least_useful_first = np.argsort(tuned.marginal_rates, axis=1).T  # (N_S, batch)
        for half in np.array_split(least_useful_first, 2):
            grad_surface = self._model.grad_surface(hops_at_places, tuned.grad_channels)
            grad_surface = grad_surface.reshape(batch, 2, n_elements, -1)
            gains = marginal_rates_of(grad_surface) / tuned.mean_marginal_rate - costs
            surface = tuned.surface.copy()
            for element in half:
                complex_targets[envs, element] = np.inf  # an element is not in its own way
                candidates = complex_places[envs, element]
                gaps = np.abs(candidates[:, None] - complex_targets[..., None]).min(axis=1)
                overlaps = np.maximum(least_gap - gaps, 0)
                best_place = np.argmax(gains[envs, element] - _OVERLAP_PENALTY * overlaps, axis=1)
                complex_targets[envs, element] = candidates[envs, best_place]
                targets[envs, element] = places[envs, element, best_place]
                surface[envs, :, element] = grad_surface[envs, :, element, best_place]
            hops = self._model.hops_at(targets)
            tuned = self._model.tune(hops, best_coefficients(surface), objective, _UPDATES_AFTER_JUMPS)
        return targets, tuned

    def _climb(
        self, positions: np.ndarray, tuned: TunedSurface, objective: LogDetObjective, step: np.ndarray, climbs: int
    ) -> np.ndarray:
        """Return the layout after so many gradient steps with momentum."""
        velocity = np.zeros_like(positions)
        for climb in range(climbs):
            if climb > 0:  # the positions have changed since the surface was tuned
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
            adjustments = self._no_adjustments()
        price = self._settings.price * np.exp(2 * adjustments[:, _PRICE])
        step = self._settings.step * np.exp(adjustments[:, _STEP])
        climb_objective = self._objective(adjustments, climbing=True)
        if self._reach().any():
            jump_objective = self._objective(adjustments, climbing=False)
            targets, tuned = self._jump(jump_objective, price)
            targets = self._climb(targets, tuned, climb_objective, step, _CLIMBS_AFTER_JUMPS)
        else:
            tuned = self._model.tune(self._hops, self._tuned.surface, climb_objective, _UPDATES_AFTER_JUMPS)
            targets = self._climb(self._positions, tuned, climb_objective, step, _CLIMBS_IN_FINAL_STEPS)

        # The elements are alike, so they may swap targets to shorten their ways.
        for positions, episode_targets in zip(self._positions, targets, strict=True):
            episode_targets[:] = episode_targets[assigned_places(positions, episode_targets)]
        longest_step = max_step(self._features, self._overall)
        return moves_along(targets - self._positions, longest_step, self._features, self._blocks, self._overall)


def steered_moves(
    settings: Steering,
    features: Features,
    blocks: np.ndarray,
    overall: np.ndarray,
    adjust: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Return the (batch, N_S, 2) actions for any batch of observations. `adjust` maps summaries to adjustments."""
    steps_left = features.overall_value(overall, "steps_left").ravel().tolist()
    # A `SteeringStep` takes only episodes with the same sizes and as many steps left.
    groups: dict[object, list[int]] = {}
    for row, key in enumerate(zip(shown_sizes(overall), steps_left, strict=True)):
        groups.setdefault(key, []).append(row)

    moves = np.empty((*blocks.shape[:2], 2), np.float32)
    for rows in groups.values():
        step = SteeringStep(settings, features, blocks[rows], overall[rows])
        adjustments = None if adjust is None else adjust(step.summary())
        moves[rows] = step.moves(adjustments)
    return moves
