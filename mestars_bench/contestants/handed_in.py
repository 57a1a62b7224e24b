"""A design that another program made, as a contestant."""

import math
from dataclasses import dataclass
from typing import Any

from baselines.protocol import Cost
from mestars_bench.contestants.contestant import Contestant
from mestars_env import InputError, Instance, Result, Scenario, evaluate
from mestars_env.design import AnyDesign


@dataclass(frozen=True, kw_only=True)
class HandedIn(Contestant):
    """The design for one channel. A file of designs becomes one such contestant for each channel, under one label."""

    digest: str  # of the file and the options that it was read with
    design: AnyDesign | None
    seconds: float | None

    def solver_identity(self) -> dict[str, Any]:
        return {"kind": "file", "digest": self.digest}

    def cost(self, scenario: Scenario) -> Cost:
        return Cost(0.0)

    def solve(self, instance: Instance) -> Result:
        if self.design is None:
            raise InputError("the file holds no design for this channel")
        evaluation = evaluate(instance, self.design, self.rules.problem)
        seconds = self.seconds or math.nan
        return Result(self.design, evaluation, [], seconds)
