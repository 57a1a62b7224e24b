"""Which reflection and transmission coefficients are legal."""

import numpy as np

from mestars_env.layout import TOLERANCE
from mestars_env.scenario import Scenario
from mestars_env.violations import Violation, hardware_violation


def _off_grid(coefficients: np.ndarray, bits: int) -> np.ndarray:
    """The distance to the nearest coefficient with a legal phase. One that is switched off has any phase."""
    step = 2 * np.pi / 2**bits
    return np.abs(coefficients * np.sin((np.angle(coefficients) + step / 2) % step - step / 2))


def surface_faults(scenario: Scenario, reflection: np.ndarray, transmission: np.ndarray) -> list[Violation]:
    """One violation for each limit that the coefficients break. They are (N_S,), or have a row for each time slot."""
    faults, kind = [], scenario.surface

    def check(breaches: np.ndarray, name: str, detail: str) -> None:
        if elements := np.flatnonzero(np.atleast_2d(breaches > TOLERANCE).any(axis=0)).tolist():
            faults.append(hardware_violation(name, detail.replace("[…]", str(elements)), breaches.max()))

    reflected, transmitted = np.abs(reflection), np.abs(transmission)
    energy = reflected**2 + transmitted**2
    check(
        energy - 1, "energy", f"elements […] give out more than they receive, by a factor of up to {energy.max():.7g}"
    )
    if kind != "energy-splitting":
        check(1 - energy, "surface", f"with {kind}, elements […] must give out all that they receive")
    if kind == "coupled-phases":
        in_phase = np.abs((reflection.conj() * transmission).real)
        check(in_phase, "surface", f"with {kind}, the two phases of elements […] must differ by ±π/2")
    if kind == "mode-switching":
        weaker = np.minimum(reflected, transmitted)
        check(weaker, "surface", f"with {kind}, elements […] must only reflect or only transmit")
    if kind == "two-halves":
        half = scenario.n_elements // 2
        stray = np.concatenate([transmitted[..., :half], reflected[..., half:]], -1)
        check(
            stray, "surface", f"with {kind}, the first {half} must only reflect and the rest only transmit, unlike […]"
        )
    if bits := scenario.phase_bits:
        off_grid = np.maximum(_off_grid(reflection, bits), _off_grid(transmission, bits))
        check(off_grid, "phase_bits", f"the phases of elements […] are not multiples of 2π/{2**bits}")
    return faults
