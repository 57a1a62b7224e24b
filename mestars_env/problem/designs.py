"""The `x` that a problem's methods get, and the one place that calls those methods."""

import functools
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mestars_env.design import Design, NomaDesign
from mestars_env.errors import InputError
from mestars_env.host import threads
from mestars_env.instance import Instance
from mestars_env.problem.system_model import Constants, constants_of, energy, error_sizes, hops, worst_case_rates

# The entries of `Designs.values` that are rates.
RATES = ("user_rates", "private_rates", "common_shares", "common_rates")
_PERTURBED_COPIES = 12
_SPREAD_PERTURBATION = 0.2  # the relative size of the changes in `goal_scales`
_FLATNESS_PERTURBATION = 1e-3  # and in `is_flat`
_default_dtype_lock = threading.RLock()


class ProblemError(InputError):
    """An error in a user's method. Its message names the method at fault, which another may have called."""


class Bounds(NamedTuple):
    """The bounds of one of a problem's variables."""

    low: np.ndarray
    high: np.ndarray

    @property
    def idle(self) -> np.ndarray:
        """The value for a method that does not know the variable."""
        return np.clip(0.0, self.low, self.high)

    def at(self, fraction: Any) -> np.ndarray:
        """Return the value at this fraction of the way from `low` to `high`."""
        return self.low + fraction * (self.high - self.low)


