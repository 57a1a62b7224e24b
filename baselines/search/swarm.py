"""`pso`: particle swarm optimisation over the positions.

A particle is a layout, and its fitness is the tracker's solve there: a first solve at the start, and after each move
the tracker's re-tuning. A move that would break the region or the spacing is shortened, as in the environments, so
every layout is legal. The best layout is finished as `joint-fixed` would solve it.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.ladders import Ladders
from baselines.search.fixed_layout import Tuned, polish, race, tune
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
    """The inertia falls linearly. `speed` is the longest move along an axis, as a share of the region's side."""

    particles: int = 30
    first_inertia: float = 0.9
    last_inertia: float = 0.4
    own_pull: float = 1.5
    swarm_pull: float = 1.5
    speed: float = 0.2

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
        for name in list(self.LADDERS)[1:]:
            checked_number(name, getattr(self, name), 1e-6 if name == "speed" else 0.0, 10.0)


def _moved(link: Link, particle: Tuned, velocity: np.ndarray, longest: float) -> Tuned:
    positions = particle.state.positions.copy()
    old = hops_at(link, positions)
    move(positions, velocity.ravel() / longest, longest, link.half_width, link.spacing)
    return tune(link, particle.state._replace(positions=positions), _EVALUATIONS, old)


def _layouts(particles: list[Tuned]) -> np.ndarray:
    return np.array([one.state.positions for one in particles])


def search_by_swarm(instance: Instance, options: SwarmOptions, movable: bool) -> Solution:
    """The start layout is the first particle."""
    link, scenario = link_of(instance), instance.scenario.replace(layout="random")
    found = solve_fixed(link, instance.start_positions, options)
    if not movable:
        return solution_of(instance, found)
    bits, longest = np.random.PCG64(options.seed), options.speed * scenario.region_wavelengths
    layouts = [instance.start_positions, *(start_layout(scenario, bits) for _ in range(options.particles - 1))]
    swarm = bests = [race(link, layout, first_starts(link)) for layout in layouts]
    rng, velocities = np.random.Generator(bits), np.zeros_like(layouts)
    for inertia in np.linspace(options.first_inertia, options.last_inertia, options.scaled(_SOLVES // len(swarm))):
        leader, here = max(bests, key=lambda one: one.value), _layouts(swarm)
        velocities *= inertia
        velocities += options.own_pull * rng.random(here.shape) * (_layouts(bests) - here)
        velocities += options.swarm_pull * rng.random(here.shape) * (leader.state.positions - here)
        velocities = velocities.clip(-longest, longest)
        swarm = [_moved(link, one, velocity, longest) for one, velocity in zip(swarm, velocities, strict=True)]
        bests = [max(pair, key=lambda one: one.value) for pair in zip(bests, swarm, strict=True)]
    leader = max(bests, key=lambda one: one.value)
    return solution_of(
        instance, [*found, polish(link, leader.state), *solve_fixed(link, leader.state.positions, options)]
    )
