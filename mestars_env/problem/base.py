"""`Problem`, which users subclass to state an optimisation problem of their own."""

from types import MappingProxyType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

    from mestars_env.problem.designs import Designs


class Problem:
    """Your own objective, channel, noise, constraints or variables. Subclass it, and override what differs, in torch.

    Give it as `problem=` to `evaluate`, `simulate`, `baselines.solve`, `compare`, `sweep` or `gym.make`. The scenario's
    limits and rate floors always hold.

    Each method gets `x`, which describes designs for one instance, as tensors in double precision. They may have any
    leading axes, written `...` below, so index and sum from the end.

    - `x.instance`: the `Instance`, with its `scenario`.
    - `x.positions` (..., N_S, 2), `x.reflection` and `x.transmission` (..., N_S), and `x.precoders` (..., K+1, N_B): as
      in `Design`.
    - `x.extra`: a dict with a tensor for each of the `variables`, whose last axes are those of its `Box`.
    - `x.power` (...): the total transmit power, in watts.
    - `x.coefficients` (..., K, N_S): those of each user's side.
    - `x.hops`: what `hops` returns.
    - `x.private_rates` (..., K): the rate of each user's own stream.
    - `x.common_rates` (..., K): the rate at which each user can decode the common stream. It carries the least of them.
    - `x.common_shares` (..., K): each user's part of what the common stream carries.
    - `x.user_rates` (..., K): each user's common share plus its private rate.

    Rates are in bit/s/Hz. They follow from `hops` and `noise`, so those two cannot use them.

    Attributes:
        name: What tables and figures call the objective.
        unit: The objective's unit.
        variables: Further real variables: a dict of Gymnasium `Box` spaces with finite bounds, or a method that makes
            one from the scenario. A method that does not know the problem leaves each at its value nearest to zero.

    Example:
        >>> import baselines
        >>> from mestars_env import Instance, Problem, Scenario
        >>> class Efficiency(Problem):
        ...     name, unit = "energy efficiency", "bit/s/Hz/W"
        ...     def objective(self, x):
        ...         return x.user_rates.sum(-1) / (x.power + 1.0)
        >>> round(baselines.solve(Instance.draw(Scenario()), "joint-fixed", problem=Efficiency()).evaluation.objective)
        3
    """

    name: str = ""
    unit: str = ""
    variables: Any = MappingProxyType({})

    def hops(self, x: "Designs") -> tuple["Tensor", "Tensor", "Tensor"]:
        """H (..., N_S, N_B), h (..., K, N_S) and the direct rows (..., K, N_B) for `x`, as `SystemModel.channels`.

        By default, the instance's. One that is the same for all designs may lack the leading axes.
        """
        return x.model.usual_hops(x.positions)

    def noise(self, x: "Designs") -> "Tensor":
        """The noise power at each user for `x`, (..., K) in watts. By default, the scenario's."""
        leading_shape = x.positions.shape[:-2]
        return x.model.usual_noise.expand(*leading_shape, -1).clone()

    def objective(self, x: "Designs") -> "Tensor":
        """What to maximise, with one value for each design in `x`: (...). By default, the scenario's objective."""
        return x.model.usual_objective(x.user_rates)

    def constraints(self, x: "Designs") -> dict[str, "Tensor"]:
        """Named values that must not be negative, each (...) or (..., any shape) for `x`. By default, none."""
        return {}


def overrides(problem: object, method: str) -> bool:
    """Return whether the problem has its own version of this method of `Problem`."""
    bound_method = getattr(problem, method)
    function = getattr(bound_method, "__func__", None)
    return function is not getattr(Problem, method)