class ProblemModel:
    """A user's problem on one instance, with that instance's constants as tensors."""

    def __init__(self, instance: Instance, problem: Any, variables: Mapping[str, Bounds]) -> None:
        if threads.is_forked():  # the parent's OpenMP threads are gone, and torch would wait for them for ever
            torch.set_num_threads(1)
        self.instance = instance
        self.problem = problem
        self.variables = variables
        self.constants = Constants._make(torch.tensor(array) for array in constants_of(instance))
        self.usual_noise = torch.tensor(instance.scenario.noise_w)
        self._weights = torch.tensor(instance.scenario.weights)

    def usual_hops(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the instance's H, h and direct rows at these positions."""
        inbound, outbound = hops(torch, self.constants, positions)
        return inbound, outbound, self.constants.direct.clone()

    def usual_objective(self, user_rates: Tensor) -> Tensor:
        """Return the scenario's objective for these (..., K) rates."""
        if self.instance.scenario.objective == "max-min":
            return user_rates.amin(-1)
        return user_rates @ self._weights

    def name_of(self, method: str) -> str:
        """Return the method's name for messages, such as "Efficiency.objective"."""
        return f"{type(self.problem).__name__}.{method}"


class Designs:
    """A batch of designs for one instance, as tensors. `Problem` describes the attributes that users see.

    `values` holds all tensors by name. A variable of the problem is there as `extra_NAME`.
    """

    def __init__(self, model: ProblemModel, values: dict[str, Tensor]) -> None:
        self.model = model
        self.values = values
        self.instance = model.instance
        self.positions = values["positions"]
        self.precoders = values["precoders"]
        self.reflection = values["reflection"]
        self.transmission = values["transmission"]
        self.extra = {name: values[f"extra_{name}"] for name in model.variables}

    @functools.cached_property
    def power(self) -> Tensor:
        return energy(self.precoders).sum((-2, -1))

    @functools.cached_property
    def coefficients(self) -> Tensor:
        reflects = self.model.constants.reflects > 0
        return torch.where(reflects, self.reflection.unsqueeze(-2), self.transmission.unsqueeze(-2))

    @functools.cached_property
    def hops(self) -> tuple[Tensor, ...]:
        outputs = call_method(self, "hops")
        return tuple(output.to(torch.complex128) for output in outputs.values())

    @property
    def user_rates(self) -> Tensor:
        self._check_has_rates("user_rates")
        return self.values["user_rates"]

    @property
    def private_rates(self) -> Tensor:
        self._check_has_rates("private_rates")
        return self.values["private_rates"]

    @property
    def common_shares(self) -> Tensor:
        self._check_has_rates("common_shares")
        return self.values["common_shares"]

    @functools.cached_property
    def common_rates(self) -> Tensor:
        """These are computed only for a problem that asks, since the gradient ascent needs only the least of them."""
        self._check_has_rates("common_rates")
        if "common_rates" in self.values:
            return self.values["common_rates"]
        constants = self.model.constants
        inbound, outbound, direct = self.hops
        channels = (outbound * self.coefficients).conj() @ inbound + direct
        noise = call_method(self, "noise")["noise"]
        with_unit_noise = channels * noise.rsqrt().unsqueeze(-1)
        errors = error_sizes(constants, papers_model=self.instance.scenario.csi_nmse_db is None)
        common, _ = worst_case_rates(torch, with_unit_noise, self.precoders, *errors)
        return constants.common_stream * common

    def _check_has_rates(self, name: str) -> None:
        if "user_rates" not in self.values:
            raise InputError(f"hops and noise cannot use x.{name}, which follow from them")


def stacked_designs(model: ProblemModel, designs: Sequence[Design | NomaDesign]) -> Designs:
    """Return the designs along one leading axis. A NOMA design gets a common stream of no power."""
    arrays = {}
    for name in ("positions", "reflection", "transmission", "precoders"):
        arrays[name] = np.array([getattr(design, name) for design in designs])
    for name in model.variables:
        arrays[f"extra_{name}"] = np.array([design.extra[name] for design in designs])
    if isinstance(designs[0], NomaDesign):
        one_stream_in_front = ((0, 0), (1, 0), (0, 0))
        arrays["precoders"] = np.pad(arrays["precoders"], one_stream_in_front)
    return Designs(model, {name: torch.from_numpy(array) for name, array in arrays.items()})


def repeated_values(x: Designs, count: int) -> dict[str, Tensor]:
    """Return the values of the one design in `x`, repeated `count` times along its leading axis."""
    return {name: value.expand(count, *value.shape[1:]) for name, value in x.values.items()}


def at_layouts(x: Designs, layouts: np.ndarray) -> Designs:
    """Return a copy of the one design in `x` for each of the (layouts, N_S, 2) positions."""
    values = repeated_values(x, len(layouts))
    values["positions"] = torch.tensor(layouts)
    return Designs(x.model, values)


def _named_outputs(method: str, returned: Any, x: Designs) -> Mapping[str, Any]:
    """Return what a method has returned as a dict. Messages use its names."""
    if method == "hops":
        inbound, outbound, direct = returned
        if direct is None:
            direct = torch.zeros_like(x.model.constants.direct)
        return {"H": inbound, "h": outbound, "the direct rows": direct}
    if method != "constraints":
        return {method: returned}
    if not isinstance(returned, Mapping):
        raise TypeError(f"it must return a dict of named values, got {type(returned).__name__}")
    return returned


def _as_tensors(outputs: Mapping[str, Any]) -> dict[str, Tensor]:
    if any(isinstance(output, tuple) for output in outputs.values()):
        raise TypeError("a tuple is no tensor. For the least or the largest entry, write .amin(-1) or .amax(-1)")
    tensors = {}
    for name, output in outputs.items():
        tensors[name] = output if torch.is_tensor(output) else torch.tensor(np.array(output))
    return tensors


def _explanation(error: Exception) -> str:
    """Return the message for an error in a user's method, with advice for the previous_dtype causes."""
    if "requires grad" in str(error):  # torch's own advice would cut the gradient
        return "A gradient must flow, so write it in torch, and make each NumPy constant a tensor with torch.tensor."
    if isinstance(error, RecursionError):
        return "It calls itself. For the instance's channel, call super().hops(x)."
    is_about_precision = isinstance(error, RuntimeError) and "double" in str(error).lower()
    hint = ". x holds float64 and complex128, so give your tensors those types" if is_about_precision else ""
    return f"{type(error).__name__}: {error}{hint}"


@contextmanager
def _in_double_precision() -> Iterator[None]:
    """Make float64 torch's default type. That holds for the whole process, so one thread at a time may swap it."""
    with _default_dtype_lock:
        previous_dtype = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            yield
        finally:
            torch.set_default_dtype(previous_dtype)


def call_method(x: Designs, method: str) -> dict[str, Tensor]:
    """Call one of the problem's methods, and return its outputs as tensors by name.

    Tensors that the method makes have double precision.
    """
    try:
        with _in_double_precision():
            returned = getattr(x.model.problem, method)(x)
            return _as_tensors(_named_outputs(method, returned, x))
    except ProblemError:
        raise
    except Exception as error:  # the user's code
        where = f"{x.model.name_of(method)} fails on designs with the leading axes {tuple(x.positions.shape[:-2])}"
        raise ProblemError(f"{where}. {_explanation(error)}") from error


def objective_and_constraints(x: Designs) -> Tensor:
    """Return the objective and then every entry of every constraint, as (..., 1 + constraints)."""
    leading_shape = x.positions.shape[:-2]
    objective = call_method(x, "objective")["objective"]
    constraints = call_method(x, "constraints").values()
    columns = [output.reshape(*leading_shape, -1) for output in (objective, *constraints)]
    return torch.cat(columns, -1).double()


def perturbed(x: Designs, sizes: Tensor, seed: int = 0) -> Designs:
    """Return a copy of `x` for each of the relative `sizes`, changed at random by about that much.

    The copies lie along one more leading axis.
    """
    generator = torch.Generator().manual_seed(seed)
    leading_axes = x.positions.dim() - 2
    values: dict[str, Tensor] = {}
    for name, value in x.values.items():
        if name in RATES and name != "user_rates":
            continue  # it changes with the user rates
        noise = _scaled_noise(value, leading_axes, sizes, generator)
        if name == "user_rates":
            factors = noise.exp()  # shared by a user's rates, so that its share and private rate still add up
            values |= {rate: x.values[rate] * factors for rate in RATES if rate in x.values}
        elif name == "precoders":
            typical_entry = energy(value).mean((-2, -1), keepdim=True).sqrt()
            overall_factor = noise[..., :1, :1].real.exp()  # so that the total power changes too
            values[name] = value * overall_factor + typical_entry * noise
        elif name.startswith("extra_"):
            bounds = x.model.variables[name.removeprefix("extra_")]
            low = torch.tensor(bounds.low)
            high = torch.tensor(bounds.high)
            values[name] = (value + 0.3 * (high - low) * noise).clamp(low, high)
        else:
            values[name] = value + noise
    return Designs(x.model, values)


def _scaled_noise(value: Tensor, leading_axes: int, sizes: Tensor, generator: torch.Generator) -> Tensor:
    """Return Gaussian noise of each of the `sizes`, which broadcasts against `value`. All designs get the same."""
    shape_of_one_design = value.shape[leading_axes:]
    shape = (len(sizes), *[1] * leading_axes, *shape_of_one_design)
    scales = sizes.reshape(-1, *[1] * value.dim())
    return scales * torch.randn(shape, dtype=value.dtype, generator=generator)


def _original_and_perturbed(x: Designs, size: float) -> Designs:
    """Return `x` itself and then perturbed copies of it, along one more leading axis."""
    sizes = torch.full((1 + _PERTURBED_COPIES,), size, dtype=torch.float64)
    sizes[0] = 0.0
    return perturbed(x, sizes)


@torch.no_grad()
def goal_scales(x: Designs) -> Tensor:
    """Return how far the objective and each constraint move when the designs change by a fifth. That is their unit."""
    values = objective_and_constraints(_original_and_perturbed(x, _SPREAD_PERTURBATION))
    original = values[0]
    changes = (values[1:] - original).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
    mean_changes = changes.abs().mean(0)
    magnitudes = original.abs().nan_to_num(nan=0.0, posinf=0.0)
    where_constant = _SPREAD_PERTURBATION * magnitudes + 1e-200  # above zero, since callers divide by it
    return torch.where(mean_changes > 0, mean_changes, where_constant)


@torch.no_grad()
def is_flat(x: Designs) -> bool:
    """Return whether the objective is exactly constant around these designs, so that no ascent can leave them."""
    nearby = _original_and_perturbed(x, _FLATNESS_PERTURBATION)
    objectives = call_method(nearby, "objective")["objective"]
    return bool((objectives == objectives[0]).all())


def finite(array: np.ndarray) -> np.ndarray:
    """Return the array with zeros in place of NaN and infinite entries."""
    return np.where(np.isfinite(array), array, 0.0)


@contextmanager
def gradients_on() -> Iterator[None]:
    """Switch gradients on, since learning libraries may step an environment with them switched off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
