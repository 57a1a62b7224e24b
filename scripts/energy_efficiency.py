"""Maximise bit/s/Hz for each watt that is drawn. Usage: python scripts/energy_efficiency.py [CHANNELS]"""

import sys
from typing import Any

import mestars_bench
from mestars_env import Problem


class Efficiency(Problem):
    name = "energy efficiency"
    unit = "bit/s/Hz/W"
    circuit_w = 1.0  # drawn whatever is sent

    def objective(self, x: Any) -> Any:
        sum_rate = x.user_rates.sum(-1)
        drawn_w = x.power + self.circuit_w
        return sum_rate / drawn_w


if __name__ == "__main__":
    channels = int(sys.argv[-1]) if len(sys.argv) > 1 else 4
    methods = ["autodiff", "autodiff-fixed", "joint"]
    print(mestars_bench.compare(methods, channels=channels, problem=Efficiency()))
