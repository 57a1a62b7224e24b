"""An estimator of the user's: a function from the `Pilots` to an `Instance`."""

import copy
import dataclasses
import functools
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mestars_env.errors import InputError
from mestars_env.estimation.least_squares import with_scenario
from mestars_env.estimation.pilots import Pilots
from mestars_env.host.code_digest import code_digest
from mestars_env.instance import Instance
from mestars_env.problem.pickling import pickled
from mestars_env.scenario import differences

EstimatorFunction = Callable[[Pilots], Instance]


@dataclass(frozen=True)
class OwnEstimator:
    """A user's estimator. Its name and the digest of its code are stored, so a run opens without the `function`."""

    name: str
    code: str
    function: EstimatorFunction | None = field(default=None, compare=False, repr=False)
    knows_only_start_layout: bool = field(default=False, compare=False)  # found by trying it on the task's channel

    @classmethod
    def of(cls, function: EstimatorFunction) -> "OwnEstimator":
        name = getattr(function, "__name__", type(function).__name__)
        return cls(name, code_digest(function, f"the estimator {name}"), function)

    def __str__(self) -> str:
        return self.name

    def to_dict(self) -> dict[str, str]:
        return {"name": self.name, "code": self.code}

    def __call__(self, pilots: Pilots) -> Instance:
        """Return the function's channel, with the true scenario and start layout."""
        if self.function is None:
            raise InputError(f"the code of the estimator {self.name} is not stored. Give it again, with estimator=")
        estimate = self.function(copy.deepcopy(pilots))  # it may write into the arrays
        if not isinstance(estimate, Instance):
            raise InputError(f"the estimator {self.name} must return an Instance, got {type(estimate).__name__}")
        if estimate.matrices is not None:
            estimate = with_scenario(estimate, pilots.scenario)
        else:
            changed = differences(pilots.scenario, estimate.scenario)
            if changed:
                raise InputError(f"the estimator {self.name} changes the scenario's {changed[0]}. Use pilots.scenario")
        return dataclasses.replace(estimate, start_positions=pilots.start_positions)

    @functools.cached_property
    def travels(self) -> bool:
        """Whether it can be sent to another process."""
        with suppress(Exception):  # pickling runs the user's code
            return bool(pickle.dumps(self))
        return False

    def __deepcopy__(self, _: object) -> "OwnEstimator":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the very code that runs here, since its files may be missing in another process, or have changed."""
        return _unpickle, (self.name, self.code, pickled(self.function))


def _unpickle(name: str, code: str, function: bytes) -> OwnEstimator:
    return OwnEstimator(name, code, pickle.loads(function))
