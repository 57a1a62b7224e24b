"""From a ray tracer's output, in world coordinates, to path lists on the surface."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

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
AXES = ("surface_x", "surface_y", "bs_axis")
RAY_NAMES = (*INBOUND, *OUTBOUND, *AXES)

_ROUNDING = 1e-3  # admits single precision, and axes typed with three digits
_LARGEST_ANGLES = {"zenith": np.pi, "azimuth": 2 * np.pi}
_GRAZING = 1e-9  # a ray this close to the surface's plane counts for both sides
_DECIBEL_SIZES = (10.0, 400.0)  # of a path loss in dB. As an amplitude, even the least is a hundredfold amplification


def on_the_surface(scenario: Scenario, rays: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The fields of `Paths` for the rays that the surface can use, and the (1 + K,) share of each hop that it cannot.

    A tracer's channel is Σ gain exp(j2π direction·offset) exp(j2π f t), and its outbound row is hᴴ. So the outbound
    gains are conjugated, and the outbound directions and Doppler shifts change sign.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    check_names("ray variable", rays, RAY_NAMES)
    rays = {name: value for name, value in rays.items() if value is not None}
    if missing := [name for name in RAY_NAMES if name not in rays and name != DOPPLER]:
        raise InputError(f"the rays lack {', '.join(missing)}")
    frame, bs_axis = _frame(rays)
    gains, *angles = _hop(rays, INBOUND, 1)
    leaving, arriving = _direction(*angles[:2]) @ bs_axis, _direction(*angles[2:]) @ frame
    user_gains, zenith, azimuth, doppler = _hop(rays, OUTBOUND, 2)
    if len(user_gains) != scenario.n_users:
        raise InputError(
            f"outbound_gain has rows for {len(user_gains)} users, but the scenario has {scenario.n_users}. "
            "Its shape is (users, rays); list each user's side in the scenario"
        )
    departing = _direction(zenith, azimuth) @ frame
    facing = np.where(reflected(scenario.users), 1, -1)
    kept = (gains != 0) & (arriving[:, 2] > -_GRAZING)
    user_kept = (user_gains != 0) & (facing * departing[..., 2] > -_GRAZING)
    _check_reached(scenario, [gains, *user_gains], [kept, *user_kept])
    fields = {
        "inbound_gains": gains[kept],
        "inbound_directions": arriving[kept, :2],
        "bs_directions": -leaving[kept],
        "outbound_gains": _packed(user_gains.conj(), user_kept),
        "outbound_directions": _packed(-departing[..., :2], user_kept),
        "outbound_doppler_hz": _packed(-doppler, user_kept),
    }
    return fields, np.append(_share(gains, ~kept), _share(user_gains, ~user_kept))


def _frame(rays: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The surface's x, y and normal as columns, and the base station's axis."""
    units = []
    for name in AXES:
        axis = checked_array(name, rays[name], float, (3,))
        if abs((length := np.linalg.norm(axis)) - 1) > _ROUNDING:
            raise InputError(f"{name} must be a unit vector, but its length is {length:.4g}")
        units.append(axis / length)
    x, y, bs_axis = units
    if abs(x @ y) > _ROUNDING:
        angle = np.degrees(np.arccos(np.clip(x @ y, -1, 1)))
        raise InputError(f"surface_x and surface_y must be orthogonal, but they are {angle:.4g}° apart")
    return np.stack([x, y, np.cross(x, y)], axis=1), bs_axis


def _numbers(name: str, value: Any) -> np.ndarray:
    if isinstance(value, list | tuple) and len({np.size(row) for row in value}) > 1:
        raise InputError(f"{name} must be an array of numbers. Pad shorter rows with zeros or NaN")
    return as_numbers(name, value)


