"""Exact rates of a solver's point, optimal common shares, and the last touch that meets the floors exactly."""

import numpy as np

from mestars_env.compiled import compiled
from mestars_env.tracker.link import energy, received, row_energy

_MARGIN = 1e-10  # kept above the floors, so that rounding cannot break them
_INFEASIBLE = 1e6  # ranks every point that misses a floor below every point that meets them all


@compiled
def _power_terms(channels: np.ndarray, precoders: np.ndarray, csi_error: float) -> np.ndarray:
    """(K, 4) worst cases: common signal, all private streams, own private signal, the other private streams."""
    amplitudes = received(channels, precoders)
    terms = np.zeros((len(channels), 4))
    for j in range(len(precoders)):
        power = row_energy(precoders, j)
        for u in range(len(channels)):
            nominal, margin = energy(amplitudes[u, j]), csi_error * row_energy(channels, u) * power
            if j == 0:
                terms[u, 0] = max(nominal - margin, 0.0)
                continue
            terms[u, 1] += nominal + margin
            if j == u + 1:
                terms[u, 2] = max(nominal - margin, 0.0)
            else:
                terms[u, 3] += nominal + margin
    return terms


@compiled
def _rates(terms: np.ndarray, common_scale: float, private_scale: float, private: np.ndarray) -> float:
    sinr = np.inf
    for u in range(len(terms)):
        sinr = min(sinr, common_scale * terms[u, 0] / (private_scale * terms[u, 1] + 1))
        private[u] = np.log2(1 + private_scale * terms[u, 2] / (private_scale * terms[u, 3] + 1))
    return np.log2(1 + sinr)


@compiled
def exact_rates(channels: np.ndarray, precoders: np.ndarray, csi_error: float) -> tuple[float, np.ndarray]:
    """The common rate that every user can decode, and the (K,) private rates."""
    private = np.empty(len(channels))
    return _rates(_power_terms(channels, precoders, csi_error), 1.0, 1.0, private), private


@compiled
def headroom(common: float, private: np.ndarray, floors: np.ndarray) -> float:
    """The common rate left once every floor is met. Negative: the total by which the floors are missed."""
    for u in range(len(private)):
        common -= max(floors[u] - private[u], 0.0)
    return common


@compiled
def merit(common: float, private: np.ndarray, floors: np.ndarray) -> float:
    """The sum rate if the floors are met. Otherwise far lower, and falling with the shortfall."""
    spare = headroom(common, private, floors)
    return common + private.sum() + (0.0 if spare >= -1e-12 else _INFEASIBLE * (spare - 1))


@compiled
def best_shares(common: float, private: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Fill the gaps to the floors, smallest first so that few users fall short, then share the rest equally."""
    gaps = np.maximum(floors - private, 0.0)
    shares = np.zeros(len(gaps))
    for _ in range(len(gaps)):
        u = gaps.argmin()
        shares[u] = min(gaps[u], common)
        common -= shares[u]
        gaps[u] = np.inf
    return shares + common / len(gaps)


@compiled
def _tilted(terms: np.ndarray, common_power: float, tilt: float, private: np.ndarray) -> float:
    """Rates once the ratio of common to private power is multiplied by exp(tilt)."""
    ratio = np.exp(tilt)
    total = common_power * ratio + 1 - common_power
    return _rates(terms, ratio / total, 1 / total, private)


@compiled
def _tilt_to_floors(terms: np.ndarray, common_power: float, floors: np.ndarray, direction: float) -> float:
    """The nearest tilt in `direction` at which the floors are only just met, or 0 if there is none."""
    private = np.empty(len(terms))
    starts_met = headroom(_tilted(terms, common_power, 0.0, private), private, floors) >= _MARGIN
    near, far = 0.0, 1e-3 * direction
    while (headroom(_tilted(terms, common_power, far, private), private, floors) >= _MARGIN) == starts_met:
        near, far = far, 3 * far
        if abs(far) > 30:
            return 0.0
    for _ in range(14):
        middle = (near + far) / 2
        if (headroom(_tilted(terms, common_power, middle, private), private, floors) >= _MARGIN) == starts_met:
            near = middle
        else:
            far = middle
    return near if starts_met else far


@compiled
def _scale_streams(precoders: np.ndarray, common_factor: float) -> None:
    """Multiply the common precoder by `common_factor`, then spend exactly the whole power."""
    total = 0.0
    for j in range(len(precoders)):
        total += row_energy(precoders, j) * (common_factor**2 if j == 0 else 1.0)
    for j in range(len(precoders)):
        scale = (common_factor if j == 0 else 1.0) / np.sqrt(max(total, 1e-300))
        for b in range(precoders.shape[1]):
            precoders[j, b] *= scale


@compiled
def settle(channels: np.ndarray, precoders: np.ndarray, csi_error: float, floors: np.ndarray) -> float:
    """Improve `precoders` in place by rescaling streams, and return their `merit`.

    A stream that carries nothing only interferes, so it is switched off. Then power is shifted between
    the common and the private streams until the floors are just met, if that is better.
    """
    common, private = exact_rates(channels, precoders, csi_error)
    if common + private.sum() > 1e-6:
        for j in range(len(precoders)):
            if (common if j == 0 else private[j - 1]) < 1e-9:
                precoders[j].fill(0)
    _scale_streams(precoders, 1.0)
    terms, common_power = _power_terms(channels, precoders, csi_error), row_energy(precoders, 0)
    best, best_tilt = merit(_rates(terms, 1.0, 1.0, private), private, floors), 0.0
    for direction in (-1.0, 1.0):
        tilt = _tilt_to_floors(terms, common_power, floors, direction)
        value = merit(_tilted(terms, common_power, tilt, private), private, floors)
        if value > best:
            best, best_tilt = value, tilt
    _scale_streams(precoders, np.exp(best_tilt / 2))
    return best
