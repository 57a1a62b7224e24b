"""Networks that treat all elements alike, so one set of weights serves any number of them."""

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
    """One round of message passing: each element hears its neighbours, with their direction, and the mean."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.message = nn.Linear(width, _MESSAGE_WIDTH)
        self.update = nn.Linear(width + 3 * _MESSAGE_WIDTH, width)
        self.context = nn.Linear(width, width, bias=False)

    def forward(self, hidden: Tensor, couplings: Tensor) -> Tensor:
        heard = (couplings @ self.message(hidden)).reshape(*hidden.shape[:2], -1)
        update = self.update(torch.cat([hidden, heard], -1)) + self.context(hidden.mean(1, keepdim=True))
        return hidden + torch.relu(update)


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
        if not task_spec_named(env).tracked:
            raise InputError(f"an element-shared policy does not fit {env}, whose action is not one move per element")
        check_sliding(slides, task_spec_named(env))
        self.spec = {"kind": "shared", "outputs": outputs, "width": width, "rounds": rounds, "slides": slides}
        self.spec |= {} if env == ENV_ID else {"env": env}
        self.slides, self.features = slides, task_spec_named(env).features
        self.element = nn.Linear(len(self.features.element) + 2 * takes_action, width)
        self.overall = nn.Linear(len(self.features.overall), width, bias=False)
        self.exchanges = nn.ModuleList(_Exchange(width) for _ in range(rounds))
        self.hidden = nn.Linear(width, width)
        self.head = nn.Linear(width, outputs)
        with torch.no_grad():  # start by standing still
            self.head.weight.mul_(0.05)
            self.head.bias.zero_()

    def forward(self, observations: Tensor, actions: Tensor | None = None) -> Tensor:
        elements, overall = self.features.split(observations)
        inputs = elements if actions is None else torch.cat([elements, actions.reshape(len(actions), -1, 2)], -1)
        hidden = torch.relu(self.element(inputs) + self.overall(overall)[:, None])
        if self.exchanges:
            couplings = self._couplings(elements, overall)
            for exchange in self.exchanges:
                hidden = exchange(hidden, couplings)
        output = self.head(torch.relu(self.hidden(hidden)))
        return (slide(output.tanh(), self.features, elements, overall) if self.slides else output).flatten(1)

    def _couplings(self, elements: Tensor, overall: Tensor) -> Tensor:
        """(batch, 3 N_S, N_S): each neighbour's weight, and that weight times its offset in x and in y."""
        batch, count, _ = elements.shape
        if not self.features.shows_obstacles:  # nobody is known to be near, so only the mean is heard
            return elements.new_zeros(batch, 3 * count, count)
        positions = elements[..., :2] * (10 ** self.features.overall_value(overall, "log_width") / 2)
        x, y = (positions / _REACH).unbind(-1)
        dx, dy = x[:, None] - x[:, :, None], y[:, None] - y[:, :, None]
        weights = torch.exp(-(dx * dx + dy * dy).clamp(max=30.0)) * (1 - torch.eye(count, device=x.device))
        return torch.stack([weights, 2 * weights * dx, 2 * weights * dy], 2).flatten(1, 2)


Network = ElementNetwork | StockNetwork | PlaceNetwork | UnrolledNetwork | SteeringNetwork
_KINDS: dict[str, Any] = {
    "shared": ElementNetwork,
    "mlp": StockNetwork,
    "places": PlaceNetwork,
    "unrolled": UnrolledNetwork,
    "steering": SteeringNetwork,
}


def build_network(spec: dict[str, Any]) -> Network:
    return _KINDS[spec["kind"]](**{name: value for name, value in spec.items() if name != "kind"})
