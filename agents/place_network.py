"""Networks for one element's view of the places around it. Both treat all directions alike, which saves samples.

The *places* lie on rings around the element, and the first is its own. A *map* holds one value for each place.
The names of the modules' attributes are stored in saved agents and in pickles.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mestars_env.tasks.features import Features
from mestars_env.tasks.specs import task_spec_named

_ANGLE_BINS = 8  # over the half turn between two places
_SHARPNESS = 16.0  # Adam changes a weight by about its learning rate per step; scores need a larger range than that
_OWN_SHARE = 0.25  # of a ring's own weight, beside those that all rings share
_SLOPE_RINGS = 2  # the inner rings, on which each map's slope is taken
_NEAR = 0.4  # wavelengths within which places in about one direction count as the same choice
_LOWEST_SCORE = -25  # relative to the best. It keeps denormal numbers, which are many times slower, out of gradients


class _Inputs(NamedTuple):
    maps: Tensor  # (batch, channels, places): how blocked each place is, and then the observed maps
    vectors: Tensor  # (batch, vectors, 2): the features that have a direction
    scalars: Tensor  # (batch, scalars): those that have none, and the lengths of the vectors


def _vector_names(features: Features) -> list[str]:
    """Return the names of the x components among an element's features. Each y component follows its x."""
    return [name for name in features.scalars if name == "x" or name.endswith("_x")]


class _View(nn.Module):
    """Splits observations into maps, vectors and scalars, which a rotation changes in different ways."""

    def __init__(self, features: Features) -> None:
        super().__init__()
        vector_names = _vector_names(features)
        vector_columns = []
        for name in vector_names:
            x_column = features.scalars.index(name)
            vector_columns += [x_column, x_column + 1]

        plain_columns = [column for column in range(len(features.scalars)) if column not in vector_columns]
        own_place_columns = [features.element.index(f"{name}_0") for name in features.maps]
        # The path list after the summary is left out, since it would tell directions apart.
        summary_start = len(features.element)
        summary_columns = range(summary_start, summary_start + len(features.summary))

        self.features = features
        self.vector_count = len(vector_names)
        self._vectors = vector_columns
        self._scalars = [*plain_columns, *own_place_columns, *summary_columns]
        self.scalar_count = len(self._scalars) + self.vector_count
        self.channels = len(features.maps) + 1

    def forward(self, observations: Tensor) -> _Inputs:
        features = self.features
        map_entries = observations[:, len(features.scalars) : len(features.element)]
        observed_maps = map_entries.unflatten(1, (len(features.maps), -1))

        # The first map is the clearance. A lack of it matters apart, so it gets a channel of its own.
        clearance = observed_maps[:, :1]
        blocked = (10 * clearance).clamp(-1, 0)
        maps = torch.cat([blocked, observed_maps], dim=1)

        vectors = observations[:, self._vectors].unflatten(1, (-1, 2))
        vector_lengths = vectors.square().sum(2).sqrt()
        scalars = torch.cat([observations[:, self._scalars], vector_lengths], dim=1)
        return _Inputs(maps, vectors, scalars)


class Choices(NamedTuple):
    """A move towards each place p, `lengths[:, p] * directions[p]` plus a shift, and the log-probability of it."""

    log_weights: Tensor  # (batch, places)
    lengths: Tensor  # (batch, places)
    directions: Tensor  # (places, 2)
    shifts: Tensor  # (batch, 2, 2): for the element's own place, and for the others

    def mean(self, weights: Tensor) -> Tensor:
        """Return the (batch, 2) mean of the moves under (batch, places) `weights` that add up to one."""
        own_weight = weights[:, :1]
        move = (weights * self.lengths) @ self.directions
        move = move + own_weight * self.shifts[:, 0]
        return move + (1 - own_weight) * self.shifts[:, 1]

    def squared_distances(self, actions: Tensor) -> Tensor:
        """Return the (batch, places) squared distances from the (batch, 2) `actions` to each place's move."""
        offsets = actions[:, None] - self.shifts
        squared_offsets = offsets.square().sum(2)

        # |offset - length · direction|² = |offset|² + length · (length - 2 offset · direction)
        lengths = self.lengths[:, 1:]
        twice_projections = 2 * offsets[:, 1] @ self.directions[1:].T
        to_other_places = squared_offsets[:, 1:] + lengths * (lengths - twice_projections)
        to_own_place = squared_offsets[:, :1]
        return torch.cat([to_own_place, to_other_places], dim=1)


