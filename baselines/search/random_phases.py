"""`random-phases`: a random legal surface at the start layout, with the precoders that `joint-fixed` finds for it."""

import dataclasses

import numpy as np

from baselines.search.joint import JointOptions, optimise_jointly
from baselines.solution import Solution
from mestars_env import Instance
from mestars_env.channel import cascaded_channels
from mestars_env.env.full_control.legal import legal_surface
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.scenario import on_matrices


def with_random_phases(instance: Instance, options: JointOptions, movable: bool) -> Solution:
    """Where the surface can split the energy, it splits it evenly. The slight difference decides an element's mode."""
    scenario, positions = instance.scenario, instance.start_positions
    rng, shape = (
        np.random.default_rng([options.seed, *channel_fingerprint(instance).encode()]),
        (2, scenario.n_elements),
    )
    wanted = np.exp(2j * np.pi * rng.random(shape)) * (1 + 1e-9 * rng.random(shape))
    if scenario.surface == "coupled-phases":
        wanted[1] = wanted[0] * rng.choice([1j, -1j], scenario.n_elements)
    if bits := scenario.phase_bits:
        wanted = np.abs(wanted) * np.exp(2j * np.pi / 2**bits * np.round(np.angle(wanted) * 2**bits / (2 * np.pi)))
    reflection, transmission = legal_surface(wanted, scenario.surface, bits)
    # The channels become the direct link of a system whose surface receives nothing.
    bare = on_matrices(scenario).replace(n_elements=1, surface="energy-splitting", phase_bits=None)
    hops = np.zeros((1, scenario.n_antennas)), np.zeros((scenario.n_users, 1))
    surrogate = Instance.from_channels(bare, *hops, cascaded_channels(instance, positions, reflection, transmission))
    found = optimise_jointly(surrogate, options, movable=False)
    design = dataclasses.replace(found.design, positions=positions, reflection=reflection, transmission=transmission)
    return dataclasses.replace(found, design=design)
