"""What scoring asks of a user's problem. The rates stay the evaluator's own."""

import numpy as np
import torch

from mestars_env.design import AnyDesign, TimeDivisionDesign
from mestars_env.errors import InputError
from mestars_env.layout import TOLERANCE
from mestars_env.problem.designs import (
    Designs,
    ProblemModel,
    at_layouts,
    call_method,
    finite,
    goal_scales,
    objective_and_constraints,
    repeated_values,
    stacked_designs,
)
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import UserRates
from mestars_env.violations import Limit, Violation

_ROUNDING = 1e-8  # of a constraint's `goal_scales`, by which it may fall below zero
# The random search for the best common shares.
_SEARCH_ROUNDS = 45
_CANDIDATES_PER_ROUND = 128
_STEP_DECAY = 0.75  # from one round to the next
_CHANGED_FRACTION = 0.7  # of a candidate's entries, on average
_TIE = 1e-12  # a smaller difference counts as none


def _check_extra(model: ProblemModel, design: AnyDesign) -> None:
    """Refuse a design whose `extra` does not match the problem's variables."""
    wanted = {name: bounds.low.shape for name, bounds in model.variables.items()}
    actual = {name: value.shape for name, value in design.extra.items()}
    if actual != wanted:
        raise InputError(f"the design's extra has the shapes {actual}, but {model.name_of('variables')} has {wanted}")


def _violation(name: str, detail: str, size: float = 1.0) -> Violation:
    return Violation(Limit.PROBLEM, name, detail, size)


def _channels_and_noise(x: Designs) -> tuple[np.ndarray, np.ndarray]:
    """Return the (designs, K, N_B) channels and the (designs, K) noise powers."""
    inbound, outbound, direct = (part.numpy(force=True) for part in x.hops)
    channels = direct + (outbound * x.coefficients.numpy()).conj() @ inbound
    noise = call_method(x, "noise")["noise"].numpy(force=True).astype(float)
    return channels, np.broadcast_to(noise, channels.shape[:2])


