"""Each element amplifies by 1 to 30, and adds 1e-10 W of noise at its input. All together give out 1 mW at most."""

from typing import Any

from gymnasium.spaces import Box

from mestars_env import Problem, Scenario

AMPLIFIER_NOISE_W = 1e-10
MAX_OUTPUT_W = 1e-3


class ActiveSurface(Problem):
    def variables(self, scenario: Scenario) -> dict[str, Box]:
        return {"gain": Box(1, 30, (scenario.n_elements,))}

    def hops(self, x: Any) -> Any:
        inbound, outbound, direct = super().hops(x)
        return inbound, outbound * x.extra["gain"].unsqueeze(-2), direct

    def noise(self, x: Any) -> Any:
        _, outbound, _ = x.hops
        gain_to_users = (outbound * x.coefficients).abs().square().sum(-1)
        return super().noise(x) + AMPLIFIER_NOISE_W * gain_to_users

    def constraints(self, x: Any) -> Any:
        inbound, _, _ = x.hops
        input_w = (inbound @ x.precoders.mT).abs().square().sum(-1) + AMPLIFIER_NOISE_W  # at each element
        output_w = (x.extra["gain"] ** 2 * input_w).sum(-1)
        return {"output": MAX_OUTPUT_W - output_w}
