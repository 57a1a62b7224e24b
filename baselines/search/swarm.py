"""`pso`: particle swarm optimisation over the positions.

A particle is a layout, and its fitness is the tracker's solve there: a first solve at the start, and after each move
the tracker's re-tuning. A move that would break the region or the spacing is shortened, as in the environments, so
every layout is legal. The best layout is finished as `joint-fixed` would solve it.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.ladders import Ladders
from baselines.search.fixed_layout import Tuned, multistart, polish, tune
from baselines.search.joint import JointOptions, solution_of, solve_fixed
from baselines.solution import Solution
from mestars_env import Instance
from mestars_env.env.dynamics.motion import move
from mestars_env.errors import checked_count, checked_number
from mestars_env.layout import start_layout
from mestars_env.tracker.link import Link, hops_at, link_of
from mestars_env.tracker.tracking import first_starts

_SOLVES = 5000  # of the tracker, which `budget` multiplies
_EVALUATIONS = 40  # of the gradient in each, as in a step of an environment


@dataclass(frozen=True, kw_only=True)
class SwarmOptions(JointOptions):
    """The options of `pso`, besides those of `joint`."""

    particles: int = 30
    first_inertia: float = 0.9  # it falls linearly to the last
    last_inertia: float = 0.4
    own_pull: float = 1.5  # the cognitive coefficient, towards a particle's own best layout
    swarm_pull: float = 1.5  # the social coefficient, towards the best layout of all
    speed: float = 0.2  # the longest move along an axis, as a share of the region's side

    LADDERS: ClassVar[Ladders] = {  # for scripts/tune_swarm.py
        "particles": (5, 10, 20, 30, 50, 80, 120),
        "first_inertia": (0.3, 0.5, 0.7, 0.8, 0.9, 1.0),
        "last_inertia": (0.0, 0.2, 0.4, 0.55, 0.7),
        "own_pull": (0.5, 1.0, 1.5, 2.0, 2.5, 3.0),
        "swarm_pull": (0.3, 0.6, 1.0, 1.5, 2.0, 2.5),
        "speed": (0.02, 0.05, 0.1, 0.2, 0.5, 1.0),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "particles", checked_count("particles", self.particles, high=10**4))
        for name in ("first_inertia", "last_inertia", "own_pull", "swarm_pull"):
            checked_number(name, getattr(self, name), 0.0, 10.0)
        checked_number("speed", self.speed, 1e-6, 10.0)


def search_by_swarm(instance: Instance, options: SwarmOptions, movable: bool) -> Solution:
    """Return the solution of `pso`. It is never worse than that of `joint-fixed` at the start layout."""
    link = link_of(instance)
    candidates = solve_fixed(link, instance.start_positions, options)
    if movable:
        best = _run_swarm(instance, link, options)
        candidates.append(polish(link, best.state))
        candidates += solve_fixed(link, best.state.positions, options)
    return solution_of(instance, candidates)


def _run_swarm(instance: Instance, link: Link, options: SwarmOptions) -> Tuned:
    """Return the best particle of all iterations. The start layout is the first particle, and the rest are random."""
    bits = np.random.PCG64(options.seed)
    scenario = instance.scenario.replace(layout="random")
    random_layouts = [start_layout(scenario, bits) for _ in range(options.particles - 1)]
    start_layouts = [instance.start_positions, *random_layouts]
    particles = [multistart(link, layout, first_starts(link)) for layout in start_layouts]
    personal_bests = list(particles)
    velocities = np.zeros_like(start_layouts)

    rng = np.random.Generator(bits)
    max_speed = options.speed * scenario.region_wavelengths
    iterations = options.scaled(_SOLVES // options.particles)
    for inertia in np.linspace(options.first_inertia, options.last_inertia, iterations):
        layouts = _layouts(particles)
        to_personal_bests = _layouts(personal_bests) - layouts
        to_global_best = _fittest(personal_bests).state.positions - layouts
        velocities *= inertia
        velocities += options.own_pull * rng.random(layouts.shape) * to_personal_bests
        velocities += options.swarm_pull * rng.random(layouts.shape) * to_global_best
        velocities = velocities.clip(-max_speed, max_speed)

        for index, velocity in enumerate(velocities):
            particles[index] = _moved(link, particles[index], velocity, max_speed)
            if particles[index].value > personal_bests[index].value:
                personal_bests[index] = particles[index]
    return _fittest(personal_bests)


def _moved(link: Link, particle: Tuned, velocity: np.ndarray, max_speed: float) -> Tuned:
    """Return the particle after the legal part of its move, tuned again."""
    positions = particle.state.positions.copy()
    old_hops = hops_at(link, positions)
    action = velocity.ravel() / max_speed
    move(positions, action, max_speed, link.half_width, link.spacing)
    return tune(link, particle.state._replace(positions=positions), _EVALUATIONS, old_hops)


def _layouts(particles: list[Tuned]) -> np.ndarray:
    return np.array([particle.state.positions for particle in particles])


def _fittest(particles: list[Tuned]) -> Tuned:
    return max(particles, key=lambda particle: particle.value)
