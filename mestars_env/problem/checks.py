"""Trying a problem's methods on random designs, so that a mistake is found before any work.

`check` finds mistakes. `probe` records what the problem returns, which identifies it and gives its objective a scale.
"""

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
from torch import Tensor

from mestars_env.errors import InputError
from mestars_env.problem.base import Problem, overrides
from mestars_env.problem.designs import (
    RATES,
    Bounds,
    Designs,
    ProblemModel,
    call_method,
    finite,
    objective_and_constraints,
    perturbed,
)
from mestars_env.scenario import Scenario

METHODS = ("hops", "noise", "objective", "constraints")
_CHANNEL_METHODS = ("hops", "noise")  # the rates follow from these, so they cannot read the rates
_SAMPLE_INDEX = (1, 2)  # of the random design that is also tried alone
_DIFFERENCE_STEP = 1e-5  # of finite differences
_GRADIENT_TRIALS = 3  # one random direction may meet a kink, or a slope that is near zero
# The extremes at which the objective is probed.
_LEAST_RATE = 1e-9  # above the floors
_HIGH_RATE = 30.0  # above the floors
_POWER_SHARES = (1e-4, 0.03, 1.0)  # of the power limit


def checked_variables(problem: Any, scenario: Scenario) -> dict[str, Bounds]:
    """Return the bounds of each of the problem's own variables."""
    where = f"{type(problem).__name__}.variables"
    try:
        boxes = problem.variables(scenario) if callable(problem.variables) else problem.variables
    except Exception as error:  # the user's code
        raise InputError(f"{where}(scenario) fails. {type(error).__name__}: {error}") from error
    if not isinstance(boxes, Mapping):
        raise InputError(f"{where} must be a dict of Gymnasium Box spaces, got {type(boxes).__name__}")

    variables = {}
    for name, box in boxes.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"{where}: a name must be a word without spaces, got {name!r}")
        is_real_box = isinstance(box, Box) and np.issubdtype(box.dtype, np.floating)
        if not (is_real_box and box.is_bounded() and box.low.size):
            raise InputError(f"{where}: {name} must be a Box of real numbers with finite bounds, got {box!r}")
        variables[name] = Bounds(box.low.astype(float), box.high.astype(float))
    return variables


def check(model: ProblemModel) -> None:
    """Raise an error, or warn, for each kind of mistake in the methods that the problem overrides."""
    _check_spelling(model.problem)
    x = _random_designs(model)
    for method in METHODS:
        if not overrides(model.problem, method):
            continue
        outputs = _call_on_copies(model, _requiring_gradients(x), method)
        for name, output in outputs.items():
            _check_output(x, method, name, output)
        _check_independence(x, method, outputs)
        _check_gradient(x, method)


def _random_designs(model: ProblemModel) -> Designs:
    """Return random designs along two leading axes, with rates that are random too and do not follow from them.

    The order of the draws is part of a problem's stored identity, `ProblemProbe.digest`.
    """
    scenario = model.instance.scenario
    users = scenario.n_users
    elements = scenario.n_elements
    leading = _leading_shape(scenario)
    rng = np.random.default_rng(0)

    def on_unit_sphere(shape: tuple[int, int], axes: int | tuple[int, int]) -> np.ndarray:
        real_pairs = rng.standard_normal((*leading, *shape, 2))
        values = real_pairs.view(complex)[..., 0]
        return values / np.linalg.norm(values, axis=axes, keepdims=True)

    surface = on_unit_sphere((2, elements), -2)
    powers = scenario.max_power_w * rng.uniform(0.3, 1, (*leading, 1, 1))
    arrays = {
        "positions": scenario.region_wavelengths * rng.uniform(-0.5, 0.5, (*leading, elements, 2)),
        "reflection": surface[..., 0, :],
        "transmission": surface[..., 1, :],
        "precoders": np.sqrt(powers) * on_unit_sphere((users + 1, scenario.n_antennas), (-2, -1)),
        "user_rates": scenario.rate_floors + rng.uniform(0.1, 3, (*leading, users)),
    }
    for name, bounds in model.variables.items():
        fractions = rng.uniform(0.05, 0.95, (*leading, *bounds.low.shape))
        arrays[f"extra_{name}"] = bounds.at(fractions)
    arrays["common_shares"] = arrays["user_rates"] * rng.uniform(0.1, 0.9, (*leading, users))
    arrays["private_rates"] = arrays["user_rates"] - arrays["common_shares"]
    return Designs(model, {name: torch.tensor(array) for name, array in arrays.items()})