def _geometry(features: Features) -> dict[str, Tensor]:
    """Return the constants that describe the places, keyed by the names of `PlaceNetwork`'s buffers."""
    n_rings = len(features.rings)
    places_per_ring = [count for _, count in features.rings]
    ring_of_place = np.repeat(np.arange(n_rings), places_per_ring)
    places = features.places[:, 0] + 1j * features.places[:, 1]
    radii = np.abs(places)
    directions = features.places / (radii[:, None] + 1e-9)

    # (places, places): pairs of places with the same two rings and the same angle between them share one index.
    angles = np.abs(np.angle(places[:, None] * places.conj()))
    angle_bins = np.rint(angles * _ANGLE_BINS / np.pi).astype(int)
    ring_pairs = ring_of_place[:, None] * n_rings + ring_of_place
    pair_indices = ring_pairs * (_ANGLE_BINS + 1) + angle_bins

    # (rings + 2, places): a place's weight is a constant, plus a multiple of its radius, plus a term for its ring.
    # What is learned for near rings must carry over to far ones, which are seldom tried until they look good.
    is_on_ring = ring_of_place == np.arange(n_rings)[:, None]
    radial_basis = np.vstack([np.full(len(places), 1.5), 0.5 * radii, _OWN_SHARE * is_on_ring])

    # (places, 2 · `_SLOPE_RINGS`): a map times this gives its slope in x and y on each inner ring.
    slope_filters = []
    for is_on_inner_ring in is_on_ring[1 : _SLOPE_RINGS + 1]:
        slope_filters.append(4 * directions * is_on_inner_ring[:, None] / is_on_inner_ring.sum())

    # (places, places): whether two places count as the same choice.
    is_off_centre = ring_of_place > 0
    share_direction = (angle_bins <= _ANGLE_BINS // 4) & is_off_centre & is_off_centre[:, None]
    are_central = ring_of_place + ring_of_place[:, None] <= 1  # the own place, with itself or with the first ring
    distances = np.abs(places[:, None] - places)
    are_near = (share_direction | are_central) & (distances < _NEAR)

    return {
        "_pairs": torch.from_numpy(pair_indices.astype(np.int64)),
        "_members": _as_float32(radial_basis),
        "_radii": _as_float32(radii),
        "_directions": _as_float32(directions),
        "_slopes": _as_float32(np.hstack(slope_filters)),
        "_near": _as_float32(are_near),
    }


def _as_float32(array: np.ndarray) -> Tensor:
    """Return the array as a tensor that is on the CPU, even while weights load on the meta device."""
    return torch.from_numpy(array.astype(np.float32))


class PlaceNetwork(nn.Module):
    """Maps (batch, view) to (batch, 2): it scores the places and heads for the best, corrected by vectors and slopes.

    A place's score is linear in its maps, with weights for its ring that depend on the scalars, plus a hidden layer
    that mixes all places by weights that depend only on their rings and the angle between them.
    """

    def __init__(self, env: str, width: int = 48, mixed: int = 3, tempering: float = 1.0) -> None:
        super().__init__()
        self.spec = {"kind": "places", "env": env, "width": width, "mixed": mixed, "tempering": tempering}
        self.tempering = tempering
        features = task_spec_named(env).features
        view = _View(features)
        self.view = view
        for name, tensor in _geometry(features).items():
            self.register_buffer(name, tensor, persistent=False)  # these are no weights, so they stay out of the file

        n_rings = len(features.rings)
        n_pair_indices = n_rings * n_rings * (_ANGLE_BINS + 1)
        self.mixing = nn.Parameter(0.1 * torch.randn(view.channels, mixed, n_pair_indices))

        # From the scalars, `context` computes four groups of coefficients. `choices` says what each is for.
        n_radial_terms = n_rings + 2
        n_score_inputs = view.channels + mixed + 2
        n_vectors = view.vector_count + _SLOPE_RINGS * view.channels
        self._sizes = [n_score_inputs * n_radial_terms, mixed * n_radial_terms, n_radial_terms, 2 * n_vectors]
        self.context = nn.Sequential(
            nn.Linear(view.scalar_count, width),
            nn.ReLU(),
            nn.Linear(width, sum(self._sizes)),
        )

        self._last_move = _vector_names(features).index("last_move_x")  # its index among the vectors
        self._max_step = len(features.element) + features.overall.index("max_step")  # its column in the view
        self._mixer: tuple[int, Tensor] | None = None  # a version of `mixing`, and the matrix that it gave

        with torch.no_grad():  # start with nearly equal scores
            for parameter in self.context[-1].parameters():
                parameter.mul_(0.02)

    def forward(self, observations: Tensor) -> Tensor:
        return self.likeliest(self.choices(observations))

    def choices(self, observations: Tensor) -> Choices:
        """Return the move towards each place, and how likely the element is to choose it."""
        inputs = self.view(observations)
        score_terms, bias_terms, length_terms, shift_gains = self.context(inputs.scalars).split(self._sizes, dim=1)
        log_weights = self._log_weights(inputs, score_terms, bias_terms)
        lengths = self._move_lengths(observations[:, self._max_step, None], length_terms)
        shifts = self._shifts(inputs, shift_gains)
        return Choices(log_weights, lengths, self.get_buffer("_directions"), shifts)

    def likeliest(self, choices: Choices) -> Tensor:
        """Return the mean move within the likeliest neighbourhood of places. A mean over all would steer between peaks.

        Training sharpens the weights. A `tempering` under one softens them again, to find a peak between two places.
        """
        are_near = self.get_buffer("_near")
        weights = choices.log_weights.exp()
        neighbourhood_weights = weights @ are_near
        best_place = (weights * neighbourhood_weights).argmax(1)
        weights = weights**self.tempering * are_near[best_place]
        return choices.mean(weights / weights.sum(1, keepdim=True))

    def _log_weights(self, inputs: _Inputs, score_terms: Tensor, bias_terms: Tensor) -> Tensor:
        """Return the (batch, places) log-probabilities of the places."""
        radial_basis = self.get_buffer("_members")
        n_radial_terms = len(radial_basis)
        score_weights = score_terms.unflatten(1, (-1, n_radial_terms)) @ radial_basis
        biases = bias_terms.unflatten(1, (-1, n_radial_terms)) @ radial_basis

        mixed_maps = (inputs.maps.flatten(1) @ self._mixing_matrix()).view_as(biases)
        hidden_maps = torch.relu(mixed_maps * 0.5 + biases)
        last_move = inputs.vectors[:, self._last_move]
        along_last_move = (last_move @ self.get_buffer("_directions").T)[:, None]
        constant = torch.full_like(along_last_move, 0.3)
        score_inputs = torch.cat([inputs.maps, hidden_maps, 0.3 * along_last_move, constant], dim=1)

        scores = _SHARPNESS * (score_weights * score_inputs).sum(1)
        relative_scores = scores - scores.detach().amax(1, keepdim=True)
        return torch.log_softmax(relative_scores.clamp(min=_LOWEST_SCORE), dim=1)

    def _mixing_matrix(self) -> Tensor:
        """Return the (channels · places, mixed · places) matrix from the maps to the hidden maps.

        Without gradients, it is rebuilt only when the weights have changed.
        """
        needs_gradient = torch.is_grad_enabled()
        if not needs_gradient and self._mixer is not None:
            cached_version, cached_matrix = self._mixer
            if cached_version == self.mixing._version:
                return cached_matrix

        pair_indices = self.get_buffer("_pairs")
        by_pair = self.mixing.index_select(2, pair_indices.ravel())
        by_place = by_pair.unflatten(2, pair_indices.shape)  # (channels, mixed, places, places)
        matrix = by_place.transpose(1, 2).flatten(2).flatten(0, 1)
        self._mixer = None if needs_gradient else (self.mixing._version, matrix)
        return matrix

    def _move_lengths(self, max_step: Tensor, length_terms: Tensor) -> Tensor:
        """Return the (batch, places) length of the move towards each place, in units of the (batch, 1) `max_step`."""
        longer_axis = self.get_buffer("_directions").abs().amax(1)
        longest = 1 / (longer_axis + 1e-9)  # the step's limit holds for each axis
        distances = self.get_buffer("_radii") / max_step
        learned_factors = 1 + 0.3 * length_terms @ self.get_buffer("_members")
        return torch.minimum(distances, longest) * learned_factors

    def _shifts(self, inputs: _Inputs, gains: Tensor) -> Tensor:
        """Return the (batch, 2, 2) shifts of the moves, as weighted sums of the vectors and of the maps' slopes."""
        batch = len(inputs.maps)
        slopes = (inputs.maps @ self.get_buffer("_slopes")).view(batch, -1, 2)
        vectors = torch.cat([inputs.vectors, slopes], dim=1)
        return 0.3 * gains.unflatten(1, (2, -1)) @ vectors


class PlaceValue(nn.Module):
    """Maps (batch, view) to a (batch, 1) value, from the scalars and the best free place on each ring."""

    def __init__(self, env: str, width: int = 64) -> None:
        super().__init__()
        features = task_spec_named(env).features
        self.view = _View(features)
        self._counts = [count for _, count in features.rings]  # the places on each ring
        n_inputs = self.view.scalar_count + 2 * len(self._counts)
        self.layers = nn.Sequential(
            nn.Linear(n_inputs, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, 1),
        )

    def forward(self, observations: Tensor) -> Tensor:
        inputs = self.view(observations)
        blocked = inputs.maps[:, 0]  # from 0 for a free place to -1
        marginal_rates = inputs.maps[:, 2]  # or their estimates
        last_map = inputs.maps[:, -1]  # their change or their uncertainty, where one is observed

        free_rates = marginal_rates + blocked
        candidates = torch.stack([free_rates, free_rates + last_map], dim=1)
        best_by_ring = [ring.amax(2) for ring in candidates.split(self._counts, dim=2)]
        return self.layers(torch.cat([inputs.scalars, *best_by_ring], dim=1))
