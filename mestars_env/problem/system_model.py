"""The system model for NumPy, torch and JAX arrays, in batches and with gradients. It is written on the array API."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from mestars_env import channel
from mestars_env.errors import InputError, as_numbers
from mestars_env.instance import Instance
from mestars_env.paths import Paths
from mestars_env.problem.objective import Array
from mestars_env.problem.rates import CsiErrors
from mestars_env.scenario import Scenario
from mestars_env.users import reflected


class Constants(NamedTuple):
    """One instance as arrays, or a batch with one more axis in front. See `mestars_env.channel` for the equations."""

    incident: Array  # (2, L), radians per wavelength
    rows: Array  # (L, N_B)
    departing: Array  # (K, 2, M)
    gains: Array  # (K, M, 1)
    reflects: Array  # (K, 1): one or zero
    to_snr: Array  # (K, 1): √(P / σ²)
    amplitude: Array  # (1, 1): √P
    csi_error: Array  # (1, 1): the fields of `CsiErrors`, like the next two
    error_radius: Array
    error_variance: Array
    common_stream: Array  # (1,): one or zero
    bound_inbound: Array  # (N_S, N_B)
    bound_outbound: Array  # (K, N_S)
    direct: Array  # (K, N_B)


@functools.lru_cache(maxsize=64)
def _shared_constants(scenario: Scenario, paths: Paths) -> tuple[np.ndarray, ...]:
    return (
        2 * np.pi * paths.inbound_directions.T,
        channel.antenna_rows(paths, scenario.n_antennas),
        2 * np.pi * paths.outbound_directions.mT,
        paths.outbound_gains[..., None],
        reflected(scenario.users).astype(float),
        np.sqrt(scenario.max_power_w / scenario.noise_w)[:, None],
        np.full((1, 1), scenario.max_power_w**0.5),
        *(np.full((1, 1), size) for size in CsiErrors.of(scenario)),
        np.full(1, float(scenario.access == "rsma")),
    )


def constants_of(instance: Instance) -> Constants:
    own = channel.bound_inbound(instance), channel.bound_outbound(instance), channel.direct_rows(instance)
    return Constants._make((*_shared_constants(instance.scenario, channel.plane_waves(instance)), *own))


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Path lists differ in length, so they are padded with paths of no gain."""
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), arrays[0].dtype)
    for place, array in zip(stack, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stack


def batched_constants(instances: Sequence[Instance]) -> Constants:
    """Those of instances with equal N_S, K and N_B, with one more axis in front."""
    return Constants._make(map(_stacked, zip(*map(constants_of, instances), strict=True)))


def energy(values: Array) -> Array:
    """|z|², whose gradient at zero is finite, unlike that of |z|."""
    return values.real**2 + values.imag**2


def hops(xp: ModuleType, constants: Constants, positions: Array) -> tuple[Array, Array]:
    """H, (..., N_S, N_B), and h, (..., K, N_S)."""
    inbound = xp.exp(1j * (positions @ constants.incident)) @ constants.rows
    outbound = xp.exp(1j * (positions[..., None, :, :] @ constants.departing)) @ constants.gains
    return inbound + constants.bound_inbound, outbound[..., 0] + constants.bound_outbound


def cascade(
    xp: ModuleType, inbound: Array, outbound: Array, reflects: Array, reflection: Array, transmission: Array
) -> Array:
    """h_uᴴ Ξ_uᴴ H, (..., K, N_B)."""
    coefficients = reflects * reflection[..., None, :] + (1 - reflects) * transmission[..., None, :]
    return xp.conj(outbound * coefficients) @ inbound


def error_sizes(constants: Constants, papers_model: bool) -> tuple[Array, ...]:
    """For `power_terms`, which spares the paper's model the work of the others."""
    if papers_model:
        return (constants.csi_error,)
    return constants.csi_error, constants.error_radius, constants.error_variance


def _root(xp: ModuleType, values: Array) -> Array:
    """√, with a gradient of zero at zero."""
    return xp.where(values > 0, xp.sqrt(xp.where(values > 0, values, xp.ones_like(values))), values * 0)


def power_terms(
    xp: ModuleType, channels: Array, precoders: Array, outer: Array, radius: Array = None, variance: Array = None
) -> tuple[Array, Array, Array, Array]:
    """At each user, as `CsiErrors` says: the common signal and what interferes with it, then the same for its own."""
    least = most = energy(channels @ precoders.mT)
    strengths, powers = xp.sum(energy(channels), axis=-1)[..., None], xp.sum(energy(precoders), axis=-1)[..., None, :]
    own = xp.eye(channels.shape[-2], dtype=least.dtype, device=array_api_compat.device(least))
    common_noise = private_noise = 0.0
    if radius is not None:
        amplitudes, margins = _root(xp, least), radius * _root(xp, strengths * powers)
        noise, spare = variance * strengths * powers, amplitudes - margins
        least, most = xp.where(spare > 0, spare, spare * 0) ** 2, (amplitudes + margins) ** 2 + noise
        common_noise, private_noise = noise[..., 0], xp.sum(noise[..., 1:] * own, axis=-1)
    margins = outer * strengths * powers
    least, most = least - margins, (most + margins)[..., 1:]
    return (
        least[..., 0],
        xp.sum(most, axis=-1) + common_noise,
        xp.sum(least[..., 1:] * own, axis=-1),
        xp.sum(most * (1 - own), axis=-1) + private_noise,
    )


def worst_case_rates(xp: ModuleType, channels: Array, precoders: Array, *errors: Array) -> tuple[Array, Array]:
    """The common and the private rates, each (..., K), where the noise is one."""

    def rate(signal: Array, interference: Array) -> Array:
        return xp.log1p(xp.where(signal > 0, signal, xp.zeros_like(signal)) / (interference + 1)) / float(np.log(2))

    terms = power_terms(xp, channels, precoders, *errors)
    return rate(*terms[:2]), rate(*terms[2:])


class SystemModel:
    """The channels and worst-case rates of one instance or a list, with gradients in every variable.

    Answers are of the kind, precision and device of the arrays that you pass: NumPy, torch or JAX. NumPy arrays may
    be mixed with either. The model checks no constraint. For a number to publish, give the design to `evaluate`.
    JAX's gradient in a complex variable is the conjugate of torch's, so conjugate it before you take a step along it.

    Args:
        instances: One instance, or a list with equal N_S, K and N_B. For a list, every array has a batch axis in front
            of the shapes below. Further axes may come before that, such as one for several starts.

    Example:
        >>> import torch
        >>> import baselines
        >>> from mestars_env import Instance, Scenario, SystemModel
        >>> instance = Instance.draw(Scenario())
        >>> model, design = SystemModel(instance), baselines.solve(instance, "stay").design
        >>> positions = torch.tensor(design.positions, requires_grad=True)
        >>> common, private = model.rates(positions, design.reflection, design.transmission, design.precoders)
        >>> sum_rate = common.min() + private.sum()
        >>> sum_rate.backward()
        >>> round(sum_rate.item(), 1), positions.grad.shape
        (12.4, torch.Size([16, 2]))
    """

    def __init__(self, instances: Instance | Sequence[Instance]) -> None:
        listed = [instances] if isinstance(instances, Instance) else instances
        if not isinstance(listed, Sequence) or not listed or not all(isinstance(one, Instance) for one in listed):
            raise InputError("SystemModel takes an Instance, or a list of one or more")
        sizes = {(one.scenario.n_elements, one.scenario.n_users, one.scenario.n_antennas) for one in listed}
        if len(sizes) > 1:
            raise InputError(
                f"the instances must have the same numbers of elements, users and antennas, got {sorted(sizes)}"
            )
        elements, users, antennas = sizes.pop()
        self._batch = () if isinstance(instances, Instance) else (len(listed),)
        self._papers_errors = all(one.scenario.csi_nmse_db is None for one in listed)
        self._shapes = {
            "positions": (elements, 2),
            "reflection": (elements,),
            "transmission": (elements,),
            "precoders": (users + 1, antennas),
        }
        if self._batch:
            self._constants = batched_constants(listed)
        else:  # copies, since torch.compile cannot take read-only arrays
            self._constants = Constants._make(map(np.array, constants_of(listed[0])))

    def channels(self, positions: Array) -> tuple[Array, Array, Array]:
        """The two hops and the direct link. User u's channel is direct[u] + h_uᴴ Ξ_uᴴ H.

        Args:
            positions: (N_S, 2) in wavelengths.

        Returns:
            H (N_S, N_B), h (K, N_S) and the direct rows (K, N_B), which are zero without a direct link. All are complex
            amplitudes, with the path loss in them.
        """
        xp, constants, (positions,) = self._converted(positions=positions)
        return *hops(xp, constants, positions), constants.direct

    def rates(self, positions: Array, reflection: Array, transmission: Array, precoders: Array) -> tuple[Array, Array]:
        """The rates that the fields of a `Design` promise under the scenario's `csi_model`.

        Args:
            positions: (N_S, 2) in wavelengths.
            reflection: (N_S,) complex.
            transmission: (N_S,) complex.
            precoders: (K+1, N_B) complex in √W, with the common stream first.

        Returns:
            The common and the private rates, each (K,) in bit/s/Hz. The common stream carries the least of the common
            rates, so the sum rate is that plus all private rates.
        """
        given = {"positions": positions, "reflection": reflection, "transmission": transmission, "precoders": precoders}
        xp, constants, (positions, reflection, transmission, precoders) = self._converted(**given)
        inbound, outbound = hops(xp, constants, positions)
        # Raw powers near 1e-11 and their products would not suit float32, so noise and power are scaled to one.
        through = cascade(xp, inbound, constants.to_snr * outbound, constants.reflects, reflection, transmission)
        channels = through + constants.to_snr * constants.direct
        errors = error_sizes(constants, self._papers_errors)
        common, private = worst_case_rates(xp, channels, precoders / constants.amplitude, *errors)
        return constants.common_stream * common, private

    def _converted(self, **given: Array) -> tuple[ModuleType, Constants, list[Array]]:
        """The constants and the checked arrays, all of one kind and precision and on one device."""
        arrays = {name: _as_array(name, value) for name, value in given.items()}
        self._check_shapes(arrays)
        leading = [one for one in arrays.values() if not isinstance(one, np.ndarray)] or list(arrays.values())
        try:
            xp, device = array_api_compat.array_namespace(*leading), array_api_compat.device(leading[0])
        except TypeError:
            raise InputError(
                "the arrays must all be of torch or all of JAX. Only NumPy's mix with the others"
            ) from None
        if "complex" in str(arrays["positions"].dtype):
            raise InputError("positions must be real, got complex values")
        kinds = [str(one.dtype) for one in leading if "int" not in str(one.dtype)]
        double = not kinds or any(kind.endswith(("float64", "complex128")) for kind in kinds)
        real, complex_ = (xp.float64, xp.complex128) if double else (xp.float32, xp.complex64)

        def converted(array: Array, is_complex: bool) -> Array:
            dtype = complex_ if is_complex else real
            if isinstance(array, np.ndarray):
                return xp.asarray(np.array(array), dtype=dtype, device=device)
            return xp.astype(array, dtype, copy=False)

        constants = Constants(*(converted(array, np.iscomplexobj(array)) for array in self._constants))
        return xp, constants, [converted(array, name != "positions") for name, array in arrays.items()]

    def _check_shapes(self, arrays: dict[str, Array]) -> None:
        further = {}
        for name, array in arrays.items():
            wanted, shape = (*self._batch, *self._shapes[name]), tuple(array.shape)
            if shape[-len(wanted) :] != wanted:
                raise InputError(f"{name} must have shape {wanted}, perhaps after further axes, got {shape}")
            further[name] = shape[: -len(wanted)]
        try:
            np.broadcast_shapes(*further.values())
        except ValueError:
            raise InputError(f"the further axes in front do not agree: {further}") from None


def _as_array(name: str, value: Any) -> Array:
    if array_api_compat.is_array_api_obj(value) and not isinstance(value, np.ndarray):
        return value
    return as_numbers(name, value)
