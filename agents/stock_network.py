"""The actor of a stock Stable-Baselines3 policy, as a network of its own."""

import itertools

from torch import nn


class StockNetwork(nn.Sequential):
    """The actor of an SB3 `MlpPolicy`, which fits one number of elements."""

    def __init__(self, sizes: list[int], activation: str) -> None:
        make_activation = {"Tanh": nn.Tanh, "ReLU": nn.ReLU}[activation]
        layers = [part for pair in itertools.pairwise(sizes) for part in (nn.Linear(*pair), make_activation())]
        super().__init__(*layers[:-1])
        self.sizes, self.spec = sizes, {"kind": "mlp", "sizes": sizes, "activation": activation}
