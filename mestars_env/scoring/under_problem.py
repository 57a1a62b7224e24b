"""What scoring asks of a user's problem. The rates stay the evaluator's own."""

import numpy as np
import torch

from mestars_env.design import AnyDesign, TimeDivisionDesign
from mestars_env.errors import InputError
from mestars_env.layout import TOLERANCE
from mestars_env.problem.designs import (
    Designs,
    ProblemModel,
    answer,
    at_layouts,
    finite,
    goals,
    spreads,
    stacked_designs,
)
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import UserRates
from mestars_env.violations import Limit, Violation

_ROUNDING = 1e-8  # of a constraint's `spreads`, by which it may fall below zero
_SEARCH_ROUNDS, _SEARCH_WIDTH, _NARROWING = 45, 128, 0.75


def _check_extra(model: ProblemModel, design: AnyDesign) -> None:
    wanted = {name: bounds.low.shape for name, bounds in model.variables.items()}
    if (given := {name: value.shape for name, value in design.extra.items()}) != wanted:
        raise InputError(f"the design's extra has the shapes {given}, but {model.name_of('variables')} has {wanted}")


def _violation(name: str, detail: str, size: float = 1.0) -> Violation:
    return Violation(Limit.PROBLEM, name, detail, size)


def _channels_and_noise(x: Designs) -> tuple[np.ndarray, np.ndarray]:
    """The (designs, K, N_B) channels and the (designs, K) noise."""
    inbound, outbound, direct = (part.numpy(force=True) for part in x.hops)
    channels = direct + (outbound * x.coefficients.numpy()).conj() @ inbound
    noise = answer(x, "noise")["noise"].numpy(force=True).astype(float)
    return channels, np.broadcast_to(noise, channels.shape[:2])


