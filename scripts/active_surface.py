"""Each element amplifies by 1 to 30, and adds 1e-10 W of noise at its input. All together give out 1 mW at most."""

from typing import Any

from gymnasium.spaces import Box

from mestars_env import Problem, Scenario


class ActiveSurface(Problem):
    def variables(self, scenario: Scenario) -> dict[str, Box]:
        return {"gain": Box(1, 30, (scenario.n_elements,))}

    def hops(self, x: Any) -> Any:
        inbound, outbound, direct = super().hops(x)
        return inbound, outbound * x.extra["gain"].unsqueeze(-2), direct

    def noise(self, x: Any) -> Any:
        return super().noise(x) + 1e-10 * (x.hops[1] * x.coefficients).abs().square().sum(-1)

    def constraints(self, x: Any) -> Any:
        arriving = (x.hops[0] @ x.precoders.mT).abs().square().sum(-1) + 1e-10
        return {"output": 1e-3 - (x.extra["gain"] ** 2 * arriving).sum(-1)}
