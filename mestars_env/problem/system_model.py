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

    incident: Array  # (2, L): 2π d_l, the inbound wave vectors in radians per wavelength
    rows: Array  # (L, N_B): α_l exp(-jπ b s_l), each inbound path at the antennas
    departing: Array  # (K, 2, M): 2π e_um, the outbound wave vectors
    gains: Array  # (K, M, 1): β_um, the outbound gains
    reflects: Array  # (K, 1): one for a user on the reflecting side, and otherwise zero
    to_snr: Array  # (K, 1): √(P / σ²)
    amplitude: Array  # (1, 1): √P
    csi_error: Array  # (1, 1): the fields of `CsiErrors`, like the next two
    error_radius: Array
    error_variance: Array
    common_stream: Array  # (1,): zero where the scenario forbids that stream, and otherwise one
    bound_inbound: Array  # (N_S, N_B): the part of H that does not change when an element moves
    bound_outbound: Array  # (K, N_S): the same part of h
    direct: Array  # (K, N_B)


@functools.lru_cache(maxsize=64)
def _shared_constants(scenario: Scenario, paths: Paths) -> dict[str, np.ndarray]:
    """Return the fields of `Constants` that all instances with this scenario and these plane waves share."""
    errors = CsiErrors.of(scenario)
    return {
        "incident": 2 * np.pi * paths.inbound_directions.T,
        "rows": channel.antenna_rows(paths, scenario.n_antennas),
        "departing": 2 * np.pi * paths.outbound_directions.mT,
        "gains": paths.outbound_gains[..., None],
        "reflects": reflected(scenario.users).astype(float),
        "to_snr": np.sqrt(scenario.max_power_w / scenario.noise_w)[:, None],
        "amplitude": np.full((1, 1), scenario.max_power_w**0.5),
        "csi_error": np.full((1, 1), errors.outer),
        "error_radius": np.full((1, 1), errors.radius),
        "error_variance": np.full((1, 1), errors.variance),
        "common_stream": np.full(1, float(scenario.access == "rsma")),
    }


def constants_of(instance: Instance) -> Constants:
    return Constants(
        **_shared_constants(instance.scenario, channel.plane_waves(instance)),
        bound_inbound=channel.bound_inbound(instance),
        bound_outbound=channel.bound_outbound(instance),
        direct=channel.direct_rows(instance),
    )


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack the arrays along a new first axis. Path lists differ in length, so zeros pad them with paths of no gain."""
    largest_shape = np.max([array.shape for array in arrays], axis=0)
    stack = np.zeros((len(arrays), *largest_shape), arrays[0].dtype)
    for padded, array in zip(stack, arrays, strict=True):
        corner = tuple(slice(length) for length in array.shape)
        padded[corner] = array
    return stack


def batched_constants(instances: Sequence[Instance]) -> Constants:
    """Return the constants of instances with equal N_S, K and N_B, with one more axis in front."""
    by_instance = [constants_of(instance) for instance in instances]
    by_field = zip(*by_instance, strict=True)
    return Constants._make(_stacked(arrays) for arrays in by_field)


def energy(values: Array) -> Array:
    """Return |z|², whose gradient at zero is finite, unlike that of |z|."""
    return values.real**2 + values.imag**2


def hops(xp: ModuleType, constants: Constants, positions: Array) -> tuple[Array, Array]:
    """Return H, (..., N_S, N_B), and h, (..., K, N_S). `xp` is the array library, such as NumPy or torch."""
    arrivals = xp.exp(1j * (positions @ constants.incident))  # (..., N_S, L)
    inbound = arrivals @ constants.rows
    departures = xp.exp(1j * (positions[..., None, :, :] @ constants.departing))  # (..., K, N_S, M)
    outbound = departures @ constants.gains
    return inbound + constants.bound_inbound, outbound[..., 0] + constants.bound_outbound


def cascade(
    xp: ModuleType, inbound: Array, outbound: Array, reflects: Array, reflection: Array, transmission: Array
) -> Array:
    """Return the users' channels through the surface, h_uᴴ Ξ_uᴴ H, as (..., K, N_B)."""
    transmits = 1 - reflects
    coefficients = reflects * reflection[..., None, :] + transmits * transmission[..., None, :]
    return xp.conj(outbound * coefficients) @ inbound


def error_sizes(constants: Constants, papers_model: bool) -> tuple[Array, ...]:
    """Return the last arguments of `power_terms`. The paper's model has only δ, which spares it the others' work."""
    if papers_model:
        return (constants.csi_error,)
    return constants.csi_error, constants.error_radius, constants.error_variance