def _leading_shape(scenario: Scenario) -> tuple[int, ...]:
    """Return two small lengths that are none of the scenario's sizes, so that a wrong axis cannot fit by chance."""
    sizes = {scenario.n_users, scenario.n_users + 1, scenario.n_elements, scenario.n_antennas}
    unused_lengths = [length for length in range(3, 9) if length not in sizes]
    return tuple(unused_lengths[:2])


def _requiring_gradients(x: Designs) -> dict[str, Tensor]:
    return {name: value.clone().requires_grad_() for name, value in x.values.items()}


def _call_on_copies(model: ProblemModel, values: Mapping[str, Tensor], method: str) -> dict[str, Tensor]:
    """Return the method's outputs for copies of those `values` that it may read."""
    hidden = RATES if method in _CHANNEL_METHODS else ()
    copies = {name: value.clone() for name, value in values.items() if name not in hidden}
    return call_method(Designs(model, copies), method)


def _check_output(x: Designs, method: str, name: str, output: Tensor) -> None:
    """Check the shape, the type and the values of one tensor that the method returns."""
    where = x.model.name_of(method)
    if name != method:
        where += f" ({name})"
    _check_shape(x, method, name, tuple(output.shape), where)

    may_be_complex = method == "hops"
    if not (output.is_floating_point() or (may_be_complex and output.is_complex())):
        raise InputError(f"{where} must hold real numbers, got {output.dtype}")
    is_valid = output.isfinite()
    if not is_valid.any():
        raise InputError(f"{where} gives NaN or infinite values")
    if method == "noise":
        is_positive = output > 0
        if not is_positive.any():
            raise InputError(f"{where} must be above zero, in watts")
        is_valid = is_valid & is_positive
    if not is_valid.all():
        warnings.warn(f"{where} has no valid value for some random designs. Such a design is infeasible", stacklevel=2)


def _check_shape(x: Designs, method: str, name: str, shape: tuple[int, ...], where: str) -> None:
    leading = tuple(x.power.shape)
    if method in _CHANNEL_METHODS:
        last_axes = _channel_shapes(x.instance.scenario)[name]
        wanted = f"(..., {', '.join(map(str, last_axes))})"
        fits = shape in (last_axes, leading + last_axes)
    elif method == "objective":
        wanted = "(...)"
        fits = shape == leading
    else:
        wanted = "(...) or (..., any)"
        fits = shape[:2] == leading
    if not fits:
        raise InputError(
            f"{where} must have shape {wanted}, but for designs with the leading axes {leading} it has shape {shape}. "
            "Index and sum from the end, as in .sum(-1): a sum over the leading axes would mix designs"
        )


def _channel_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
    """Return the shape that each output of `hops` and `noise` has for one design."""
    return {
        "H": (scenario.n_elements, scenario.n_antennas),
        "h": (scenario.n_users, scenario.n_elements),
        "the direct rows": (scenario.n_users, scenario.n_antennas),
        "noise": (scenario.n_users,),
    }


def _check_independence(x: Designs, method: str, outputs: Mapping[str, Tensor]) -> None:
    """Check that a design gets the same outputs alone as it got among the others."""
    one_design = {name: value[_SAMPLE_INDEX] for name, value in x.values.items()}
    outputs_alone = _call_on_copies(x.model, one_design, method)
    for name, output in outputs.items():
        has_leading_axes = output.shape[:2] == x.power.shape
        among_others = output[_SAMPLE_INDEX] if has_leading_axes else output
        if _differs(outputs_alone.get(name), among_others):
            raise InputError(
                f"{x.model.name_of(method)} gives a design another value alone than among others, so it mixes "
                "designs or is random. Index and sum from the end, as in .sum(-1), and never over the leading axes"
            )


def _differs(output: Tensor | None, expected: Tensor) -> bool:
    if output is None or output.shape != expected.shape:
        return True
    return bool((output - expected).norm() > 1e-5 * expected.norm())


