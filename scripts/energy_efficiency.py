"""Bit/s/Hz for each watt that is drawn: mestars benchmark --problem scripts/energy_efficiency.py:Efficiency"""

from typing import Any

from torch import Tensor

from mestars_env import Problem


class Efficiency(Problem):
    name, unit = "energy efficiency", "bit/s/Hz/W"
    circuit_w = 1.0  # drawn whatever is sent

    def objective(self, x: Any) -> Tensor:
        return x.user_rates.sum(-1) / (x.power + self.circuit_w)
