"""Maximise bit/s/Hz for each watt that is drawn. Usage: python scripts/energy_efficiency.py"""

from typing import Any

import mestars_bench
from mestars_env import Problem


class Efficiency(Problem):
    name, unit = "energy efficiency", "bit/s/Hz/W"
    circuit_w = 1.0  # drawn whatever is sent

    def objective(self, x: Any) -> Any:
        return x.user_rates.sum(-1) / (x.power + self.circuit_w)


if __name__ == "__main__":
    print(mestars_bench.compare(["autodiff", "autodiff-fixed", "joint"], channels=4, problem=Efficiency()))
