"""Algorithm 1: the elements' positions, one at a time, by majorisation-minimisation."""

import numpy as np

from baselines.ao.options import AOOptions
from baselines.ao.relaxation import subproblem_floors, weighting_matrices
from baselines.convex.programs import PositionProgram, Solver, term_rates
from mestars_env.tracker.link import Link, Point, channels_at, copy_point
from mestars_env.tracker.precoding import carry_rates
from mestars_env.tracker.rates import merit

_CURVATURE_RAISES = 6
_HALVINGS = 8
_SPACING_MARGIN = 1e-7  # wavelengths, so that a solver's tolerance cannot break the spacing


class ElementModel:
    """The 4K power terms as functions of one element's displacement Δ, with all else fixed.

    User u's channel is rest_u + Σ_p parts[u, p] exp(j waves[u, p]·Δ), over pairs p of an inbound and an outbound path.
    With carried phases, the element's coefficient on each side turns by carry[side]·Δ as well.
    """

    def __init__(
        self, link: Link, point: Point, element: int, channels: np.ndarray, weights: np.ndarray, carry_phases: bool
    ) -> None:
        position = point.positions[element]
        waves = link.waves
        rows = np.vstack([np.exp(1j * (waves.incident @ position))[:, None] * waves.rows, waves.bound[element]])
        incident = np.vstack([waves.incident, (0.0, 0.0)])
        outbound = waves.amplitudes * np.exp(-1j * (waves.departing @ position))
        outbound *= point.surface[link.service.sides, element, None].conj()
        self.parts = (outbound[:, :, None, None] * rows).reshape(len(channels), -1, rows.shape[1])
        self.rest = channels - self.parts.sum(axis=1)
        self.weights = weights.reshape(4, len(channels), *weights.shape[1:])
        self.carry = carry_rates(link, _shares(rows, point.precoders) @ incident) if carry_phases else np.zeros((2, 2))
        departing = waves.departing + self.carry[link.service.sides, None]
        self.waves = (incident - departing[:, :, None]).reshape(len(channels), -1, 2)

    def channels(self, step: np.ndarray) -> np.ndarray:
        return self.rest + (np.exp(1j * (self.waves @ step))[:, None] @ self.parts)[:, 0]

    def terms(self, step: np.ndarray) -> np.ndarray:
        channels = self.channels(step)
        return (channels[:, None] @ self.weights @ channels[:, :, None].conj()).real.ravel() + 1

    def derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values (4K,), gradients (4K, 2) and Hessians (4K, 2, 2) at Δ = 0.

        ∂f = 2 Re(g_a S gᴴ) and ∂²f = 2 Re(g_a S g_bᴴ + g_ab S gᴴ).
        """
        waves = self.waves.transpose(0, 2, 1)
        channels = (self.rest + self.parts.sum(axis=1))[:, None]
        first = 1j * waves @ self.parts
        second = -(waves[:, :, None] * waves[:, None]).reshape(len(waves), 4, -1) @ self.parts
        rows = np.concatenate([channels, first, second], axis=1)
        products = (rows @ self.weights @ rows[:, :3].conj().transpose(0, 2, 1)).real.reshape(-1, 7, 3)
        hessians = 2 * (products[:, 1:3, 1:] + products[:, 3:, 0].reshape(-1, 2, 2))
        return products[:, 0, 0] + 1, 2 * products[:, 1:3, 0], hessians


def _shares(rows: np.ndarray, precoders: np.ndarray) -> np.ndarray:
    """Each inbound part's share in the power that an element passes on."""
    parts = rows @ precoders.T
    whole = parts.sum(axis=0)
    return (parts @ whole.conj()).real / (np.vdot(whole, whole).real + 1e-300)


def position_program(
    link: Link, position: np.ndarray, offsets: np.ndarray, model: ElementModel
) -> tuple[PositionProgram, np.ndarray]:
    """The convex subproblem, with curvatures ‖∇²f‖_F and linearised spacing, and the terms' current values.

    `offsets` point from each other element to this one.
    """
    values, gradients, hessians = model.derivatives()
    values = np.maximum(values, 1e-6)
    distances = np.hypot(offsets[:, 0], offsets[:, 1])
    clearances = np.minimum(link.spacing + _SPACING_MARGIN - distances, 0.0)
    program = PositionProgram(
        gradients=gradients / values[:, None],
        curvatures=np.sqrt((hessians**2).sum(axis=(1, 2))) / values,
        rates=term_rates(values),
        floors=subproblem_floors(link.service.floors),
        lower=-link.half_width - position,
        upper=link.half_width - position,
        normals=offsets / (distances[:, None] + 1e-300) * (link.spacing > 0),
        clearances=clearances * (link.spacing > 0),
    )
    return program, values


def _majorised_step(
    program: PositionProgram, values: np.ndarray, model: ElementModel, solver: Solver
) -> np.ndarray | None:
    """Solve, raising each curvature whose surrogate does not bound its term at the solution."""
    signs = np.repeat([1.0, -1.0], len(program.rates))
    for _ in range(_CURVATURE_RAISES):
        step = solver.displacement(program)
        if step is None:
            return None
        step = np.clip(step, program.lower, program.upper)
        excess = signs * (program.terms(step) - model.terms(step) / values)
        if excess.max() < 1e-9:
            break
        needed = program.curvatures + 2 * excess / (step @ step)
        program = program._replace(curvatures=np.where(excess > 0, 1.5 * needed, program.curvatures))
    return step


def _true_merit(terms: np.ndarray, floors: np.ndarray) -> float:
    rates = np.maximum(term_rates(terms), 0.0)
    return merit(rates[: len(floors)].min(), rates[len(floors) :], floors)


def _backtrack(
    step: np.ndarray, values: np.ndarray, model: ElementModel, link: Link, offsets: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """The longest of step, step/2, … that keeps the true constraints and loses no rate, and its gain.

    Each trial gets its optimal shares, which are feasible whenever the paper's interpolated shares are.
    """
    current = _true_merit(values, link.service.floors)
    allowed = np.minimum(np.hypot(*offsets.T), link.spacing) - 1e-13
    for _ in range(_HALVINGS):
        gain = _true_merit(model.terms(step), link.service.floors) - current
        if gain >= 0 and (np.hypot(*(offsets + step).T) >= allowed).all():
            return step, gain
        step = step / 2
    return None


def update_positions(link: Link, point: Point, solver: Solver, options: AOOptions) -> Point:
    point = copy_point(point)
    channels, weights = channels_at(link, point), weighting_matrices(point.precoders, link.service.csi_error)
    for element in range(len(point.positions)):
        others = np.delete(point.positions, element, axis=0)
        for _ in range(options.max_position_steps):
            model = ElementModel(link, point, element, channels, weights, options.carry_phases)
            offsets = point.positions[element] - others
            program, values = position_program(link, point.positions[element], offsets, model)
            step = _majorised_step(program, values, model, solver)
            accepted = None if step is None else _backtrack(step, values, model, link, offsets)
            if accepted is None:
                break
            step, gain = accepted
            channels = model.channels(step)
            point.positions[element] += step
            point.surface[:, element] *= np.exp(1j * (model.carry @ step))
            if gain < options.position_tolerance:
                break
    return point
