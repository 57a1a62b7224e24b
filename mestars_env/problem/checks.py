"""Trying a problem's methods on random designs, so that a mistake is found before any work."""

import difflib
import hashlib
import itertools
import types
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box

from mestars_env.errors import InputError
from mestars_env.problem.base import Problem, overrides
from mestars_env.problem.designs import RATES, Bounds, Designs, ProblemModel, answer, finite, goals, shaken
from mestars_env.scenario import Scenario

METHODS = ("hops", "noise", "objective", "constraints")
_NUDGE = 1e-5
_LEAST_RATE, _HIGH_RATE, _POWER_SHARES = 1e-9, 30.0, (1e-4, 0.03, 1.0)  # rates are above the floors


def checked_variables(problem: Any, scenario: Scenario) -> dict[str, Bounds]:
    where = f"{type(problem).__name__}.variables"
    try:
        boxes = problem.variables(scenario) if callable(problem.variables) else problem.variables
    except Exception as error:  # the user's code
        raise InputError(f"{where}(scenario) fails. {type(error).__name__}: {error}") from error
    if not isinstance(boxes, Mapping):
        raise InputError(f"{where} must be a dict of Gymnasium Box spaces, got {type(boxes).__name__}")
    for name, box in boxes.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"{where}: a name must be a word without spaces, got {name!r}")
        if not (isinstance(box, Box) and np.issubdtype(box.dtype, np.floating) and box.is_bounded() and box.low.size):
            raise InputError(f"{where}: {name} must be a Box of real numbers with finite bounds, got {box!r}")
    return {name: Bounds(box.low.astype(float), box.high.astype(float)) for name, box in boxes.items()}


def _random_designs(model: ProblemModel) -> Designs:
    """The lengths of the two leading axes are none of the scenario's, so that a wrong axis cannot fit by chance."""
    scenario, rng = model.instance.scenario, np.random.default_rng(0)
    users, elements, antennas = scenario.n_users, scenario.n_elements, scenario.n_antennas
    leading = tuple(sorted({*range(3, 9)} - {users, users + 1, elements, antennas})[:2])

    def on_sphere(shape: tuple[int, int], axes: int | tuple[int, int]) -> np.ndarray:
        values = rng.standard_normal((*leading, *shape, 2)).view(complex)[..., 0]
        return values / np.linalg.norm(values, axis=axes, keepdims=True)

    surface, powers = on_sphere((2, elements), -2), scenario.max_power_w * rng.uniform(0.3, 1, (*leading, 1, 1))
    arrays = {
        "positions": scenario.region_wavelengths * rng.uniform(-0.5, 0.5, (*leading, elements, 2)),
        "reflection": surface[..., 0, :],
        "transmission": surface[..., 1, :],
        "precoders": np.sqrt(powers) * on_sphere((users + 1, antennas), (-2, -1)),
        "user_rates": scenario.rate_floors + rng.uniform(0.1, 3, (*leading, users)),
    }
    for name, bounds in model.variables.items():
        arrays[f"extra_{name}"] = bounds.at(rng.uniform(0.05, 0.95, (*leading, *bounds.low.shape)))
    arrays["common_shares"] = arrays["user_rates"] * rng.uniform(0.1, 0.9, (*leading, users))
    arrays["private_rates"] = arrays["user_rates"] - arrays["common_shares"]
    return Designs(model, {name: torch.tensor(array) for name, array in arrays.items()})


def _ask(model: ProblemModel, values: Mapping[str, torch.Tensor], method: str) -> dict[str, torch.Tensor]:
    hidden = RATES if method in ("hops", "noise") else ()
    shown = {name: value.clone() for name, value in values.items() if name not in hidden}
    return answer(Designs(model, shown), method)


