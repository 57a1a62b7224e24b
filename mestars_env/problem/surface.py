"""Which reflection and transmission coefficients are legal."""

import numpy as np

from mestars_env.layout import TOLERANCE
from mestars_env.scenario import Scenario


def _elements(breaches: np.ndarray) -> list[int]:
    return np.flatnonzero(np.atleast_2d(breaches > TOLERANCE).any(axis=0)).tolist()


def _off_grid(coefficients: np.ndarray, bits: int) -> np.ndarray:
    """The distance to the nearest coefficient with a legal phase. One that is switched off has any phase."""
    step = 2 * np.pi / 2**bits
    return np.abs(coefficients * np.sin((np.angle(coefficients) + step / 2) % step - step / 2))


def surface_faults(scenario: Scenario, reflection: np.ndarray, transmission: np.ndarray) -> list[str]:
    """One message for each limit that the coefficients break. They are (N_S,), or have a row for each time slot."""
    faults, kind = [], scenario.surface
    reflected, transmitted = np.abs(reflection), np.abs(transmission)
    energy = reflected**2 + transmitted**2
    if found := _elements(energy - 1):
        faults.append(
            f"energy: elements {found} give out more than they receive, by a factor of up to {energy.max():.7g}"
        )
    if kind != "energy-splitting" and (found := _elements(1 - energy)):
        faults.append(f"surface: with {kind}, elements {found} must give out all that they receive")
    if kind == "coupled-phases" and (found := _elements(np.abs((reflection.conj() * transmission).real))):
        faults.append(f"surface: with {kind}, the two phases of elements {found} must differ by ±π/2")
    if kind == "mode-switching" and (found := _elements(np.minimum(reflected, transmitted))):
        faults.append(f"surface: with {kind}, elements {found} must only reflect or only transmit")
    half = scenario.n_elements // 2
    if kind == "two-halves" and (
        found := _elements(np.concatenate([transmitted[..., :half], reflected[..., half:]], -1))
    ):
        faults.append(
            f"surface: with {kind}, the first {half} must only reflect and the rest only transmit, unlike {found}"
        )
    if (bits := scenario.phase_bits) and (
        found := _elements(np.maximum(_off_grid(reflection, bits), _off_grid(transmission, bits)))
    ):
        faults.append(f"phase_bits: the phases of elements {found} are not multiples of 2π/{2**bits}")
    return faults