def _safe_sqrt(xp: ModuleType, values: Array) -> Array:
    """Return the square root, with a gradient of zero at zero instead of an infinite one."""
    is_positive = values > 0
    never_zero = xp.where(is_positive, values, xp.ones_like(values))
    return xp.where(is_positive, xp.sqrt(never_zero), values * 0)


def power_terms(
    xp: ModuleType, channels: Array, precoders: Array, outer: Array, radius: Array = None, variance: Array = None
) -> tuple[Array, Array, Array, Array]:
    """Return the common signal, its interference, the private signal and its interference, each (..., K).

    They are the worst-case powers that `CsiErrors` defines, but a signal is not cut off at zero.
    """
    received = energy(channels @ precoders.mT)  # a², (..., K, K+1)
    channel_gains = xp.sum(energy(channels), axis=-1)[..., None]  # ‖ĝ‖²
    transmit_powers = xp.sum(energy(precoders), axis=-1)[..., None, :]  # ‖v‖²
    users = channels.shape[-2]
    is_own_stream = xp.eye(users, dtype=received.dtype, device=array_api_compat.device(received))

    if radius is None:
        signal = received
        interference = received
        common_self_noise = 0.0
        private_self_noise = 0.0
    else:
        amplitudes = _safe_sqrt(xp, received)
        amplitude_margins = radius * _safe_sqrt(xp, channel_gains * transmit_powers)
        self_noise = variance * channel_gains * transmit_powers
        least_amplitudes = amplitudes - amplitude_margins
        signal = xp.where(least_amplitudes > 0, least_amplitudes, least_amplitudes * 0) ** 2
        interference = (amplitudes + amplitude_margins) ** 2 + self_noise
        common_self_noise = self_noise[..., 0]
        private_self_noise = xp.sum(self_noise[..., 1:] * is_own_stream, axis=-1)

    power_margins = outer * channel_gains * transmit_powers
    signal = signal - power_margins
    from_private_streams = (interference + power_margins)[..., 1:]

    common_signal = signal[..., 0]
    common_interference = xp.sum(from_private_streams, axis=-1) + common_self_noise
    private_signal = xp.sum(signal[..., 1:] * is_own_stream, axis=-1)
    private_interference = xp.sum(from_private_streams * (1 - is_own_stream), axis=-1) + private_self_noise
    return common_signal, common_interference, private_signal, private_interference


