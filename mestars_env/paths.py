"""Path lists: each hop as a sum of plane waves, so that the channel changes with position and time."""

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mestars_env.errors import InputError, checked_array, checked_number
from mestars_env.scenario import MAX_PATHS, Scenario


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths:
    """A path list: each hop as a sum of plane waves, so that the channel changes with position and time.

    With element n at q_n in wavelengths, antenna b = 0, 1, … and time t in seconds::

        H[n, b] = Σ_l α_l exp(j2π d_l·q_n) exp(-jπ b s_l)
        h_u[n]  = Σ_m β_um exp(j2π e_um·q_n) exp(j2π f_um t)

    Args:
        inbound_gains: α, (L,) complex amplitudes with the path loss included.
        inbound_directions: d, (L, 2) direction cosines along the surface's x and y.
        bs_directions: s, (L,) direction cosines along the base station's array.
        outbound_gains: β, (K, M) complex amplitudes. Zeros pad users with fewer paths.
        outbound_directions: e, (K, M, 2) direction cosines, as for d.
        outbound_doppler_hz: f, (K, M). Zero if omitted.

    Example:
        >>> from mestars_env import Instance, Paths, Scenario
        >>> paths = Paths(
        ...     inbound_gains=[4e-4], inbound_directions=[[0.5, 0]], bs_directions=[0.8],
        ...     outbound_gains=[[1e-2, 5e-3j]], outbound_directions=[[[0, -0.5], [0.7, 0]]],
        ... )
        >>> Instance.from_paths(Scenario().replace(n_users=1), paths).paths.outbound_doppler_hz
        array([[0., 0.]])
    """

    inbound_gains: np.ndarray
    inbound_directions: np.ndarray
    bs_directions: np.ndarray
    outbound_gains: np.ndarray
    outbound_directions: np.ndarray
    outbound_doppler_hz: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        inbound = self._freeze("inbound_gains", complex, (None,))
        outbound = self._freeze("outbound_gains", complex, (None, None))
        most_paths = max(len(inbound), outbound.shape[1])
        if most_paths > MAX_PATHS:
            raise InputError(f"a hop can have at most {MAX_PATHS:,} paths, got {most_paths:,}. Keep the strongest")

        if self.outbound_doppler_hz is None:
            object.__setattr__(self, "outbound_doppler_hz", np.zeros(outbound.shape))
        self._freeze("outbound_doppler_hz", float, outbound.shape)
        self._freeze_directions("inbound_directions", (len(inbound), 2))
        self._freeze_directions("bs_directions", inbound.shape)
        self._freeze_directions("outbound_directions", (*outbound.shape, 2))

        if not inbound.any():
            raise InputError("inbound_gains has no path: nothing reaches the surface")
        unreached_users = np.flatnonzero(~outbound.any(axis=1)).tolist()
        if unreached_users:
            raise InputError(f"outbound_gains has no path for users {unreached_users}")

    @classmethod
    def from_rays(cls, scenario: Scenario, **rays: Any) -> "Paths":
        """Convert a ray tracer's output, which is in world coordinates and radians.

        Gains are complex amplitudes between the arrays' centres. Rays on the wrong side of the surface are dropped,
        and a warning gives their share of the power.

        Args:
            scenario: It gives the users' sides and the number of antennas.
            **rays: Each (L,): inbound_gain, inbound_departure_zenith, inbound_departure_azimuth,
                inbound_arrival_zenith and inbound_arrival_azimuth. An arrival direction points back along the ray.
                Each (K, M): outbound_gain, outbound_departure_zenith, outbound_departure_azimuth, and optionally
                outbound_doppler_hz. Unit 3-vectors: surface_x, surface_y and bs_axis. x × y points to the base
                station's side.
        """
        from mestars_env.files.channels.rays import path_fields_from_rays, warn_of_dropped

        fields, dropped = path_fields_from_rays(scenario, rays)
        centred = cls(**fields)
        warn_of_dropped("", [dropped])
        warn_of_floors("", scenario, [rate_bounds(scenario, centred)])
        return from_array_centre(centred, scenario.n_antennas)

    def _freeze(self, name: str, dtype: type, shape: tuple[int | None, ...]) -> np.ndarray:
        """Replace a field by a checked, read-only array, and return that."""
        array = checked_array(name, getattr(self, name), dtype, shape)
        object.__setattr__(self, name, array)
        return array

    def _freeze_directions(self, name: str, shape: tuple[int, ...]) -> None:
        cosines = self._freeze(name, float, shape)
        largest = np.abs(cosines).max(initial=0)
        if largest > 1 + 1e-6:
            raise InputError(
                f"{name} must hold direction cosines, between -1 and 1, but one is {largest:g} in size. "
                "For angles, use Paths.from_rays"
            )

    def at(self, seconds: float) -> "Paths":
        """The same paths with their clock started `seconds` later."""
        seconds = checked_number("seconds", seconds)
        phase_shifts = np.exp(2j * np.pi * self.outbound_doppler_hz * seconds)
        return dataclasses.replace(self, outbound_gains=self.outbound_gains * phase_shifts)


def from_array_centre(centred: Paths, antennas: int) -> Paths:
    """Return the paths with their phases at antenna 0, where a ray tracer has them at the array's centre.

    That is, α_l = gain_l exp(jπ s_l (N_B - 1)/2).
    """
    shift = np.exp(1j * np.pi * centred.bs_directions * (antennas - 1) / 2)
    return dataclasses.replace(centred, inbound_gains=centred.inbound_gains * shift)


def rate_bounds(scenario: Scenario, paths: Paths) -> np.ndarray:
    """Return log₂(1 + P N_B (N_S Σ|α_l| Σ|β_um|)² / σ_u²), (K,). No design gives a user more, at any place or time."""
    inbound_sum = np.abs(paths.inbound_gains).sum()
    outbound_sums = np.abs(paths.outbound_gains).sum(axis=1)
    amplitudes = scenario.n_elements * inbound_sum * outbound_sums  # if all paths and elements add up in phase
    snrs = scenario.max_power_w * scenario.n_antennas * amplitudes**2 / scenario.noise_w
    return np.log2(1 + snrs)


def warn_of_floors(source: str, scenario: Scenario, samples: Sequence[np.ndarray]) -> None:
    """Warn if no design can meet the rate floors. Each of the `samples` holds (K,) rates that none can exceed."""
    bounds = np.array(samples)
    is_short = bounds < scenario.rate_floors
    if not is_short.any():
        return
    sample, user = np.argwhere(is_short)[0]
    where = ":"
    if len(samples) > 1:
        short_samples = is_short.any(axis=1).sum()
        where = f" in {short_samples:,} of {len(samples):,} samples. In sample {sample},"
    warnings.warn(
        f"{source}the SNR is too low for any design to meet the rate floors{where} user {user} can get at most "
        f"{bounds[sample, user]:.3g} of {scenario.rate_floors[user]:g} bit/s/Hz. "
        "Lower noise_dbm or min_rate, or raise max_power_dbm",
        stacklevel=3,
    )
