"""From a ray tracer's output, in world coordinates, to path lists on the surface."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mestars_env.errors import InputError, as_numbers, check_names, checked_array
from mestars_env.scenario import Scenario
from mestars_env.users import reflected

DOPPLER = "outbound_doppler_hz"  # the only optional variable
INBOUND = (
    "inbound_gain",
    "inbound_departure_zenith",
    "inbound_departure_azimuth",
    "inbound_arrival_zenith",
    "inbound_arrival_azimuth",
)
OUTBOUND = ("outbound_gain", "outbound_departure_zenith", "outbound_departure_azimuth", DOPPLER)
ORIENTATION = ("surface_x", "surface_y", "bs_axis")  # unit vectors in world coordinates
RAY_NAMES = (*INBOUND, *OUTBOUND, *ORIENTATION)

_ROUNDING = 1e-3  # admits single precision, and axes typed with three digits
_LARGEST_ANGLES = {"zenith": np.pi, "azimuth": 2 * np.pi}
_GRAZING = 1e-9  # a ray this close to the surface's plane counts for both sides

# The range of a path loss in dB. As an amplitude, even the least is a hundredfold amplification.
_LEAST_LOSS_DB = 10.0
_MOST_LOSS_DB = 400.0


class _HopGains(NamedTuple):
    """The gains of a hop's rays, and which of those rays the surface can use."""

    gains: np.ndarray  # inbound (rays,), or outbound (K, rays)
    usable: np.ndarray  # of the same shape


