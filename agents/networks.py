"""Networks that treat all elements alike, so one set of weights serves any number of them.

A network's `spec` holds its kind and its arguments, from which `build_network` builds it again. The names of the
modules' attributes are stored in saved agents and in pickles.
"""

from typing import Any

import torch
from torch import Tensor, nn

from agents.place_network import PlaceNetwork
from agents.steering import SteeringNetwork
from agents.stock_network import StockNetwork
from agents.unrolled.network import UnrolledNetwork
from mestars_env import ENV_ID, InputError
from mestars_env.env.play.sliding import check_sliding, slide
from mestars_env.tasks.specs import task_spec_named

_MESSAGE_WIDTH = 8
_REACH = 0.7  # wavelengths over which a neighbour's message fades


class _Exchange(nn.Module):
    """One round of message passing: each element gets its neighbours' messages, by direction, and the mean of all."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.message = nn.Linear(width, _MESSAGE_WIDTH)
        self.update = nn.Linear(width + 3 * _MESSAGE_WIDTH, width)
        self.context = nn.Linear(width, width, bias=False)

    def forward(self, hidden: Tensor, couplings: Tensor) -> Tensor:
        """Return the next (batch, N_S, width) `hidden`. The `couplings` are those of `ElementNetwork._couplings`."""
        batch, n_elements, _ = hidden.shape
        messages = self.message(hidden)
        received = (couplings @ messages).reshape(batch, n_elements, -1)
        local_update = self.update(torch.cat([hidden, received], dim=-1))
        global_update = self.context(hidden.mean(1, keepdim=True))
        return hidden + torch.relu(local_update + global_update)


class ElementNetwork(nn.Module):
    """Maps flat observations (batch, size) to (batch, N_S * outputs), permutation-equivariantly.

    With `takes_action`, it reads each element's (dx, dy) as well, as a critic must. With `slides`, the outputs are
    moves, and those that would be blocked slide instead.
    """

    def __init__(
        self,
        outputs: int,
        width: int = 64,
        rounds: int = 1,
        slides: bool = False,
        takes_action: bool = False,
        env: str = ENV_ID,
    ) -> None:
        super().__init__()
        task_spec = task_spec_named(env)
        if not task_spec.tracked:
            raise InputError(f"an element-shared policy does not fit {env}, whose action is not one move per element")
        check_sliding(slides, task_spec)

        self.spec = {"kind": "shared", "outputs": outputs, "width": width, "rounds": rounds, "slides": slides}
        if env != ENV_ID:
            self.spec["env"] = env
        self.slides = slides
        self.features = task_spec.features

        action_inputs = 2 if takes_action else 0
        self.element = nn.Linear(len(self.features.element) + action_inputs, width)
        self.overall = nn.Linear(len(self.features.overall), width, bias=False)
        self.exchanges = nn.ModuleList(_Exchange(width) for _ in range(rounds))
        self.hidden = nn.Linear(width, width)
        self.head = nn.Linear(width, outputs)
        with torch.no_grad():  # start by standing still
            self.head.weight.mul_(0.05)
            self.head.bias.zero_()

    def forward(self, observations: Tensor, actions: Tensor | None = None) -> Tensor:
        elements, overall = self.features.split(observations)
        inputs = elements
        if actions is not None:
            moves = actions.reshape(len(actions), -1, 2)
            inputs = torch.cat([elements, moves], dim=-1)
        hidden = torch.relu(self.element(inputs) + self.overall(overall)[:, None])

        if self.exchanges:
            couplings = self._couplings(elements, overall)
            for exchange in self.exchanges:
                hidden = exchange(hidden, couplings)

        hidden = torch.relu(self.hidden(hidden))
        output = self.head(hidden)
        if self.slides:
            output = slide(output.tanh(), self.features, elements, overall)
        return output.flatten(1)

    def _couplings(self, elements: Tensor, overall: Tensor) -> Tensor:
        """Return (batch, 3 N_S, N_S): each neighbour's weight, and that weight times its offset in x and in y."""
        batch, n_elements, _ = elements.shape
        if not self.features.shows_obstacles:  # no element is known to be near, so only the mean is passed on
            return elements.new_zeros(batch, 3 * n_elements, n_elements)

        half_width = 10 ** self.features.overall_value(overall, "log_width") / 2
        positions = elements[..., :2] * half_width  # in wavelengths
        x, y = (positions / _REACH).unbind(-1)
        dx = x[:, None] - x[:, :, None]
        dy = y[:, None] - y[:, :, None]
        squared_distances = (dx * dx + dy * dy).clamp(max=30.0)
        is_other_element = 1 - torch.eye(n_elements, device=x.device)
        weights = torch.exp(-squared_distances) * is_other_element
        couplings = torch.stack([weights, 2 * weights * dx, 2 * weights * dy], dim=2)
        return couplings.flatten(1, 2)


Network = ElementNetwork | StockNetwork | PlaceNetwork | UnrolledNetwork | SteeringNetwork
_NETWORK_CLASSES: dict[str, Any] = {
    "shared": ElementNetwork,
    "mlp": StockNetwork,
    "places": PlaceNetwork,
    "unrolled": UnrolledNetwork,
    "steering": SteeringNetwork,
}


def build_network(spec: dict[str, Any]) -> Network:
    """Return a network with new weights, from the `spec` of another."""
    network_class = _NETWORK_CLASSES[spec["kind"]]
    arguments = {name: value for name, value in spec.items() if name != "kind"}
    return network_class(**arguments)