class DesignUnderProblem:
    """One design under a user's problem. It has the problem's (K, N_B) `channels` and (K,) `noise` for that design."""

    @torch.no_grad()
    @np.errstate(invalid="ignore")
    def __init__(self, model: ProblemModel, design: AnyDesign) -> None:
        if isinstance(design, TimeDivisionDesign):
            raise InputError("a problem has one surface setting for all users, so it cannot score a TimeDivisionDesign")
        _check_extra(model, design)
        self._model = model
        self._design = design
        self._x = stacked_designs(model, [design])
        channels, noise = _channels_and_noise(self._x)
        self.channels = channels[0]
        self.noise = noise[0]

        self._channel_violations = []
        if not np.isfinite(self.channels).all():
            detail = f"{model.name_of('hops')} gives NaN or infinite values"
            self._channel_violations.append(_violation("hops", detail))
        if not (self.noise > 0).all():
            detail = f"{model.name_of('noise')} gives {self.noise}, which is not above zero"
            self._channel_violations.append(_violation("noise", detail))
        if self._channel_violations:  # the design is infeasible, and nobody gets a rate
            self.channels = np.zeros_like(self.channels)
            self.noise = np.ones_like(self.noise)

    @torch.no_grad()
    @np.errstate(invalid="ignore")
    def misplaced(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the channels and the noise with the elements off their places by (draws, N_S, 2) `offsets`.

        Where the problem gives NaN, the user receives nothing.
        """
        channels, noise = _channels_and_noise(at_layouts(self._x, self._design.positions + offsets))
        return finite(channels), np.where(noise > 0, noise, np.inf)

    def _at_rates(self, rates: UserRates) -> Designs:
        """Return a copy of the design for each row of the `rates`."""
        rows = np.broadcast_arrays(*np.atleast_2d(*rates))
        common, private, shares = (torch.tensor(part) for part in rows)
        count = len(shares)
        values = repeated_values(self._x, count)
        values["user_rates"] = shares + private
        values["private_rates"] = private
        values["common_shares"] = shares
        values["common_rates"] = common
        x = Designs(self._model, values)
        # The hops do not depend on the rates, so the problem need not compute them again.
        hops = []
        for hop in self._x.hops:
            has_leading_axis = hop.dim() > 2
            hops.append(hop.expand(count, -1, -1) if has_leading_axis else hop)
        x.hops = tuple(hops)
        return x

    @torch.no_grad()
    def objectives(self, rates: UserRates) -> np.ndarray:
        """Return the objective for each row of the `rates`. It may be NaN or infinite."""
        objectives = call_method(self._at_rates(rates), "objective")["objective"]
        return objectives.double().numpy(force=True)

    @torch.no_grad()
    def meets_constraints(self, rates: UserRates) -> np.ndarray:
        """Return, for each row of the `rates`, whether no constraint is worse than zero or than rounding explains."""
        x = self._at_rates(rates)
        constraints = objective_and_constraints(x)[:, 1:]
        if (constraints >= 0).all():  # the usual case, which needs no scales
            return np.ones(len(constraints), bool)
        scales = goal_scales(x)[:, 1:]
        is_met = constraints >= -_ROUNDING * scales
        return is_met.all(dim=1).numpy()

    @torch.no_grad()
    def objective_and_violations(self, rates: UserRates) -> tuple[float, list[Violation]]:
        """Return the objective at these rates, and each of the problem's own limits that the design breaks."""
        x = self._at_rates(rates)
        violations = list(self._channel_violations)
        objective = call_method(x, "objective")["objective"].item()
        if not np.isfinite(objective):
            violations.append(_violation("objective", f"{self._model.name_of('objective')} gives {objective}"))
            objective = -np.inf
        violations += _constraint_violations(x)
        violations += self._bound_violations()
        return objective, violations

    def _bound_violations(self) -> list[Violation]:
        violations = []
        for name, (low, high) in self._model.variables.items():
            from_middle = np.abs(self._design.extra[name] - (low + high) / 2)
            allowed = (0.5 + TOLERANCE) * (high - low)
            if (from_middle > allowed).any():
                violations.append(_violation(name, "it leaves its bounds"))
        return violations

    @torch.no_grad()
    def shortfall(self, rates: UserRates) -> float:
        """Return what an infeasible design lacks to the floors, plus the like for the constraints, free of units."""
        x = self._at_rates(rates)
        floors = self._model.instance.scenario.rate_floors
        to_floors = np.maximum(floors - rates.total, 0).sum()
        breaches = (-objective_and_constraints(x) / goal_scales(x))[0, 1:]
        to_constraints = breaches.nan_to_num(nan=1.0, posinf=1.0).relu().sum()
        return max(to_floors + float(to_constraints), 2 * TOLERANCE)

    @torch.no_grad()
    def best_shares(self, usual: Objective, common_rates: np.ndarray, private: np.ndarray) -> np.ndarray:
        """Return shares that fill the gaps to the `usual` floors, and divide the rest as is best. Some may go unused.

        A random search finds that division. It needs no gradient, since an objective such as the least rate has kinks
        just where it is best. A *division* is (K + 1,): each user's fraction of the spare rate, then the unused one.
        """
        users = len(private)
        common = common_rates.min()
        gaps = np.maximum(usual.floors - private, 0.0)
        spare = common - gaps.sum()
        if spare <= TOLERANCE:
            return usual.best_shares(common, private)

        def designs_with(fractions: np.ndarray | float) -> Designs:
            return self._at_rates(UserRates(common_rates, private, gaps + spare * fractions))

        # The search starts from the best divisions for the scenario's objective and for max-min, and from all corners.
        built_in_objectives = (usual, usual._replace(max_min=True))
        built_in = [(objective.best_shares(common, private) - gaps) / spare for objective in built_in_objectives]
        none_unused = np.pad(built_in, ((0, 0), (0, 1)))
        divisions = np.vstack([none_unused, np.eye(users + 1)])

        scales = goal_scales(designs_with(1 / users))[0]
        rng = np.random.default_rng(0)
        for search_round in range(_SEARCH_ROUNDS):
            scaled_goals = objective_and_constraints(designs_with(divisions[:, :-1])) / scales
            results = scaled_goals.nan_to_num(nan=-np.inf).numpy()
            best = divisions[_best_row(results)]
            if search_round > 0 and not best[-1] and _all_tie(divisions, results):
                break  # it does not matter who gets the rate
            divisions = _divisions_around(best, _STEP_DECAY**search_round, rng)
        return gaps + spare * np.maximum(best[:-1], 0.0)


def _constraint_violations(x: Designs) -> list[Violation]:
    """Return a violation for each constraint that the one design in `x` breaks by more than rounding."""
    constraints = call_method(x, "constraints")
    if all((values >= 0).all() for values in constraints.values()):  # the usual case, which needs no scales
        return []
    lengths = [values.numel() for values in constraints.values()]
    scales = goal_scales(x)[0, 1:].split(lengths)
    violations = []
    for (name, values), scale in zip(constraints.items(), scales, strict=True):
        entries = values.flatten()
        if not (entries >= -_ROUNDING * scale).all():
            breaches = (-entries / scale).nan_to_num(nan=1.0, posinf=1.0)
            detail = f"it is {values.min():.7g}, and must not be negative"
            violations.append(_violation(name, detail, breaches.max().item()))
    return violations


def _best_row(results: np.ndarray) -> int:
    """Return the row of `results` with the highest objective, among those that break the constraints least."""
    constraints = results[:, 1:]
    breaches = np.maximum(-constraints - _ROUNDING / 10, 0).sum(axis=1)
    breaks_least = breaches <= breaches.min() + _TIE
    objectives = np.where(breaks_least, results[:, 0], -np.inf)
    is_best = objectives >= objectives.max() - _TIE
    return int(np.argmax(is_best))  # of equals, the first


def _all_tie(divisions: np.ndarray, results: np.ndarray) -> bool:
    """Return whether all divisions that leave nothing unused have the same `objective_and_constraints` as the first."""
    uses_all = divisions[:, -1] <= _TIE
    return np.allclose(results[uses_all], results[0], rtol=0, atol=_TIE)


def _divisions_around(best: np.ndarray, step_size: float, rng: np.random.Generator) -> np.ndarray:
    """Return the best division so far, and then random ones near it."""
    shape = (_CANDIDATES_PER_ROUND, len(best))
    steps = rng.standard_normal(shape)
    is_changed = rng.random(shape) < _CHANGED_FRACTION
    stepped = best + step_size * (steps * is_changed)
    weights = np.maximum(stepped, 0.0) + 1e-300  # so that no sum is zero
    return np.vstack([best, weights / weights.sum(axis=1, keepdims=True)])