def path_fields_from_rays(scenario: Scenario, rays: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the fields of `Paths` for the rays that the surface can use, and the shares of power that it cannot.

    The shares have shape (1 + K,): that of the inbound hop, and then that of each user.

    A tracer's channel is Σ gain exp(j2π direction·offset) exp(j2π f t), and its outbound row is hᴴ. So the outbound
    gains are conjugated, and the outbound directions and Doppler shifts change sign.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    rays = _given_rays(rays)
    surface_frame, bs_axis = _orientation(rays)
    hops = _checked_hop(rays, INBOUND, ndim=1) | _checked_hop(rays, OUTBOUND, ndim=2)
    inbound_gains = hops["inbound_gain"]
    outbound_gains = hops["outbound_gain"]
    if len(outbound_gains) != scenario.n_users:
        raise InputError(
            f"outbound_gain has rows for {len(outbound_gains)} users, but the scenario has {scenario.n_users}. "
            "Its shape is (users, rays); list each user's side in the scenario"
        )

    # In the surface's frame, components 0 and 1 lie in its plane, and 2 points to the base station's side.
    along_bs_axis = _directions(hops, "inbound_departure") @ bs_axis
    arrivals = _directions(hops, "inbound_arrival") @ surface_frame
    departures = _directions(hops, "outbound_departure") @ surface_frame

    side_signs = np.where(reflected(scenario.users), 1, -1)
    arrives_in_front = arrivals[:, 2] > -_GRAZING
    leaves_on_users_side = side_signs * departures[..., 2] > -_GRAZING
    inbound = _HopGains(inbound_gains, usable=(inbound_gains != 0) & arrives_in_front)
    outbound = _HopGains(outbound_gains, usable=(outbound_gains != 0) & leaves_on_users_side)
    _check_surface_is_reached(inbound)
    _check_users_are_reached(scenario, outbound)

    fields = {
        "inbound_gains": inbound.gains[inbound.usable],
        "inbound_directions": arrivals[inbound.usable, :2],
        "bs_directions": -along_bs_axis[inbound.usable],
        "outbound_gains": _packed(outbound.gains.conj(), outbound.usable),
        "outbound_directions": _packed(-departures[..., :2], outbound.usable),
        "outbound_doppler_hz": _packed(-hops[DOPPLER], outbound.usable),
    }
    dropped_shares = np.append(_dropped_share(inbound), _dropped_share(outbound))
    return fields, dropped_shares


def _given_rays(rays: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables that are not None, and refuse unknown or missing ones."""
    check_names("ray variable", rays, RAY_NAMES)
    given = {name: value for name, value in rays.items() if value is not None}
    missing = [name for name in RAY_NAMES if name not in given and name != DOPPLER]
    if missing:
        raise InputError(f"the rays lack {', '.join(missing)}")
    return given


def _orientation(rays: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix with the surface's x, y and normal as columns, and the base station's axis."""
    x = _unit_vector(rays, "surface_x")
    y = _unit_vector(rays, "surface_y")
    bs_axis = _unit_vector(rays, "bs_axis")
    cosine = x @ y
    if abs(cosine) > _ROUNDING:
        angle = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
        raise InputError(f"surface_x and surface_y must be orthogonal, but they are {angle:.4g}° apart")
    normal = np.cross(x, y)
    return np.stack([x, y, normal], axis=1), bs_axis


def _unit_vector(rays: Mapping[str, Any], name: str) -> np.ndarray:
    vector = checked_array(name, rays[name], float, (3,))
    length = np.linalg.norm(vector)
    if abs(length - 1) > _ROUNDING:
        raise InputError(f"{name} must be a unit vector, but its length is {length:.4g}")
    return vector / length


def _rectangular_array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, list | tuple):
        row_lengths = {np.size(row) for row in value}
        if len(row_lengths) > 1:
            raise InputError(f"{name} must be an array of numbers. Pad shorter rows with zeros or NaN")
    return as_numbers(name, value)


def _hop_arrays(rays: Mapping[str, Any], names: Sequence[str], ndim: int) -> dict[str, np.ndarray]:
    """Return a hop's variables as arrays of one shape. The first name is the gain's. Missing Doppler shifts are 0."""
    gain_name = names[0]
    shape = _rectangular_array(gain_name, rays[gain_name]).shape
    if len(shape) != ndim:
        needed_shape = "(rays,)" if ndim == 1 else "(users, rays)"
        raise InputError(f"{gain_name} must have shape {needed_shape}, got {shape}")
    arrays = {}
    for name in names:
        value = rays.get(name, np.zeros(shape))
        arrays[name] = _rectangular_array(name, value)
    for name, array in arrays.items():
        if array.shape != shape:
            raise InputError(f"{name} must have the shape of {gain_name}, {shape}, got {array.shape}")
    return arrays


def _checked_hop(rays: Mapping[str, Any], names: Sequence[str], ndim: int) -> dict[str, np.ndarray]:
    """Return a hop's variables, with zeros for its padding.

    Padding is a ray whose gain is zero, or whose gain and angles are all NaN.
    """
    arrays = _hop_arrays(rays, names, ndim)
    gain_name = names[0]
    gains = arrays[gain_name]
    nan_masks = [np.isnan(arrays[name]) for name in names if name != DOPPLER]
    is_padding = (gains == 0) | np.all(nan_masks, axis=0)

    checked = {}
    for name, array in arrays.items():
        is_broken = ~is_padding & ~np.isfinite(array)
        if is_broken.any():
            first_index = np.argwhere(is_broken)[0].tolist()
            raise InputError(
                f"{name} is NaN or infinite at index {first_index}, which is a real ray. "
                "Padding has a gain of zero, or NaN in its gain and in all its angles"
            )
        dtype = complex if name == gain_name else float
        zero_padded = np.where(is_padding, 0, array)
        checked[name] = checked_array(name, zero_padded, dtype, gains.shape)
        _check_units(name, checked[name][~is_padding])
    return checked


def _check_units(name: str, values: np.ndarray) -> None:
    """Refuse gains that seem to be in dB, and angles that seem to be in degrees or to be elevations."""
    if not values.size:
        return
    quantity = name.rpartition("_")[2]
    if quantity == "gain":
        _check_amplitudes(name, values)
    largest = np.abs(values).max()
    if quantity in _LARGEST_ANGLES and largest > _LARGEST_ANGLES[quantity] + _ROUNDING:
        raise InputError(f"{name} reaches {largest:.4g}, so it seems to be in degrees. Angles must be in radians")
    if quantity == "zenith" and values.min() < -_ROUNDING:
        raise InputError(
            f"{name} goes down to {values.min():.4g}, but a zenith lies between 0 and π radians. "
            "For an elevation from the horizon, give π/2 - elevation"
        )


def _check_amplitudes(name: str, gains: np.ndarray) -> None:
    # A figure in dB keeps its magnitude whether it is given bare, with either sign, or with a phase.
    magnitudes = np.abs(gains)
    advice = "It must hold complex amplitudes: 10^(dB/20) exp(j phase)"
    if magnitudes.min() > _LEAST_LOSS_DB and magnitudes.max() < _MOST_LOSS_DB:
        raise InputError(f"{name} seems to be in dB. {advice}")
    if magnitudes.max() > _LEAST_LOSS_DB:
        warnings.warn(f"{name} has rays that amplify, so it may be in dB. {advice}", stacklevel=2)


def _directions(hops: Mapping[str, np.ndarray], ray_end: str) -> np.ndarray:
    """Return the (..., 3) unit vectors, in world coordinates, at one end of the rays, such as "inbound_arrival"."""
    zenith = hops[f"{ray_end}_zenith"]
    azimuth = hops[f"{ray_end}_azimuth"]
    x = np.sin(zenith) * np.cos(azimuth)
    y = np.sin(zenith) * np.sin(azimuth)
    z = np.cos(zenith)
    return np.stack([x, y, z], axis=-1)


def _check_surface_is_reached(inbound: _HopGains) -> None:
    if not inbound.gains.any():
        raise InputError("no path reaches the surface: inbound_gain holds only padding")
    if not inbound.usable.any():
        raise InputError(
            "no path reaches the surface: every inbound ray arrives from behind. surface_x × surface_y must point to "
            "the base station's side, and an arrival direction must point back along its ray"
        )


def _check_users_are_reached(scenario: Scenario, outbound: _HopGains) -> None:
    for index, user in enumerate(scenario.users):
        if not outbound.gains[index].any():
            raise InputError(f"user {index} has no path: its row of outbound_gain holds only padding")
        if not outbound.usable[index].any():
            raise InputError(
                f"user {index} has no path left: its side is {user.side!r} in the scenario, but all its rays leave "
                "on the other side of the surface. Check the sides and the order of the scenario's users"
            )


def _packed(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return each user's usable rays first, then zeros, so that padding changes neither the cost nor the digest."""
    rays_per_user = usable.sum(axis=1)
    width = rays_per_user.max()
    packed = np.zeros((len(usable), width, *values.shape[2:]), values.dtype)
    is_filled = np.arange(width) < rays_per_user[:, None]
    packed[is_filled] = values[usable]
    return packed


def _dropped_share(hop: _HopGains) -> np.ndarray:
    """Return the share of the power that is in unusable rays: one number, or one for each user."""
    strongest = np.abs(hop.gains).max(axis=-1, keepdims=True)
    powers = np.abs(hop.gains / strongest) ** 2  # relative, so that the squares cannot underflow
    dropped_power = (powers * ~hop.usable).sum(axis=-1)
    return dropped_power / powers.sum(axis=-1)


def warn_of_dropped(prefix: str, dropped_shares: Sequence[np.ndarray]) -> None:
    """Warn if any power was dropped. `dropped_shares` has each sample's shares from `path_fields_from_rays`."""
    percentages = 100 * np.array(dropped_shares)  # (samples, 1 + K)
    if not percentages.any():
        return
    n_samples, n_hops = percentages.shape
    hop_names = ["the inbound power"]
    hop_names += [f"the power to user {user}" for user in range(n_hops - 1)]

    losses = []
    for hop_name, mean in zip(hop_names, percentages.mean(axis=0), strict=True):
        if mean:
            losses.append(f"{mean:.3g}% of {hop_name}")
    summary = ", ".join(losses)
    if n_samples > 1:
        worst = percentages.max()
        worst_sample = percentages.max(axis=1).argmax()
        summary += f" (means of {n_samples:,} samples; the most on one hop is {worst:.3g}%, in sample {worst_sample})"
    warnings.warn(f"{prefix}rays on the wrong side of the surface were dropped: {summary}", stacklevel=3)