def _hop(rays: Mapping[str, Any], names: Sequence[str], ndim: int) -> list[np.ndarray]:
    """A hop's variables, with zeros for its padding: rays whose gain is zero, or whose gain and angles are all NaN."""
    gains = _numbers(names[0], rays[names[0]])
    if gains.ndim != ndim:
        raise InputError(f"{names[0]} must have shape {'(rays,)' if ndim == 1 else '(users, rays)'}, got {gains.shape}")
    arrays = {name: _numbers(name, rays.get(name, np.zeros(gains.shape))) for name in names}
    for name, array in arrays.items():
        if array.shape != gains.shape:
            raise InputError(f"{name} must have the shape of {names[0]}, {gains.shape}, got {array.shape}")
    padding = (gains == 0) | np.all([np.isnan(arrays[name]) for name in names if name != DOPPLER], axis=0)
    for name, array in arrays.items():
        if (broken := ~padding & ~np.isfinite(array)).any():
            raise InputError(
                f"{name} is NaN or infinite at index {np.argwhere(broken)[0].tolist()}, which is a real ray. "
                "Padding has a gain of zero, or NaN in its gain and in all its angles"
            )
        dtype = complex if name == names[0] else float
        arrays[name] = checked_array(name, np.where(padding, 0, array), dtype, gains.shape)
        _check_units(name, arrays[name][~padding])
    return list(arrays.values())


def _check_amplitudes(name: str, gains: np.ndarray) -> None:
    """A figure in dB keeps its size whether it is given bare, with either sign, or with a phase."""
    sizes, (least, most) = np.abs(gains), _DECIBEL_SIZES
    wanted = "It must hold complex amplitudes: 10^(dB/20) exp(j phase)"
    if least < sizes.min() and sizes.max() < most:
        raise InputError(f"{name} seems to be in dB. {wanted}")
    if sizes.max() > least:
        warnings.warn(f"{name} has rays that amplify, so it may be in dB. {wanted}", stacklevel=2)


def _check_units(name: str, values: np.ndarray) -> None:
    if not values.size:
        return
    if name.endswith("gain"):
        _check_amplitudes(name, values)
    limit = _LARGEST_ANGLES.get(name.rpartition("_")[2], np.inf)
    if (largest := np.abs(values).max()) > limit + _ROUNDING:
        raise InputError(f"{name} reaches {largest:.4g}, so it seems to be in degrees. Angles must be in radians")
    if name.endswith("zenith") and values.min() < -_ROUNDING:
        raise InputError(
            f"{name} goes down to {values.min():.4g}, but a zenith lies between 0 and π radians. "
            "For an elevation from the horizon, give π/2 - elevation"
        )


def _direction(zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], axis=-1)


def _check_reached(scenario: Scenario, gains: Sequence[np.ndarray], kept: Sequence[np.ndarray]) -> None:
    if not gains[0].any():
        raise InputError("no path reaches the surface: inbound_gain holds only padding")
    if not kept[0].any():
        raise InputError(
            "no path reaches the surface: every inbound ray arrives from behind. surface_x × surface_y must point to "
            "the base station's side, and an arrival direction must point back along its ray"
        )
    for index, user in enumerate(scenario.users):
        if not gains[1 + index].any():
            raise InputError(f"user {index} has no path: its row of outbound_gain holds only padding")
        if not kept[1 + index].any():
            raise InputError(
                f"user {index} has no path left: its side is {user.side!r} in the scenario, but all its rays leave "
                "on the other side of the surface. Check the sides and the order of the scenario's users"
            )


def _packed(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Each user's kept rays first, then zeros, so that padding changes neither the cost nor the digest."""
    counts = kept.sum(axis=1)
    packed = np.zeros((len(kept), counts.max(), *values.shape[2:]), values.dtype)
    packed[np.arange(counts.max()) < counts[:, None]] = values[kept]
    return packed


def _share(gains: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    powers = np.abs(gains / np.abs(gains).max(axis=-1, keepdims=True)) ** 2
    return (powers * chosen).sum(axis=-1) / powers.sum(axis=-1)


def warn_of_dropped(source: str, dropped: Sequence[np.ndarray]) -> None:
    shares = 100 * np.array(dropped)
    if not shares.any():
        return
    hops = ["the inbound power", *(f"the power to user {user}" for user in range(shares.shape[1] - 1))]
    listed = ", ".join(f"{share:.3g}% of {hop}" for hop, share in zip(hops, shares.mean(axis=0), strict=True) if share)
    if len(shares) > 1:
        worst = shares.max(axis=1).argmax()
        listed += f" (means of {len(shares):,} samples; the most on one hop is {shares.max():.3g}%, in sample {worst})"
    warnings.warn(f"{source}rays on the wrong side of the surface were dropped: {listed}", stacklevel=3)
