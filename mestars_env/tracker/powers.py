"""What one stream brings to one user in spite of the CSI errors, and its slopes. `CsiErrors` has the equations."""

import math
from typing import NamedTuple

from mestars_env.jit.compiled import compiled_in_place
from mestars_env.tracker.link import Variant

_TINY = 1e-300


class Easing(NamedTuple):
    """How an ascent sees the errors."""

    share: float  # of their power
    rounding: float  # bounded errors have a kink at a null. It is rounded off over this multiple of the margin


EXACT = Easing(share=1.0, rounding=0.0)


@compiled_in_place
def leakage(csi_error: float, variant: Variant | None) -> float:
    """The interference of a stream of unit size that nulls the user."""
    return stream_powers(0.0, 1.0, 1.0, csi_error, variant, EXACT)[1]


@compiled_in_place
def stream_powers(
    nominal: float, strength: float, power: float, csi_error: float, variant: Variant | None, easing: Easing
) -> tuple[float, float, float]:
    """The least signal, the most interference and the own noise, from |g v|², ‖g‖² and ‖v‖².

    A signal goes on below zero, so that a clipped stream keeps a gradient.
    """
    outer = csi_error * easing.share * strength * power
    if variant is None:
        return nominal - outer, nominal + outer, 0.0
    if variant.error_radius == 0:
        own = variant.error_variance * easing.share * strength * power
        return nominal - outer, nominal + outer + own, own
    amplitude, margin = math.sqrt(nominal), variant.error_radius * math.sqrt(easing.share * strength * power)
    blur = easing.rounding * margin
    reach = math.sqrt(nominal + blur * blur) - blur + margin
    return (amplitude - margin) * abs(amplitude - margin), reach * reach, 0.0


@compiled_in_place
def power_slopes(
    nominal: float,
    spread: float,
    csi_error: float,
    variant: Variant | None,
    easing: Easing,
    slopes: tuple[float, float, float],
) -> tuple[float, float]:
    """From the `slopes` in the three `stream_powers` to those in |g v|², and in `spread` = ‖g‖² ‖v‖²."""
    as_signal, as_noise, as_own = slopes
    d_nominal, d_spread = as_noise + as_signal, (as_noise - as_signal) * (csi_error * easing.share)
    if variant is None:
        return d_nominal, d_spread
    if variant.error_radius == 0:
        return d_nominal, d_spread + (as_noise + as_own) * variant.error_variance * easing.share
    amplitude, margin = math.sqrt(nominal), variant.error_radius * math.sqrt(easing.share * spread)
    blur = easing.rounding * margin
    rounded = math.sqrt(nominal + blur * blur) + _TINY
    signal, noise = as_signal * abs(amplitude - margin), as_noise * (rounded - blur + margin)
    d_margin = noise * (1 + easing.rounding * (blur / rounded - 1)) - signal
    return signal / (amplitude + 1e-12 * margin + _TINY) + noise / rounded, d_margin * margin / (spread + _TINY)
