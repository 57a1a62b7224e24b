"""Which reflection and transmission coefficients are legal."""

import numpy as np

from mestars_env.layout import TOLERANCE
from mestars_env.scenario import Scenario
from mestars_env.violations import Violation, hardware_violation


def _distance_to_legal_phase(coefficients: np.ndarray, bits: int) -> np.ndarray:
    """Return the distance to the nearest coefficient with a legal phase. One that is switched off has any phase."""
    step = 2 * np.pi / 2**bits
    phase_errors = (np.angle(coefficients) + step / 2) % step - step / 2
    return np.abs(coefficients * np.sin(phase_errors))


def surface_violations(scenario: Scenario, reflection: np.ndarray, transmission: np.ndarray) -> list[Violation]:
    """Return one violation for each limit that the coefficients break. They are (N_S,), or have a row per time slot."""
    faults = []

    def check(breaches: np.ndarray, name: str, detail: str) -> None:
        """Add a violation if any breach exceeds the tolerance. Its elements take the place of […] in `detail`."""
        is_broken = np.atleast_2d(breaches > TOLERANCE).any(axis=0)
        elements = np.flatnonzero(is_broken).tolist()
        if elements:
            message = detail.replace("[…]", str(elements))
            faults.append(hardware_violation(name, message, breaches.max()))

    reflected = np.abs(reflection)
    transmitted = np.abs(transmission)
    energy = reflected**2 + transmitted**2
    detail = f"elements […] give out more than they receive, by a factor of up to {energy.max():.7g}"
    check(energy - 1, "energy", detail)

    surface = scenario.surface
    if surface != "energy-splitting":
        check(1 - energy, "surface", f"with {surface}, elements […] must give out all that they receive")
    if surface == "coupled-phases":
        in_phase = np.abs((reflection.conj() * transmission).real)
        check(in_phase, "surface", f"with {surface}, the two phases of elements […] must differ by ±π/2")
    if surface == "mode-switching":
        weaker = np.minimum(reflected, transmitted)
        check(weaker, "surface", f"with {surface}, elements […] must only reflect or only transmit")
    if surface == "two-halves":
        half = scenario.n_elements // 2
        to_wrong_side = np.concatenate([transmitted[..., :half], reflected[..., half:]], -1)
        detail = f"with {surface}, the first {half} must only reflect and the rest only transmit, unlike […]"
        check(to_wrong_side, "surface", detail)

    bits = scenario.phase_bits
    if bits:
        distances = np.maximum(_distance_to_legal_phase(reflection, bits), _distance_to_legal_phase(transmission, bits))
        check(distances, "phase_bits", f"the phases of elements […] are not multiples of 2π/{2**bits}")
    return faults