class DesignUnderProblem:
    """One design under a problem."""

    @torch.no_grad()
    @np.errstate(invalid="ignore")
    def __init__(self, model: ProblemModel, design: AnyDesign) -> None:
        if isinstance(design, TimeDivisionDesign):
            raise InputError("a problem has one surface setting for all users, so it cannot score a TimeDivisionDesign")
        _check_extra(model, design)
        self._model, self._design, self._x = model, design, stacked_designs(model, [design])
        (self.channels,), (self.noise,) = _channels_and_noise(self._x)
        self._faults = []
        if not np.isfinite(self.channels).all():
            self._faults.append(_violation("hops", f"{model.name_of('hops')} gives NaN or infinite values"))
        if not (self.noise > 0).all():
            detail = f"{model.name_of('noise')} gives {self.noise}, which is not above zero"
            self._faults.append(_violation("noise", detail))
        if self._faults:  # the design is infeasible, and nobody gets a rate
            self.channels, self.noise = np.zeros_like(self.channels), np.ones_like(self.noise)

    @torch.no_grad()
    @np.errstate(invalid="ignore")
    def misplaced(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The channels and the noise with the elements off their places by (draws, N_S, 2) `offsets`.

        Where the problem gives NaN, the user receives nothing.
        """
        channels, noise = _channels_and_noise(at_layouts(self._x, self._design.positions + offsets))
        return finite(channels), np.where(noise > 0, noise, np.inf)

    def _with(self, rates: UserRates) -> Designs:
        """A copy of the design for each row of the `rates`."""
        common, private, shares = map(torch.tensor, np.broadcast_arrays(*np.atleast_2d(*rates)))
        count = len(shares)
        values = {name: value.expand(count, *value.shape[1:]) for name, value in self._x.values.items()}
        values |= {"user_rates": shares + private, "private_rates": private}
        values |= {"common_shares": shares, "common_rates": common}
        x = Designs(self._model, values)
        x.hops = tuple(part.expand(count, -1, -1) if part.dim() > 2 else part for part in self._x.hops)
        return x

    @torch.no_grad()
    def objectives(self, rates: UserRates) -> np.ndarray:
        """The objective for each row of the `rates`. It may be NaN or infinite."""
        return answer(self._with(rates), "objective")["objective"].double().numpy(force=True)

    @torch.no_grad()
    def meets_constraints(self, rates: UserRates) -> np.ndarray:
        """Return, for each row of the `rates`, whether no constraint is worse than zero or than rounding explains."""
        x = self._with(rates)
        constraints = goals(x)[:, 1:]
        if (constraints >= 0).all():  # the usual case, which needs no scales
            return np.ones(len(constraints), bool)
        return (constraints >= -_ROUNDING * spreads(x)[:, 1:]).all(dim=1).numpy()

    @torch.no_grad()
    def verdict(self, rates: UserRates) -> tuple[float, list[Violation]]:
        """The objective, and each of the problem's own limits that the design breaks."""
        x, violations = self._with(rates), list(self._faults)
        value, constraints = answer(x, "objective")["objective"].item(), answer(x, "constraints")
        if not np.isfinite(value):
            violations.append(_violation("objective", f"{self._model.name_of('objective')} gives {value}"))
            value = -np.inf
        if not all((part >= 0).all() for part in constraints.values()):
            scales = spreads(x)[0, 1:].split([part.numel() for part in constraints.values()])
            for (name, part), scale in zip(constraints.items(), scales, strict=True):
                if not (part.flatten() >= -_ROUNDING * scale).all():
                    size = (-part.flatten() / scale).nan_to_num(1.0, 1.0).max().item()
                    violations.append(_violation(name, f"it is {part.min():.7g}, and must not be negative", size))
        for name, (low, high) in self._model.variables.items():
            if (np.abs(self._design.extra[name] - (low + high) / 2) > (0.5 + TOLERANCE) * (high - low)).any():
                violations.append(_violation(name, "it leaves its bounds"))
        return value, violations

    @torch.no_grad()
    def shortfall(self, rates: UserRates) -> float:
        """For an infeasible design: what it lacks to the floors, plus the like for the constraints, free of units."""
        x = self._with(rates)
        to_floors = np.maximum(self._model.instance.scenario.rate_floors - rates.total, 0).sum()
        to_constraints = (-goals(x) / spreads(x))[0, 1:].nan_to_num(1.0, 1.0).relu().sum()
        return max(to_floors + float(to_constraints), 2 * TOLERANCE)

    @torch.no_grad()
    def best_shares(self, usual: Objective, common_rates: np.ndarray, private: np.ndarray) -> np.ndarray:
        """Fill the gaps to the `usual` floors, and search for the best division of the rest. Some may go unused.

        The search needs no gradient, since an objective such as the least rate has kinks just where it is best.
        """
        common = common_rates.min()
        gaps, users = np.maximum(usual.floors - private, 0.0), len(private)
        if (spare := common - gaps.sum()) <= TOLERANCE:
            return usual.best_shares(common, private)

        def with_spare(parts: np.ndarray | float) -> Designs:
            return self._with(UserRates(common_rates, private, gaps + spare * parts))

        known = [(one.best_shares(common, private) - gaps) / spare for one in (usual, usual._replace(max_min=True))]
        parts = np.vstack([np.pad(known, ((0, 0), (0, 1))), np.eye(users + 1)])
        scales, rng = spreads(with_spare(1 / users))[0], np.random.default_rng(0)
        for turn in range(_SEARCH_ROUNDS):
            found = (goals(with_spare(parts[:, :-1])) / scales).nan_to_num(-np.inf).numpy()
            values, breaches = found[:, 0], np.maximum(-found[:, 1:] - _ROUNDING / 10, 0).sum(axis=1)
            values = np.where(breaches <= breaches.min() + 1e-12, values, -np.inf)
            best = parts[np.argmax(values >= values.max() - 1e-12)]  # of equals, the first
            all_spent = found[parts[:, -1] <= 1e-12]
            if turn and not best[-1] and np.allclose(all_spent, found[0], rtol=0, atol=1e-12):
                break  # it does not matter who gets the rate
            steps = rng.standard_normal((_SEARCH_WIDTH, users + 1)) * (rng.random((_SEARCH_WIDTH, users + 1)) < 0.7)
            parts = np.maximum(best + _NARROWING**turn * steps, 0.0) + 1e-300
            parts = np.vstack([best, parts / parts.sum(axis=1, keepdims=True)])
        return gaps + spare * np.maximum(best[:-1], 0.0)
