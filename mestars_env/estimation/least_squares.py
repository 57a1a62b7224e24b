"""The estimator that assumes nothing of the channel, and so knows it only at the start layout."""

import dataclasses

import numpy as np

from mestars_env.estimation.pilots import Pilots
from mestars_env.instance import Instance, Matrices
from mestars_env.propagation import path_gain
from mestars_env.scenario import MULTIPATH_FIELDS, Scenario


def estimate_by_least_squares(pilots: Pilots) -> Instance:
    """Each element's K × N_B block of Y is conj(h[n]) times H[n]. So return its best fit of rank one."""
    scenario = pilots.scenario
    blocks = pilots.cascades[:, : scenario.n_elements].swapaxes(0, 1)
    left, strengths, right = np.linalg.svd(blocks, full_matrices=False)
    # Y does not tell how the gain divides between the hops. H gets the scenario's path loss.
    row_norm = (scenario.n_antennas * path_gain(scenario, scenario.bs_distance_m)) ** 0.5
    inbound = row_norm * right[:, 0]
    outbound = (left[:, :, 0] * strengths[:, :1] / row_norm).conj().T
    matrices = Matrices(inbound, outbound)
    return Instance(_without_multipath(scenario), None, pilots.start_positions, None, pilots.direct, matrices)


def with_scenario(estimate: Instance, scenario: Scenario) -> Instance:
    """Return the estimate in this scenario. Matrices can stand for a path list, but then have no multipath fields."""
    fitting = scenario if estimate.matrices is None else _without_multipath(scenario)
    return dataclasses.replace(estimate, scenario=fitting)


def _without_multipath(scenario: Scenario) -> Scenario:
    return scenario.replace(**{name: getattr(Scenario, name) for name in MULTIPATH_FIELDS})
