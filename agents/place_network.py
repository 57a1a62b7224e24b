"""Networks for one element's view of the places around it. Both treat all directions alike, which saves samples."""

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


class _View(nn.Module):
    """Splits observations into maps (batch, channels, places), vectors (batch, count, 2) and invariant scalars."""

    def __init__(self, features: Features) -> None:
        super().__init__()
        names = [*features.element, *features.summary]  # a path list would tell directions apart
        firsts = [i for i, name in enumerate(features.scalars) if name == "x" or name.endswith("_x")]
        plain = [i for i in range(len(features.scalars)) if i not in firsts and i - 1 not in firsts]
        own = [names.index(f"{name}_0") for name in features.maps]
        self.features, self.vector_count = features, len(firsts)
        self._vectors = [i + axis for i in firsts for axis in range(2)]
        self._scalars = [*plain, *own, *range(len(features.element), len(names))]
        self.scalar_count, self.channels = len(self._scalars) + len(firsts), len(features.maps) + 1

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        features = self.features
        maps = observations[:, len(features.scalars) : len(features.element)].unflatten(1, (len(features.maps), -1))
        maps = torch.cat([(10 * maps[:, :1]).clamp(-1, 0), maps], 1)  # clearance comes first; its lack matters apart
        vectors = observations[:, self._vectors].unflatten(1, (-1, 2))
        return maps, vectors, torch.cat([observations[:, self._scalars], vectors.square().sum(2).sqrt()], 1)


def _rings(features: Features) -> np.ndarray:
    return np.repeat(np.arange(len(features.rings)), [count for _, count in features.rings])


class Choices(NamedTuple):
    """A move towards each place, `lengths[:, r] * directions[r]` plus a shift, and the log-probability of taking it."""

    log_weights: Tensor  # (batch, places)
    lengths: Tensor  # (batch, places)
    directions: Tensor  # (places, 2)
    shifts: Tensor  # (batch, 2, 2): for the element's own place, and for the others

    def mean(self, weights: Tensor) -> Tensor:
        own = weights[:, :1]
        return (weights * self.lengths) @ self.directions + own * self.shifts[:, 0] + (1 - own) * self.shifts[:, 1]

    def squared_distances(self, actions: Tensor) -> Tensor:
        offsets = actions[:, None] - self.shifts
        squares, lengths = offsets.square().sum(2), self.lengths[:, 1:]
        others = squares[:, 1:] + lengths * (lengths - 2 * offsets[:, 1] @ self.directions[1:].T)
        return torch.cat([squares[:, :1], others], 1)


