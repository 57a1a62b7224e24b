"""`random-phases`: a random legal surface at the start layout, with the precoders that `joint-fixed` finds for it."""

import dataclasses

import numpy as np

from baselines.search.joint import JointOptions, optimise_jointly
from baselines.solution import Solution
from mestars_env import Instance, Scenario
from mestars_env.channel import cascaded_channels
from mestars_env.env.full_control.legal import legal_surface
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.scenario import on_matrices


def with_random_phases(instance: Instance, options: JointOptions, movable: bool) -> Solution:
    """Return the solution of `random-phases`. The surface is drawn from the seed and the channel's fingerprint."""
    scenario = instance.scenario
    positions = instance.start_positions
    rng = np.random.default_rng([options.seed, *channel_fingerprint(instance).encode()])
    coefficients = _random_coefficients(scenario, rng)
    reflection, transmission = legal_surface(coefficients, scenario.surface, scenario.phase_bits)

    # To optimise only the precoders, make the channels the direct link of a system whose surface receives nothing.
    channels = cascaded_channels(instance, positions, reflection, transmission)
    surrogate_scenario = on_matrices(scenario).replace(n_elements=1, surface="energy-splitting", phase_bits=None)
    no_inbound = np.zeros((1, scenario.n_antennas))
    no_outbound = np.zeros((scenario.n_users, 1))
    surrogate = Instance.from_channels(surrogate_scenario, no_inbound, no_outbound, channels)
    solution = optimise_jointly(surrogate, options, movable=False)

    design = dataclasses.replace(solution.design, positions=positions, reflection=reflection, transmission=transmission)
    return dataclasses.replace(solution, design=design)


def _random_coefficients(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Return (2, N_S) coefficients with random legal phases, and amplitudes that are all but equal.

    So a surface that can split the energy splits it evenly. On others, the slight difference decides an element's mode.
    """
    shape = (2, scenario.n_elements)
    phasors = np.exp(2j * np.pi * rng.random(shape))
    amplitudes = 1 + 1e-9 * rng.random(shape)
    coefficients = phasors * amplitudes
    if scenario.surface == "coupled-phases":
        coefficients[1] = coefficients[0] * rng.choice([1j, -1j], scenario.n_elements)
    if scenario.phase_bits:
        levels = 2**scenario.phase_bits
        nearest_levels = np.round(np.angle(coefficients) * levels / (2 * np.pi))
        coefficients = np.abs(coefficients) * np.exp(2j * np.pi / levels * nearest_levels)
    return coefficients