def _check_gradient(x: Designs, method: str) -> None:
    """Refuse a gradient that is cut off, and warn of an inexact one.

    An inexact one may be meant, as when it passes straight through a quantiser.
    """
    advice = (
        "Write it in torch, without NumPy, .detach(), .item() or torch.tensor(...) on parts of x. Take a length with "
        ".norm(dim=-1), since .sqrt() has no gradient at zero"
    )
    if _bypasses_gradient(x, method):
        raise InputError(f"{x.model.name_of(method)} changes with a part of x that gets no gradient. {advice}")
    if not any(_matches_finite_differences(x, method, seed) for seed in range(_GRADIENT_TRIALS)):
        warnings.warn(
            f"{x.model.name_of(method)} has a gradient that differs from its finite differences, which may mislead "
            f"the solvers. If that is not meant: {advice}",
            stacklevel=2,
        )


def _bypasses_gradient(x: Designs, method: str) -> bool:
    """Return whether the outputs change with a part of `x` that gets no gradient, however small that term is."""
    values = _requiring_gradients(x)
    outputs = _call_on_copies(x.model, values, method)

    step = torch.tensor([_DIFFERENCE_STEP], dtype=torch.float64)
    stepped = perturbed(x, step).values
    changes = {name: stepped[name][0] for name in _names_without_gradient(values, outputs)}
    outputs_after = _call_on_copies(x.model, values | changes, method)

    changed_entries = 0
    for name, output in outputs.items():
        is_same = output.isclose(outputs_after[name], rtol=1e-11, atol=0, equal_nan=True)
        changed_entries += int((~is_same).sum())
    design_count = x.power.numel()
    return changed_entries > design_count / 2  # a few may have crossed a jump, as in a count


def _names_without_gradient(values: Mapping[str, Tensor], outputs: Mapping[str, Tensor]) -> list[str]:
    """Return the names of the `values` to which no gradient flows from the `outputs`."""
    totals = [output.real.sum() for output in outputs.values() if output.requires_grad]
    if not totals:
        return list(values)
    gradients = torch.autograd.grad(totals, list(values.values()), allow_unused=True)
    return [name for name, gradient in zip(values, gradients, strict=True) if gradient is None]


def _matches_finite_differences(x: Designs, method: str, seed: int) -> bool:
    """Return whether each output has the slope of its finite differences, along the random direction of this seed."""
    distance = torch.zeros(1, dtype=torch.float64, requires_grad=True)  # along that direction
    steps = (-_DIFFERENCE_STEP, 0.0, _DIFFERENCE_STEP)
    stepped = [perturbed(x, distance + step, seed).values for step in steps]
    values = {}
    for name in x.values:
        stacked = torch.cat([at_step[name] for at_step in stepped])
        values[name] = stacked.flatten(1, 2)  # the leading axes become (steps, designs)

    leading = (len(steps), x.power.numel())
    outputs = _call_on_copies(x.model, values, method).values()
    is_wrong = [_has_wrong_slope(output, distance, seed) for output in outputs if output.shape[:2] == leading]
    return not any(is_wrong)


def _has_wrong_slope(output: Tensor, distance: Tensor, seed: int) -> bool:
    """Compare the two slopes of a random sum of the output, whose rows lie before, at and after `distance`."""
    if output.is_complex():
        output = torch.view_as_real(output.resolve_conj())
    rows = output.flatten(1).double()
    weights = np.random.default_rng(seed).standard_normal(rows.shape[1])
    before, middle, after = rows @ torch.tensor(weights)

    autograd_slope: Tensor | float = 0.0
    if middle.requires_grad:
        (autograd_slope,) = torch.autograd.grad(middle, distance, retain_graph=True)
    numerical_slope = (after - before) / (2 * _DIFFERENCE_STEP)

    exceeds_rounding = abs(numerical_slope) > 1e-8 * rows[1].norm()
    agrees = abs(autograd_slope - numerical_slope) < 0.05 * abs(numerical_slope)
    return bool(exceeds_rounding and not agrees)


def _check_spelling(problem: Any) -> None:
    """Refuse or warn of a misspelt override, which would be ignored. A name that the class itself uses is none."""
    members: dict[str, Any] = {}
    for base_class in type(problem).__mro__:
        if base_class is not Problem:
            members.update(vars(base_class))
    used_names = _names_used_by(members)
    suspects = [name for name in members if not name.startswith("_") and name not in used_names]

    not_overridden = {*METHODS, "variables", "unit"} - set(members)
    for name in not_overridden:
        anagrams = [suspect for suspect in suspects if sorted(suspect) == sorted(name)]
        similar = anagrams or difflib.get_close_matches(name, suspects, 1, cutoff=0.85)
        if not similar:
            continue
        misspelt = similar[0]
        message = f"{type(problem).__name__}.{misspelt} overrides nothing. Name it {name}, or less like it"
        if callable(getattr(problem, misspelt)):  # a method that nothing calls
            raise InputError(message)
        warnings.warn(message, stacklevel=2)


