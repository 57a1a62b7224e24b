"""Networks for one element's view of the places around it. Both treat all directions alike, which saves samples."""

import numpy as np
import torch
from torch import Tensor, nn

from mestars_env.env.features import Features
from mestars_env.env.kinds import kind_named

_ANGLE_BINS = 8  # over the half turn between two places
_SHARPNESS = 16.0  # Adam changes a weight by about its learning rate per step; scores need a larger range than that


_PRIOR = {"overlap": 3.0, "worth": 2.0, "change": 1.5, "estimate": 3.0, "doubt": 0.3, "distance": 1.5}


class _View(nn.Module):
    """Splits observations into maps (batch, channels, places), vectors (batch, count, 2) and invariant scalars."""

    def __init__(self, features: Features) -> None:
        super().__init__()
        names = [*features.element, *features.overall]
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
        maps = torch.cat([2 * maps[:, :1].clamp(max=0), maps], 1)  # clearance comes first; its lack matters apart
        vectors = observations[:, self._vectors].unflatten(1, (-1, 2))
        return maps, vectors, torch.cat([observations[:, self._scalars], vectors.square().sum(2).sqrt()], 1)


def _rings(features: Features) -> np.ndarray:
    return np.repeat(np.arange(len(features.rings)), [count for _, count in features.rings])


class PlaceNetwork(nn.Module):
    """(batch, view) to (batch, 2): attention over the places, plus a gated sum of the observed vectors.

    A place's score is linear in its maps, with weights for its ring that depend on the scalars, plus a hidden layer
    that mixes all places by weights that depend only on their rings and the angle between them.
    """

    def __init__(self, env: str, width: int = 48, mixed: int = 3, prior: bool = True) -> None:
        super().__init__()
        self.spec = {"kind": "places", "env": env, "width": width, "mixed": mixed}
        self.view = view = _View(features := kind_named(env).features)
        rings, count = _rings(features), len(features.rings)
        places = features.places[:, 0] + 1j * features.places[:, 1]
        bins = np.rint(np.abs(np.angle(places[:, None] * places.conj())) * _ANGLE_BINS / np.pi).astype(int)
        pairs = (rings[:, None] * count + rings) * (_ANGLE_BINS + 1) + bins
        # Geometry, not weights: kept out of the file, and on the CPU even while weights load on the meta device.
        geometry = {"_pairs": pairs, "_members": rings == np.arange(count)[:, None], "_places": features.places}
        for name, array in geometry.items():
            tensor = torch.from_numpy(array.astype(np.int64 if name == "_pairs" else np.float32))
            self.register_buffer(name, tensor, persistent=False)
        self.mixing = nn.Parameter(0.1 * torch.randn(view.channels, mixed, count * count * (_ANGLE_BINS + 1)))
        self._sizes = [(view.channels + mixed + 2) * count, mixed * count, count, view.vector_count]
        self.context = nn.Sequential(nn.Linear(view.scalar_count, width), nn.ReLU(), nn.Linear(width, sum(self._sizes)))
        self._last_move = [name for name in features.scalars if name == "x" or name.endswith("_x")].index("last_move_x")
        self._mixer: tuple[int, Tensor] | None = None
        with torch.no_grad():
            for parameter in self.context[-1].parameters():
                parameter.mul_(0.02)
            if prior:
                weights = self.context[-1].bias[: self._sizes[0]].view(-1, count)  # type: ignore[index]
                for channel, name in enumerate(["overlap", *features.maps]):
                    weights[channel] += _PRIOR.get(name, 0.0)
                weights[-1] -= _PRIOR["distance"] * torch.tensor([radius for radius, _ in features.rings])

    def _mixing_matrix(self) -> Tensor:
        """Without gradients, it is rebuilt only when the weights have changed."""
        if not torch.is_grad_enabled() and self._mixer is not None and self._mixer[0] == self.mixing._version:
            return self._mixer[1]
        matrix = self.mixing.index_select(2, self._pairs.ravel()).unflatten(2, self._pairs.shape)  # type: ignore[operator]
        matrix = matrix.transpose(1, 2).flatten(2).flatten(0, 1)
        self._mixer = None if torch.is_grad_enabled() else (self.mixing._version, matrix)
        return matrix

    def forward(self, observations: Tensor) -> Tensor:
        maps, vectors, scalars = self.view(observations)
        members, places = self.get_buffer("_members"), self.get_buffer("_places")
        weights, biases, speeds, gates = self.context(scalars).split(self._sizes, 1)
        weights, biases = (part.unflatten(1, (-1, len(members))) @ members for part in (weights, biases))
        hidden = torch.relu((maps.flatten(1) @ self._mixing_matrix()).view_as(biases) * 0.5 + biases)
        directions = places / (places.norm(dim=1, keepdim=True) + 1e-9)
        ahead = (vectors[:, self._last_move] @ directions.T)[:, None]
        evidence = torch.cat([maps, hidden, 0.3 * ahead, torch.full_like(ahead, 0.3)], 1)
        scores = _SHARPNESS * (weights * evidence).sum(1)
        # The floor keeps denormal numbers, which are many times slower, out of the gradients.
        attention = torch.softmax((scores - scores.detach().amax(1, keepdim=True)).clamp(min=-25), 1)
        lengths = (4 * places.norm(dim=1) + 0.15).clamp(max=1.2) * (1 + speeds @ members)
        return (attention * lengths) @ directions + (gates[..., None] * vectors).sum(1)


class PlaceValue(nn.Module):
    """(batch, view) to (batch, 1), from the scalars and the best free place on each ring."""

    def __init__(self, env: str, width: int = 64) -> None:
        super().__init__()
        self.view = view = _View(features := kind_named(env).features)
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
