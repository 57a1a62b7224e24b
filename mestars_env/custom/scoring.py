"""What `evaluate` asks of a problem. The rates stay the evaluator's own."""

import numpy as np
import torch

from mestars_env.custom.designs import Designs, Model, answer, goals, spreads, stacked_designs
from mestars_env.design import AnyDesign, TimeDivisionDesign
from mestars_env.errors import InputError
from mestars_env.layout import TOLERANCE
from mestars_env.problem.objective import Objective

_ROUNDING = 1e-8  # of a constraint's `spreads`, by which it may fall below zero
_SEARCH_ROUNDS, _SEARCH_WIDTH, _NARROWING = 45, 128, 0.75


def _check_extra(model: Model, design: AnyDesign) -> None:
    wanted = {name: bounds.low.shape for name, bounds in model.variables.items()}
    if (given := {name: value.shape for name, value in design.extra.items()}) != wanted:
        raise InputError(f"the design's extra has the shapes {given}, but {model.name_of('variables')} has {wanted}")


class Scoring:
    """One design under a problem."""

    @torch.no_grad()
    @np.errstate(invalid="ignore")
    def __init__(self, model: Model, design: AnyDesign) -> None:
        if isinstance(design, TimeDivisionDesign):
            raise InputError("a problem has one surface setting for all users, so it cannot score a TimeDivisionDesign")
        _check_extra(model, design)
        self._model, self._design, self._x = model, design, stacked_designs(model, [design])
        inbound, outbound, direct = (part.numpy(force=True) for part in self._x.hops)
        self.channels = (direct + (outbound * self._x.coefficients.numpy()).conj() @ inbound)[0]
        self.noise = answer(self._x, "noise")["noise"].numpy(force=True).ravel().astype(float)
        self._faults = []
        if not np.isfinite(self.channels).all():
            self._faults.append(f"hops: {model.name_of('hops')} gives NaN or infinite values")
        if not (self.noise > 0).all():
            self._faults.append(f"noise: {model.name_of('noise')} gives {self.noise}, which is not above zero")
        if self._faults:  # the design is void, and nobody gets a rate
            self.channels, self.noise = np.zeros_like(self.channels), np.ones_like(self.noise)

    def _with(self, user_rates: np.ndarray) -> Designs:
        """A copy of the design for each row."""
        rates = torch.tensor(np.atleast_2d(user_rates))
        values = {name: value.expand(len(rates), *value.shape[1:]) for name, value in self._x.values.items()}
        x = Designs(self._model, values | {"user_rates": rates})
        x.hops = tuple(part.expand(len(rates), -1, -1) if part.dim() > 2 else part for part in self._x.hops)
        return x

    @torch.no_grad()
    def verdict(self, user_rates: np.ndarray) -> tuple[float, list[str]]:
        """The objective, and a message for each of the problem's own limits that the design breaks."""
        x, violations = self._with(user_rates), list(self._faults)
        value, constraints = answer(x, "objective")["objective"].item(), answer(x, "constraints")
        if not np.isfinite(value):  # such as the logarithm of a rate of zero
            violations.append(f"objective: {self._model.name_of('objective')} gives {value}")
            value = -np.inf
        if not all((part >= 0).all() for part in constraints.values()):
            tolerances = (_ROUNDING * spreads(x)[0, 1:]).split([part.numel() for part in constraints.values()])
            for (name, part), tolerance in zip(constraints.items(), tolerances, strict=True):
                if not (part.flatten() >= -tolerance).all():
                    violations.append(f"{name}: it is {part.min():.7g}, and must not be negative")
        for name, (low, high) in self._model.variables.items():
            if (np.abs(self._design.extra[name] - (low + high) / 2) > (0.5 + TOLERANCE) * (high - low)).any():
                violations.append(f"{name}: it leaves its bounds")
        return value, violations

    @torch.no_grad()
    def shortfall(self, user_rates: np.ndarray) -> float:
        """For a void design: what it lacks to the floors, plus the like for the constraints, free of their units."""
        x, missing = self._with(user_rates), np.maximum(self._model.instance.scenario.rate_floors - user_rates, 0).sum()
        return max(missing + float((-goals(x) / spreads(x))[0, 1:].nan_to_num(1.0, 1.0).relu().sum()), 2 * TOLERANCE)

    @torch.no_grad()
    def best_shares(self, common: float, private: np.ndarray) -> np.ndarray:
        """Fill the gaps to the floors, and search for the best division of the rest, of which some may go unused.

        The search needs no gradient, since an objective such as the least rate has kinks just where it is best.
        """
        usual = Objective.of(self._model.instance.scenario)
        gaps, users = np.maximum(usual.floors - private, 0.0), len(private)
        if (spare := common - gaps.sum()) <= TOLERANCE:
            return usual.best_shares(common, private)
        known = [(one.best_shares(common, private) - gaps) / spare for one in (usual, usual._replace(max_min=True))]
        parts = np.vstack([np.pad(known, ((0, 0), (0, 1))), np.eye(users + 1)])
        scales, rng = spreads(self._with(private + gaps + spare / users))[0], np.random.default_rng(0)
        for turn in range(_SEARCH_ROUNDS):
            found = (goals(self._with(private + gaps + spare * parts[:, :-1])) / scales).nan_to_num(-np.inf).numpy()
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
