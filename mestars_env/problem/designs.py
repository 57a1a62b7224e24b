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

RATES = (
    "user_rates",
    "private_rates",
    "common_shares",
    "common_rates",
)  # the entries of `Designs.values` that are rates
_SHAKES, _SHAKE, _NUDGE = 12, 0.2, 1e-3
_default_dtype_lock = threading.RLock()


class ProblemError(InputError):
    """It already names the method at fault, which another may have called."""


class Bounds(NamedTuple):
    """Of one of a problem's variables."""

    low: np.ndarray
    high: np.ndarray

    @property
    def idle(self) -> np.ndarray:
        """The value for a method that does not know the variable."""
        return np.clip(0.0, self.low, self.high)

    def at(self, share: Any) -> np.ndarray:
        return self.low + share * (self.high - self.low)


class ProblemModel:
    """A problem on one instance."""

    def __init__(self, instance: Instance, problem: Any, variables: Mapping[str, Bounds]) -> None:
        if threads.is_forked():  # the parent's OpenMP threads are gone, and torch would wait for them for ever
            torch.set_num_threads(1)
        self.instance, self.problem, self.variables = instance, problem, variables
        self.constants = Constants._make(map(torch.tensor, constants_of(instance)))
        self.usual_noise, self._weights = map(torch.tensor, (instance.scenario.noise_w, instance.scenario.weights))

    def usual_hops(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return *hops(torch, self.constants, positions), self.constants.direct.clone()

    def usual_objective(self, user_rates: Tensor) -> Tensor:
        return user_rates.amin(-1) if self.instance.scenario.objective == "max-min" else user_rates @ self._weights

    def name_of(self, method: str) -> str:
        return f"{type(self.problem).__name__}.{method}"


class Designs:
    """`Problem` describes the attributes that users see. `values` holds all tensors, a variable's as `extra_NAME`."""

    def __init__(self, model: ProblemModel, values: dict[str, Tensor]) -> None:
        self.model, self.values, self.instance = model, values, model.instance
        self.positions, self.precoders = values["positions"], values["precoders"]
        self.reflection, self.transmission = values["reflection"], values["transmission"]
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
        return tuple(part.to(torch.complex128) for part in answer(self, "hops").values())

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
        """The ascent needs only the least of them, so it leaves them to be computed for a problem that asks."""
        self._check_has_rates("common_rates")
        if "common_rates" in self.values:
            return self.values["common_rates"]
        inbound, outbound, direct = self.hops
        channels = (outbound * self.coefficients).conj() @ inbound + direct
        with_unit_noise = channels * answer(self, "noise")["noise"].rsqrt().unsqueeze(-1)
        errors = error_sizes(self.model.constants, papers_model=self.instance.scenario.csi_nmse_db is None)
        common, _ = worst_case_rates(torch, with_unit_noise, self.precoders, *errors)
        return self.model.constants.common_stream * common

    def _check_has_rates(self, name: str) -> None:
        if "user_rates" not in self.values:
            raise InputError(f"hops and noise cannot use x.{name}, which follow from them")


def stacked_designs(model: ProblemModel, designs: Sequence[Design | NomaDesign]) -> Designs:
    """With one leading axis. NOMA has a common stream of no power."""
    fields = ("positions", "reflection", "transmission", "precoders")
    arrays = {name: np.array([getattr(design, name) for design in designs]) for name in fields}
    arrays |= {f"extra_{name}": np.array([design.extra[name] for design in designs]) for name in model.variables}
    if isinstance(designs[0], NomaDesign):
        arrays["precoders"] = np.pad(arrays["precoders"], ((0, 0), (1, 0), (0, 0)))
    return Designs(model, {name: torch.from_numpy(array) for name, array in arrays.items()})


def at_layouts(x: Designs, layouts: np.ndarray) -> Designs:
    """A copy of the one design in `x` for each of the (layouts, N_S, 2) positions."""
    values = {name: value.expand(len(layouts), *value.shape[1:]) for name, value in x.values.items()}
    return Designs(x.model, values | {"positions": torch.tensor(layouts)})


def _as_tensors(method: str, found: Any, x: Designs) -> dict[str, Tensor]:
    if method == "hops":
        inbound, outbound, direct = found
        direct = torch.zeros_like(x.model.constants.direct) if direct is None else direct
        found = {"H": inbound, "h": outbound, "the direct rows": direct}
    elif method != "constraints":
        found = {method: found}
    elif not isinstance(found, Mapping):
        raise TypeError(f"it must return a dict of named values, got {type(found).__name__}")
    if any(isinstance(part, tuple) for part in found.values()):
        raise TypeError("a tuple is no tensor. For the least or the largest entry, write .amin(-1) or .amax(-1)")
    return {name: part if torch.is_tensor(part) else torch.tensor(np.array(part)) for name, part in found.items()}


def _explained(error: Exception) -> str:
    if "requires grad" in str(error):  # torch's own advice would cut the gradient
        return "A gradient must flow, so write it in torch, and make each NumPy constant a tensor with torch.tensor."
    if isinstance(error, RecursionError):
        return "It calls itself. For the instance's channel, call super().hops(x)."
    is_about_precision = isinstance(error, RuntimeError) and "double" in str(error).lower()
    hint = ". x holds float64 and complex128, so give your tensors those types" if is_about_precision else ""
    return f"{type(error).__name__}: {error}{hint}"


@contextmanager
def _in_double_precision() -> Iterator[None]:
    """Torch's default type holds for the whole process, so only one thread at a time may swap it."""
    with _default_dtype_lock:
        usual = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            yield
        finally:
            torch.set_default_dtype(usual)


def answer(x: Designs, method: str) -> dict[str, Tensor]:
    """What one of the problem's methods returns, as tensors by name. New tensors in it have double precision."""
    try:
        with _in_double_precision():
            return _as_tensors(method, getattr(x.model.problem, method)(x), x)
    except ProblemError:
        raise
    except Exception as error:  # the user's code
        where = f"{x.model.name_of(method)} fails on designs with the leading axes {tuple(x.positions.shape[:-2])}"
        raise ProblemError(f"{where}. {_explained(error)}") from error


def goals(x: Designs) -> Tensor:
    """(..., 1 + constraints): the objective, and then every entry of every constraint."""
    parts = (*answer(x, "objective").values(), *answer(x, "constraints").values())
    return torch.cat([part.reshape(*x.positions.shape[:-2], -1) for part in parts], -1).double()


def shaken(x: Designs, sizes: Tensor, seed: int = 0) -> Designs:
    """Copies of `x` along one more leading axis, each changed at random by about its share in `sizes`."""
    generator = torch.Generator().manual_seed(seed)
    values: dict[str, Tensor] = {}
    for name, value in x.values.items():
        if name in RATES and name != "user_rates":
            continue
        own_axes = value.shape[x.positions.dim() - 2 :]
        shape = (len(sizes), *[1] * (value.dim() - len(own_axes)), *own_axes)  # all designs are shaken alike
        size = sizes.reshape(-1, *[1] * value.dim())
        noise = size * torch.randn(shape, dtype=value.dtype, generator=generator)
        if name == "user_rates":
            factors = noise.exp()  # shared by a user's rates, so that its share and private rate still add up
            values |= {rate: x.values[rate] * factors for rate in RATES if rate in x.values}
        elif name == "precoders":
            typical = energy(value).mean((-2, -1), keepdim=True).sqrt()
            values[name] = value * noise[..., :1, :1].real.exp() + typical * noise
        elif name.startswith("extra_"):
            low, high = map(torch.tensor, x.model.variables[name.removeprefix("extra_")])
            values[name] = (value + 0.3 * (high - low) * noise).clamp(low, high)
        else:
            values[name] = value + noise
    return Designs(x.model, values)


@torch.no_grad()
def spreads(x: Designs) -> Tensor:
    """How far each of the `goals` moves when the designs change by about a fifth. It stands in for their units."""
    sizes = torch.full((1 + _SHAKES,), _SHAKE, dtype=torch.float64)
    sizes[0] = 0.0
    found = goals(shaken(x, sizes))
    changes = (found[1:] - found[0]).nan_to_num(0.0, 0.0, 0.0).abs().mean(0)
    return torch.where(changes > 0, changes, _SHAKE * found[0].abs().nan_to_num(0.0, 0.0) + 1e-200)


@torch.no_grad()
def is_flat(x: Designs) -> bool:
    """Whether the objective stays exactly as it is around all of these designs, so that no ascent can leave them."""
    sizes = torch.full((1 + _SHAKES,), _NUDGE, dtype=torch.float64)
    sizes[0] = 0.0
    objectives = answer(shaken(x, sizes), "objective")["objective"]
    return bool((objectives == objectives[0]).all())


def finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0.0)


@contextmanager
def gradients_on() -> Iterator[None]:
    """Learning libraries may step an environment with them switched off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
