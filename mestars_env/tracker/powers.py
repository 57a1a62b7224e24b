"""The power of one stream at one user in spite of the CSI errors, and its gradients. `CsiErrors` has the equations.

For the channel g and the precoder v, `nominal` is |g v|², `channel_gain` is ‖g‖², and `power` is ‖v‖².
"""

import math
from typing import NamedTuple

from mestars_env.jit.compiled import compiled_in_place
from mestars_env.tracker.link import Variant

_TINY = 1e-300


class ErrorSmoothing(NamedTuple):
    """How an ascent sees the errors."""

    share: float  # of their power
    rounding: float  # bounded errors have a kink at a null. It is rounded off over this multiple of the margin


EXACT = ErrorSmoothing(share=1.0, rounding=0.0)


@compiled_in_place
def leakage(csi_error: float, variant: Variant | None) -> float:
    """Return the interference of a stream of unit size that nulls the user."""
    _, interference, _ = stream_powers(0.0, 1.0, 1.0, csi_error, variant, EXACT)
    return interference


@compiled_in_place
def stream_powers(
    nominal: float, channel_gain: float, power: float, csi_error: float, variant: Variant | None, errors: ErrorSmoothing
) -> tuple[float, float, float]:
    """Return the least signal, the most interference, and the self-noise that the stream adds while it is decoded.

    A signal goes on below zero, so that a clipped stream keeps a gradient.
    """
    outer_error = csi_error * errors.share * channel_gain * power
    if variant is None:
        return nominal - outer_error, nominal + outer_error, 0.0

    if variant.error_radius == 0:  # the paper's errors, or Gaussian ones
        self_noise = variant.error_variance * errors.share * channel_gain * power
        return nominal - outer_error, nominal + outer_error + self_noise, self_noise

    # Bounded errors change the amplitude by at most the margin.
    margin = variant.error_radius * math.sqrt(errors.share * channel_gain * power)
    blur = errors.rounding * margin
    least_amplitude = math.sqrt(nominal) - margin
    most_amplitude = math.sqrt(nominal + blur * blur) - blur + margin
    return least_amplitude * abs(least_amplitude), most_amplitude * most_amplitude, 0.0


@compiled_in_place
def power_gradients(
    nominal: float,
    norm_product: float,
    csi_error: float,
    variant: Variant | None,
    errors: ErrorSmoothing,
    grad_powers: tuple[float, float, float],
) -> tuple[float, float]:
    """Return the gradients in `nominal` and in `norm_product` = ‖g‖² ‖v‖², from those in the three `stream_powers`."""
    grad_signal, grad_interference, grad_self_noise = grad_powers
    grad_nominal = grad_interference + grad_signal
    grad_norm_product = (grad_interference - grad_signal) * (csi_error * errors.share)
    if variant is None:
        return grad_nominal, grad_norm_product

    if variant.error_radius == 0:  # the paper's errors, or Gaussian ones
        through_self_noise = (grad_interference + grad_self_noise) * variant.error_variance * errors.share
        return grad_nominal, grad_norm_product + through_self_noise

    # Bounded errors. `by_least` and `by_most` are half the gradients in the two amplitudes of `stream_powers`.
    amplitude = math.sqrt(nominal)
    margin = variant.error_radius * math.sqrt(errors.share * norm_product)
    blur = errors.rounding * margin
    rounded_amplitude = math.sqrt(nominal + blur * blur) + _TINY
    by_least = grad_signal * abs(amplitude - margin)
    by_most = grad_interference * (rounded_amplitude - blur + margin)
    most_per_margin = 1 + errors.rounding * (blur / rounded_amplitude - 1)
    by_margin = by_most * most_per_margin - by_least
    through_least = by_least / (amplitude + 1e-12 * margin + _TINY)
    through_most = by_most / rounded_amplitude
    return through_least + through_most, by_margin * margin / (norm_product + _TINY)
