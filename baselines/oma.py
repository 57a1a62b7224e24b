"""Orthogonal access by time division: one slot per user, with the whole surface and power set for that user."""

import dataclasses

import numpy as np

from baselines.joint import JointOptions, optimise_jointly
from baselines.outcome import Outcome
from mestars_env import Instance, TimeDivisionDesign, evaluate
from mestars_env.tracker.link import hops_at, link_of

_ALIGNMENT_STEPS = 50


def time_shares(slot_rates: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Meet the floors, fastest user first in case time runs out, and give the rest to the fastest user."""
    shares, left = np.zeros(len(floors)), 1.0
    for user in np.argsort(-slot_rates):
        shares[user] = min(floors[user] / max(slot_rates[user], 1e-300), left)
        left -= shares[user]
    shares[slot_rates.argmax()] += left
    return shares


def divide_time(instance: Instance, options: JointOptions, movable: bool) -> Outcome:
    """The surface can cancel any user's LoS phases, so every slot wants the same layout and precoder:
    those that maximise Σ_n |H_n v|. The joint solver finds them on a one-user copy of the instance.
    """
    scenario, link = instance.scenario, link_of(instance)
    strongest = dataclasses.replace(scenario.users[int(link.service.gains.argmax())], min_rate=None)
    alone = scenario.replace(users=[strongest], csi_error=0.0, min_rate=0.0)
    one_user = Instance(alone, instance.nlos, instance.start_positions)
    found = optimise_jointly(one_user, dataclasses.replace(options, access="sdma"), movable).design
    inbound, _, outbound = hops_at(link, found.positions.copy())

    precoder = found.precoders[1]
    for _ in range(_ALIGNMENT_STEPS):
        phases = np.exp(1j * np.angle(inbound @ precoder))
        channel = phases.conj() @ inbound
        precoder = channel.conj() / (np.linalg.norm(channel) + 1e-300)
    slot_rates = np.log2(1 + (1 - link.service.csi_error) * (link.service.gains * np.linalg.norm(channel)) ** 2)
    coefficients = phases * np.exp(1j * np.angle(outbound))
    design = TimeDivisionDesign(
        positions=found.positions,
        reflection=coefficients * (link.service.sides == 0)[:, None],
        transmission=coefficients * (link.service.sides == 1)[:, None],
        precoders=np.tile(np.sqrt(scenario.max_power_w) * precoder, (scenario.n_users, 1)),
        time_shares=time_shares(slot_rates, link.service.floors),
    )
    return Outcome(design, [evaluate(instance, design).sum_rate], "budget")