def _names_used_by(members: Mapping[str, Any]) -> set[str]:
    """Return the names of the attributes and globals that a class's methods and properties use."""
    names: set[str] = set()
    for member in members.values():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if isinstance(function, types.FunctionType):
            names.update(_names_in(function.__code__))
    return names


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):  # a nested function
            yield from _names_in(constant)


class ProblemProbe(NamedTuple):
    """What a problem returns for random designs on one instance."""

    digest: str  # of all its outputs, which also covers the files that it reads
    size: float  # the mean absolute value of the objective
    lowest: float  # objective, also at the extremes of the rates, the power and the problem's variables


@torch.no_grad()
def probe(model: ProblemModel) -> ProblemProbe:
    """Call the problem's methods on random and on extreme designs, and return a summary of the outputs."""
    x = _random_designs(model)
    outputs: list[Tensor] = []
    for method in METHODS:
        outputs += _call_on_copies(model, x.values, method).values()

    def objective_with(changes: dict[str, Tensor]) -> Tensor:
        return _call_on_copies(model, x.values | changes, "objective")["objective"]

    ordinary_objectives = objective_with({})
    objectives = [ordinary_objectives] + [objective_with(changes) for changes in _extremes(x)]

    checksums = " ".join(_checksum(tensor) for tensor in outputs + objectives)
    digest = hashlib.sha256(checksums.encode()).hexdigest()[:16]
    mean_size = ordinary_objectives.abs().nan_to_num(nan=0.0, posinf=0.0).mean().item()
    lowest = torch.stack(objectives).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0).min().item()
    return ProblemProbe(digest, size=mean_size or 1.0, lowest=float(f"{lowest:.3g}"))


def _extremes(x: Designs) -> Iterator[dict[str, Tensor]]:
    """Yield changes to the values of `x`: each combination of extreme rates, powers and variables."""
    max_power = x.instance.scenario.max_power_w
    to_full_power = (max_power / x.power).sqrt()
    at_full_power = x.precoders * to_full_power[..., None, None]
    combinations = itertools.product(_extreme_rates(x), _POWER_SHARES, _extreme_variables(x))
    for user_rates, power_share, variables in combinations:
        factors = user_rates / x.user_rates
        yield {
            "user_rates": user_rates,
            "common_shares": factors * x.common_shares,
            "private_rates": factors * x.private_rates,
            "precoders": power_share**0.5 * at_full_power,
            **variables,
        }


def _extreme_rates(x: Designs) -> list[Tensor]:
    """Return three sets of user rates: all just above the floors, half of them high, and all high."""
    least = torch.tensor(x.instance.scenario.rate_floors + _LEAST_RATE)
    half_high = x.user_rates > x.user_rates.median()
    none_high = torch.zeros_like(half_high)
    all_high = torch.ones_like(half_high)
    return [least + _HIGH_RATE * is_high for is_high in (none_high, half_high, all_high)]


def _extreme_variables(x: Designs) -> list[dict[str, Tensor]]:
    """Return changes to the problem's variables: none, all to their lower bounds, and all to their upper bounds."""
    extremes: list[dict[str, Tensor]] = [{}]
    if not x.model.variables:
        return extremes
    for fraction in (0, 1):
        changes = {}
        for name, bounds in x.model.variables.items():
            at_bound = torch.tensor(bounds.at(fraction))
            changes[f"extra_{name}"] = at_bound.expand_as(x.extra[name])
        extremes.append(changes)
    return extremes


def _checksum(tensor: Tensor) -> str:
    """Return a sum with a weight for each entry, so that a swap or a conjugate shows too. Rounding does not show."""
    complex_entries = tensor.numpy(force=True).astype(complex).ravel()
    entries = finite(complex_entries.view(float))
    weights = np.random.default_rng(0).random(len(entries))
    return f"{entries @ weights:.8g}"


@torch.no_grad()
def reads_positions(model: ProblemModel) -> bool:
    """Return whether the objective or a constraint depends on the positions other than through the channel."""
    x = _random_designs(model)
    moved = Designs(model, x.values | {"positions": 0.9 * x.positions})
    moved.hops = x.hops
    return not torch.equal(objective_and_constraints(x), objective_and_constraints(moved))