def _check_form(x: Designs, method: str, name: str, part: torch.Tensor) -> None:
    scenario, leading, shape = x.instance.scenario, tuple(x.power.shape), tuple(part.shape)
    users, elements, antennas = scenario.n_users, scenario.n_elements, scenario.n_antennas
    ends = {"H": (elements, antennas), "h": (users, elements), "the direct rows": (users, antennas), "noise": (users,)}
    where = x.model.name_of(method) + ("" if name == method else f" ({name})")
    if method in ("hops", "noise"):
        wanted, fits = f"(..., {', '.join(map(str, ends[name]))})", shape in (ends[name], leading + ends[name])
    elif method == "objective":
        wanted, fits = "(...)", shape == leading
    else:
        wanted, fits = "(...) or (..., any)", shape[:2] == leading
    if not fits:
        raise InputError(
            f"{where} must have shape {wanted}, but for designs with the leading axes {leading} it has shape {shape}. "
            "Index and sum from the end, as in .sum(-1): a sum over the leading axes would mix designs"
        )
    if not (part.is_floating_point() or (method == "hops" and part.is_complex())):
        raise InputError(f"{where} must hold real numbers, got {part.dtype}")
    if not part.isfinite().any():
        raise InputError(f"{where} gives NaN or infinite values")
    if method == "noise" and not (part > 0).any():
        raise InputError(f"{where} must be above zero, in watts")
    if not part.isfinite().all() or (method == "noise" and not (part > 0).all()):
        warnings.warn(f"{where} has no valid value for some random designs. Such a design is infeasible", stacklevel=2)


def _check_apart(x: Designs, method: str, found: Mapping[str, torch.Tensor]) -> None:
    alone = _ask(x.model, {name: value[1, 2] for name, value in x.values.items()}, method)
    for name, part in found.items():
        own = part[1, 2] if part.shape[:2] == x.power.shape else part
        if name not in alone or alone[name].shape != own.shape or (alone[name] - own).norm() > 1e-5 * own.norm():
            raise InputError(
                f"{x.model.name_of(method)} gives a design another value alone than among others, so it mixes "
                "designs or is random. Index and sum from the end, as in .sum(-1), and never over the leading axes"
            )


def _has_right_slopes(x: Designs, method: str) -> bool:
    """Along a random direction, the slope of a random sum of the answer must be that of its finite differences."""
    size = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    for seed in range(3):  # one may meet a kink, or a slope that is near zero
        copies = [shaken(x, size + nudge, seed).values for nudge in (-_NUDGE, 0.0, _NUDGE)]
        values = {name: torch.cat([copy[name] for copy in copies]).flatten(1, 2) for name in x.values}
        wrong = False
        for part in _ask(x.model, values, method).values():
            if part.shape[:2] == (len(copies), x.power.numel()):
                rows = (torch.view_as_real(part.resolve_conj()) if part.is_complex() else part).flatten(1).double()
                weights = torch.tensor(np.random.default_rng(seed).standard_normal(rows.shape[1]))
                before, middle, after = rows @ weights
                slope = torch.autograd.grad(middle, size, retain_graph=True)[0] if middle.requires_grad else 0.0
                rise = (after - before) / (2 * _NUDGE)
                wrong |= bool(abs(rise) > 1e-8 * rows[1].norm() and not abs(slope - rise) < 0.05 * abs(rise))
        if not wrong:
            return True
    return False


def _bypasses_gradient(x: Designs, method: str) -> bool:
    """Whether the answer moves with a part of `x` that gets no gradient, however small that term is."""
    values = {name: value.clone().requires_grad_() for name, value in x.values.items()}
    found, cut_off = _ask(x.model, values, method), list(values)
    if totals := [part.real.sum() for part in found.values() if part.requires_grad]:
        slopes = torch.autograd.grad(totals, list(values.values()), allow_unused=True)
        cut_off = [name for name, slope in zip(values, slopes, strict=True) if slope is None]
    nudged = shaken(x, torch.tensor([_NUDGE], dtype=torch.float64)).values
    moved = _ask(x.model, values | {name: nudged[name][0] for name in cut_off}, method)
    changes = sum(
        int((~part.isclose(moved[name], rtol=1e-11, atol=0, equal_nan=True)).sum()) for name, part in found.items()
    )
    return changes > x.power.numel() / 2  # a few may have crossed a jump, as in a count