class PlaceNetwork(nn.Module):
    """(batch, view) to (batch, 2): score the places and head for the best, corrected by observed vectors and slopes.

    A place's score is linear in its maps, with weights for its ring that depend on the scalars, plus a hidden layer
    that mixes all places by weights that depend only on their rings and the angle between them.
    """

    def __init__(self, env: str, width: int = 48, mixed: int = 3, tempering: float = 1.0) -> None:
        super().__init__()
        self.spec = {"kind": "places", "env": env, "width": width, "mixed": mixed, "tempering": tempering}
        self.tempering = tempering
        features = task_spec_named(env).features
        self.view = view = _View(features)
        rings, count = _rings(features), len(features.rings)
        places = features.places[:, 0] + 1j * features.places[:, 1]
        bins = np.rint(np.abs(np.angle(places[:, None] * places.conj())) * _ANGLE_BINS / np.pi).astype(int)
        pairs = (rings[:, None] * count + rings) * (_ANGLE_BINS + 1) + bins
        # What is learned for near rings must carry over to far ones, which are seldom tried until they look good.
        shared = [np.full(len(places), 1.5), 0.5 * np.abs(places)]
        directions = features.places / (np.abs(places)[:, None] + 1e-9)
        alike = (bins <= _ANGLE_BINS // 4) & (rings > 0) & (rings[:, None] > 0) | (rings + rings[:, None] <= 1)
        inner = rings == np.arange(1, _SLOPE_RINGS + 1)[:, None]
        # Geometry, not weights: kept out of the file, and on the CPU even while weights load on the meta device.
        geometry = {
            "_pairs": pairs,
            "_members": np.vstack([shared, _OWN_SHARE * (rings == np.arange(count)[:, None])]),
            "_radii": np.abs(places),
            "_directions": directions,
            "_slopes": np.hstack([4 * directions * ring[:, None] / ring.sum() for ring in inner]),
            "_near": alike & (np.abs(places[:, None] - places) < _NEAR),
        }
        for name, array in geometry.items():
            tensor = torch.from_numpy(array.astype(np.int64 if name == "_pairs" else np.float32))
            self.register_buffer(name, tensor, persistent=False)
        self.mixing = nn.Parameter(0.1 * torch.randn(view.channels, mixed, count * count * (_ANGLE_BINS + 1)))
        terms = count + 2
        self._sizes = [
            (view.channels + mixed + 2) * terms,
            mixed * terms,
            terms,
            2 * (view.vector_count + _SLOPE_RINGS * view.channels),
        ]
        self.context = nn.Sequential(nn.Linear(view.scalar_count, width), nn.ReLU(), nn.Linear(width, sum(self._sizes)))
        self._last_move = [name for name in features.scalars if name == "x" or name.endswith("_x")].index("last_move_x")
        self._max_step = len(features.element) + features.overall.index("max_step")
        self._mixer: tuple[int, Tensor] | None = None
        with torch.no_grad():
            for parameter in self.context[-1].parameters():
                parameter.mul_(0.02)

    def _mixing_matrix(self) -> Tensor:
        """Without gradients, it is rebuilt only when the weights have changed."""
        if not torch.is_grad_enabled() and self._mixer is not None and self._mixer[0] == self.mixing._version:
            return self._mixer[1]
        matrix = self.mixing.index_select(2, self._pairs.ravel()).unflatten(2, self._pairs.shape)  # type: ignore[operator]
        matrix = matrix.transpose(1, 2).flatten(2).flatten(0, 1)
        self._mixer = None if torch.is_grad_enabled() else (self.mixing._version, matrix)
        return matrix

    def choices(self, observations: Tensor) -> Choices:
        maps, vectors, scalars = self.view(observations)
        members, radii, directions = map(self.get_buffer, ("_members", "_radii", "_directions"))
        weights, biases, speeds, gates = self.context(scalars).split(self._sizes, 1)
        weights, biases = (part.unflatten(1, (-1, len(members))) @ members for part in (weights, biases))
        hidden = torch.relu((maps.flatten(1) @ self._mixing_matrix()).view_as(biases) * 0.5 + biases)
        ahead = (vectors[:, self._last_move] @ directions.T)[:, None]
        evidence = torch.cat([maps, hidden, 0.3 * ahead, torch.full_like(ahead, 0.3)], 1)
        scores = _SHARPNESS * (weights * evidence).sum(1)
        # The floor keeps denormal numbers, which are many times slower, out of the gradients.
        log_weights = torch.log_softmax((scores - scores.detach().amax(1, keepdim=True)).clamp(min=-25), 1)
        longest = 1 / (directions.abs().amax(1) + 1e-9)  # the step's limit holds for each axis
        lengths = torch.minimum(radii / observations[:, self._max_step, None], longest) * (1 + 0.3 * speeds @ members)
        vectors = torch.cat([vectors, (maps @ self.get_buffer("_slopes")).view(len(maps), -1, 2)], 1)
        return Choices(log_weights, lengths, directions, 0.3 * gates.unflatten(1, (2, -1)) @ vectors)

    def forward(self, observations: Tensor) -> Tensor:
        return self.likeliest(self.choices(observations))

    def likeliest(self, choices: Choices) -> Tensor:
        """The mean move within the likeliest neighbourhood of places. A mean over all would steer between peaks.

        Training sharpens the weights. A `tempering` under one softens them again, to find a peak between two places.
        """
        weights, near = choices.log_weights.exp(), self.get_buffer("_near")
        weights = weights**self.tempering * near[(weights * (weights @ near)).argmax(1)]
        return choices.mean(weights / weights.sum(1, keepdim=True))


class PlaceValue(nn.Module):
    """(batch, view) to (batch, 1), from the scalars and the best free place on each ring."""

    def __init__(self, env: str, width: int = 64) -> None:
        super().__init__()
        features = task_spec_named(env).features
        self.view = view = _View(features)
        self._counts = [count for _, count in features.rings]
        inputs = view.scalar_count + 2 * len(self._counts)
        self.layers = nn.Sequential(
            nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1)
        )

    def forward(self, observations: Tensor) -> Tensor:
        maps, _, scalars = self.view(observations)
        free = maps[:, 2] + maps[:, 0]
        best = [ring.amax(2) for ring in torch.stack([free, free + maps[:, -1]], 1).split(self._counts, 2)]
        return self.layers(torch.cat([scalars, *best], 1))
