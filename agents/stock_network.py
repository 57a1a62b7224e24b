"""The actor of a stock Stable-Baselines3 policy, as a network of its own."""

import itertools

from torch import nn

_ACTIVATIONS = {"Tanh": nn.Tanh, "ReLU": nn.ReLU}


class StockNetwork(nn.Sequential):
    """The actor of an SB3 `MlpPolicy`, which fits one number of elements. `sizes` go from input to output."""

    def __init__(self, sizes: list[int], activation: str) -> None:
        activation_class = _ACTIVATIONS[activation]
        layers: list[nn.Module] = []
        for n_inputs, n_outputs in itertools.pairwise(sizes):
            layers.append(nn.Linear(n_inputs, n_outputs))
            layers.append(activation_class())
        super().__init__(*layers[:-1])  # the output has no activation
        self.sizes = sizes
        self.spec = {"kind": "mlp", "sizes": sizes, "activation": activation}
