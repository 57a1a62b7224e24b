"""Maximise bit/s/Hz for each watt that is drawn. Usage: python scripts/energy_efficiency.py [CHANNELS]"""

import sys
from typing import Any

import mestars_bench
from mestars_env import Problem


class Efficiency(Problem):
    name, unit = "energy efficiency", "bit/s/Hz/W"
    circuit_w = 1.0  # drawn whatever is sent

    def objective(self, x: Any) -> Any:
        return x.user_rates.sum(-1) / (x.power + self.circuit_w)


if __name__ == "__main__":
    channels = int(sys.argv[-1]) if sys.argv[1:] else 4
    print(mestars_bench.compare(["autodiff", "autodiff-fixed", "joint"], channels=channels, problem=Efficiency()))