def worst_case_rates(xp: ModuleType, channels: Array, precoders: Array, *errors: Array) -> tuple[Array, Array]:
    """Return the common and the private rates, each (..., K), for channels that are scaled to a noise power of one."""

    def rate(signal: Array, interference: Array) -> Array:
        positive_signal = xp.where(signal > 0, signal, xp.zeros_like(signal))
        sinr = positive_signal / (interference + 1)
        return xp.log1p(sinr) / float(np.log(2))

    terms = power_terms(xp, channels, precoders, *errors)
    common_signal, common_interference, private_signal, private_interference = terms
    return rate(common_signal, common_interference), rate(private_signal, private_interference)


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
        listed = _as_instance_list(instances)
        elements, users, antennas = _common_sizes(listed)
        self._batch = () if isinstance(instances, Instance) else (len(listed),)
        self._papers_errors = all(instance.scenario.csi_nmse_db is None for instance in listed)
        self._shapes = {
            "positions": (elements, 2),
            "reflection": (elements,),
            "transmission": (elements,),
            "precoders": (users + 1, antennas),
        }
        if self._batch:
            self._constants = batched_constants(listed)
        else:  # copies, since torch.compile cannot take read-only arrays
            self._constants = Constants._make(np.array(array) for array in constants_of(listed[0]))

    def channels(self, positions: Array) -> tuple[Array, Array, Array]:
        """The two hops and the direct link. User u's channel is direct[u] + h_uᴴ Ξ_uᴴ H.

        Args:
            positions: (N_S, 2) in wavelengths.

        Returns:
            H (N_S, N_B), h (K, N_S) and the direct rows (K, N_B), which are zero without a direct link. All are complex
            amplitudes, with the path loss in them.
        """
        xp, constants, (positions,) = self._converted(positions=positions)
        inbound, outbound = hops(xp, constants, positions)
        return inbound, outbound, constants.direct

    def rates(self, positions: Array, reflection: Array, transmission: Array, precoders: Array) -> tuple[Array, Array]:
        """The rates that the fields of a `Design` are predicted to give under the scenario's `csi_model`.

        Args:
            positions: (N_S, 2) in wavelengths.
            reflection: (N_S,) complex.
            transmission: (N_S,) complex.
            precoders: (K+1, N_B) complex in √W, with the common stream first.

        Returns:
            The common and the private rates, each (K,) in bit/s/Hz. The common stream carries the least of the common
            rates, so the sum rate is that plus all private rates.
        """
        xp, constants, arrays = self._converted(
            positions=positions, reflection=reflection, transmission=transmission, precoders=precoders
        )
        positions, reflection, transmission, precoders = arrays
        inbound, outbound = hops(xp, constants, positions)

        # Raw powers near 1e-11 and their products would not suit float32, so noise and power are scaled to one.
        scaled_outbound = constants.to_snr * outbound
        through_surface = cascade(xp, inbound, scaled_outbound, constants.reflects, reflection, transmission)
        channels = through_surface + constants.to_snr * constants.direct
        scaled_precoders = precoders / constants.amplitude

        errors = error_sizes(constants, self._papers_errors)
        common, private = worst_case_rates(xp, channels, scaled_precoders, *errors)
        return constants.common_stream * common, private

    def _converted(self, **arguments: Array) -> tuple[ModuleType, Constants, list[Array]]:
        """Return the array library, the constants and the checked arguments, in one precision and on one device."""
        arrays = {name: _as_array(name, value) for name, value in arguments.items()}
        self._check_shapes(arrays)
        # Arrays of torch or JAX decide the library, device and precision. NumPy's do so only if there are no others.
        not_of_numpy = [array for array in arrays.values() if not isinstance(array, np.ndarray)]
        deciding = not_of_numpy or list(arrays.values())
        xp, device = _library_and_device(deciding)
        if "complex" in str(arrays["positions"].dtype):
            raise InputError("positions must be real, got complex values")
        real_dtype, complex_dtype = _dtypes(xp, deciding)

        def converted(array: Array, is_complex: bool) -> Array:
            dtype = complex_dtype if is_complex else real_dtype
            if isinstance(array, np.ndarray):
                return xp.asarray(np.array(array), dtype=dtype, device=device)
            return xp.astype(array, dtype, copy=False)

        constants = Constants(*(converted(array, np.iscomplexobj(array)) for array in self._constants))
        variables = [converted(array, is_complex=name != "positions") for name, array in arrays.items()]
        return xp, constants, variables

    def _check_shapes(self, arrays: dict[str, Array]) -> None:
        further_axes = {}
        for name, array in arrays.items():
            wanted = (*self._batch, *self._shapes[name])
            shape = tuple(array.shape)
            if shape[-len(wanted) :] != wanted:
                raise InputError(f"{name} must have shape {wanted}, perhaps after further axes, got {shape}")
            further_axes[name] = shape[: -len(wanted)]
        try:
            np.broadcast_shapes(*further_axes.values())
        except ValueError:
            raise InputError(f"the further axes in front do not agree: {further_axes}") from None


def _as_instance_list(instances: object) -> Sequence[Instance]:
    if isinstance(instances, Instance):
        return [instances]
    if isinstance(instances, Sequence) and instances and all(isinstance(item, Instance) for item in instances):
        return instances
    raise InputError("SystemModel takes an Instance, or a list of one or more")


def _common_sizes(instances: Sequence[Instance]) -> tuple[int, int, int]:
    """Return the N_S, K and N_B that the instances must share."""
    scenarios = [instance.scenario for instance in instances]
    sizes = {(scenario.n_elements, scenario.n_users, scenario.n_antennas) for scenario in scenarios}
    if len(sizes) > 1:
        raise InputError(
            f"the instances must have the same numbers of elements, users and antennas, got {sorted(sizes)}"
        )
    return sizes.pop()


def _library_and_device(arrays: Sequence[Array]) -> tuple[ModuleType, Any]:
    try:
        return array_api_compat.array_namespace(*arrays), array_api_compat.device(arrays[0])
    except TypeError:
        raise InputError("the arrays must all be of torch or all of JAX. Only NumPy's mix with the others") from None


def _dtypes(xp: ModuleType, arrays: Sequence[Array]) -> tuple[Any, Any]:
    """Return the real and the complex type. They have double precision if any array has, or if all hold integers."""
    float_names = [str(array.dtype) for array in arrays if "int" not in str(array.dtype)]
    has_double = any(name.endswith(("float64", "complex128")) for name in float_names)
    if has_double or not float_names:
        return xp.float64, xp.complex128
    return xp.float32, xp.complex64


def _as_array(name: str, value: Any) -> Array:
    """Return an array of torch or JAX as it is, and anything else as a NumPy array of numbers."""
    if array_api_compat.is_array_api_obj(value) and not isinstance(value, np.ndarray):
        return value
    return as_numbers(name, value)
