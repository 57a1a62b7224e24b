"""The estimator that assumes nothing of the channel, and so knows it only at the start layout."""

import dataclasses

import numpy as np

from mestars_env.estimation.pilots import Pilots
from mestars_env.instance import Instance, Matrices
from mestars_env.propagation import path_gain
from mestars_env.scenario import Scenario, on_matrices


def estimate_by_least_squares(pilots: Pilots) -> Instance:
    """Return H and h from the best fit of rank one to each element's K × N_B block of Y, which is conj(h[n]) H[n]."""
    scenario = pilots.scenario
    at_start_layout = pilots.cascades[:, : scenario.n_elements]
    blocks = at_start_layout.swapaxes(0, 1)  # (N_S, K, N_B)
    left, singular_values, right = np.linalg.svd(blocks, full_matrices=False)
    # Y does not tell how the gain divides between the hops. H gets the scenario's path loss.
    row_norm = (scenario.n_antennas * path_gain(scenario, scenario.bs_distance_m)) ** 0.5
    inbound = row_norm * right[:, 0]
    outbound_conjugate = left[:, :, 0] * singular_values[:, :1] / row_norm  # (N_S, K)
    matrices = Matrices(inbound, outbound_conjugate.conj().T)
    return Instance(on_matrices(scenario), None, pilots.start_positions, direct=pilots.direct, matrices=matrices)


def with_scenario(estimate: Instance, scenario: Scenario) -> Instance:
    """Return the estimate in this scenario. Matrices can stand for a path list, but then have no multipath fields."""
    if estimate.matrices is not None:
        scenario = on_matrices(scenario)
    return dataclasses.replace(estimate, scenario=scenario)