def _check_gradient(x: Designs, method: str) -> None:
    """A gradient that is only inexact may be meant, as when it passes straight through a quantiser."""
    advice = (
        "Write it in torch, without NumPy, .detach(), .item() or torch.tensor(...) on parts of x. Take a length with "
        ".norm(dim=-1), since .sqrt() has no gradient at zero"
    )
    if _bypasses_gradient(x, method):
        raise InputError(f"{x.model.name_of(method)} changes with a part of x that gets no gradient. {advice}")
    if not _has_right_slopes(x, method):
        warnings.warn(
            f"{x.model.name_of(method)} has a gradient that differs from its finite differences, which may mislead "
            f"the solvers. If that is not meant: {advice}",
            stacklevel=2,
        )


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _check_spelling(problem: Any) -> None:
    """A misspelt override would otherwise be ignored. A name that the class itself uses is none."""
    members = {name: one for kind in type(problem).__mro__ if kind is not Problem for name, one in vars(kind).items()}
    functions = [getattr(one, "fget", None) or getattr(one, "__func__", one) for one in members.values()]
    used = {name for one in functions if isinstance(one, types.FunctionType) for name in _names_in(one.__code__)}
    suspects = [name for name in members if not name.startswith("_") and name not in used]
    for name in {*METHODS, "variables", "unit"} - set(members):
        shuffled = [one for one in suspects if sorted(one) == sorted(name)]
        if near := shuffled or difflib.get_close_matches(name, suspects, 1, cutoff=0.85):
            message = f"{type(problem).__name__}.{near[0]} overrides nothing. Name it {name}, or less like it"
            if callable(getattr(problem, near[0])):  # a method that nothing calls
                raise InputError(message)
            warnings.warn(message, stacklevel=2)


def check(model: ProblemModel) -> None:
    _check_spelling(model.problem)
    x = _random_designs(model)
    for method in METHODS:
        if overrides(model.problem, method):
            found = _ask(model, {name: value.clone().requires_grad_() for name, value in x.values.items()}, method)
            for name, part in found.items():
                _check_form(x, method, name, part)
            _check_apart(x, method, found)
            _check_gradient(x, method)


class ProblemProbe(NamedTuple):
    """What a problem says of random designs on one instance."""

    digest: str  # of all its answers, which also covers the files that it reads
    size: float  # of the objective
    lowest: float  # objective, also at the extremes of the rates, the power and the problem's variables


def _extremes(x: Designs) -> Iterator[dict[str, torch.Tensor]]:
    """Changes to the values of `x`."""
    scenario, variables = x.instance.scenario, x.model.variables
    least, mixed = torch.tensor(scenario.rate_floors + _LEAST_RATE), x.user_rates > x.user_rates.median()
    rates = [least + _HIGH_RATE * high for high in (torch.zeros_like(mixed), mixed, torch.ones_like(mixed))]
    full_power = x.precoders * (scenario.max_power_w / x.power).sqrt()[..., None, None]
    at_bounds = [
        {f"extra_{name}": torch.tensor(bounds.at(end)).expand_as(x.extra[name]) for name, bounds in variables.items()}
        for end in ((0, 1) if variables else ())
    ]
    for user_rates, share, extra in itertools.product(rates, _POWER_SHARES, [{}, *at_bounds]):
        factors = user_rates / x.user_rates
        parts = {"common_shares": factors * x.common_shares, "private_rates": factors * x.private_rates}
        yield {"user_rates": user_rates, **parts, "precoders": share**0.5 * full_power, **extra}


def _summary(part: torch.Tensor) -> str:
    """Each entry has a weight of its own, so that a swap or a conjugate shows too. Rounding does not."""
    entries = part.numpy(force=True).astype(complex).ravel().view(float)
    return f"{finite(entries) @ np.random.default_rng(0).random(len(entries)):.8g}"


@torch.no_grad()
def probe(model: ProblemModel) -> ProblemProbe:
    x = _random_designs(model)
    answers = [part for method in METHODS for part in _ask(model, x.values, method).values()]
    objectives = [_ask(model, x.values | changes, "objective")["objective"] for changes in ({}, *_extremes(x))]
    digest = hashlib.sha256(" ".join(map(_summary, (*answers, *objectives))).encode()).hexdigest()[:16]
    lowest = torch.stack(objectives).nan_to_num(0.0, 0.0, 0.0).min().item()
    size = objectives[0].abs().nan_to_num(0.0, 0.0).mean().item() or 1.0
    return ProblemProbe(digest, size, float(f"{lowest:.3g}"))


@torch.no_grad()
def reads_positions(model: ProblemModel) -> bool:
    """Whether the objective or a constraint depends on the positions other than through the channel."""
    x = _random_designs(model)
    moved = Designs(model, x.values | {"positions": 0.9 * x.positions})
    moved.hops = x.hops
    return not torch.equal(goals(x), goals(moved))
