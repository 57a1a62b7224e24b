"""Every pair of features works, and gets the score that the equations give. A refusal fails this test.

The scorer here shares only the two hops at time zero and the random numbers with mestars.
"""

import dataclasses
import itertools

import numpy as np
import pytest
from gymnasium.spaces import Box

from mestars_bench import compare
from mestars_env import BLIND_ID, MOBILE_ID, MULTIPATH_ID, NomaDesign, Problem, TimeDivisionDesign, channel
from mestars_env.scoring.drawn_errors import DrawnErrors, Draws

SMALL = {"n_elements": 4, "n_antennas": 3, "n_users": 2, "min_rate": 0.1, "episode_steps": 2, "jobs": 1}
DRAWS, SLOT_SECONDS, MOVE_COST = 12, 0.01, 2.0


class Efficiency(Problem):
    def objective(self, x):
        return (x.private_rates + x.common_shares).sum(-1) / (x.power + 1.0)


class Shaded(Problem):
    """The channel depends on the positions and on a variable, which also raises the noise."""

    variables = {"gain": Box(1, 2, (1,))}  # noqa: RUF012

    def hops(self, x):
        inbound, outbound, direct = super().hops(x)
        return inbound, outbound * (x.extra["gain"] * (1 + 0.1 * x.positions[..., 0].cos())).unsqueeze(-2), direct

    def noise(self, x):
        return super().noise(x) * x.extra["gain"]


FEATURES = {  # the choices within one group exclude each other
    "problem": {"built-in": {}, "objective": {"problem": Efficiency()}, "channel": {"problem": Shaded()}},
    "environment": {
        "paper": {},
        "paths": {"env": MULTIPATH_ID},
        "moving": {"env": MOBILE_ID},
        "blind": {"env": BLIND_ID},
    },
    "knowledge": {
        "exact": {},
        "csi errors": {"drawn_nmse_db": -15, "draws": DRAWS},
        "position errors": {"drawn_position_error_wavelengths": 0.05, "draws": DRAWS, "measure": "ergodic"},
        "outage": {"drawn_nmse_db": -12, "drawn_error": "bounded", "draws": DRAWS, "measure": "outage"},
    },
    "system": {
        "direct link": {"direct_gain_db": -100},
        "max-min": {"objective": "max-min", "surface": "coupled-phases"},
        "cheap surface": {"surface": "two-halves", "phase_bits": 2, "weights": [0.5, 1]},
        "bounded model": {"csi_model": "bounded", "csi_nmse_db": -25, "users[0].distance_m": [10, 15]},
    },
}
MOVING_OPTIMISERS = ["joint", "joint/access=noma", "pso/particles=2", "oma", "autodiff"]
FIXED_OPTIMISERS = ["joint-fixed", "joint-fixed/access=noma", "random-phases", "oma-fixed", "autodiff-fixed"]
AGENTS = {"paper": "default", "paths": "multipath", "moving": "mobile", "blind": "blind"}
CONTROLS = {
    "paper": "gradient/first_step=4",
    "paths": "lookahead/price=0.05",
    "moving": "lookahead/price=0.05",
    "blind": "probe/step=0.2",
}


def pairs_in(case):
    return set(itertools.combinations(case, 2))


def covering_cases():
    """A few choices of one feature from each group, in which every pair of features occurs."""
    candidates, cases = list(itertools.product(*FEATURES.values())), []
    missing = set().union(*map(pairs_in, candidates))
    while missing:
        cases.append(max(candidates, key=lambda case: len(pairs_in(case) & missing)))
        missing -= pairs_in(cases[-1])
    return cases


def methods_for(problem, environment):
    """All run in every case, but for time division under a problem, which the manual lists as refused."""
    plans = "/every=2" if environment in ("moving", "blind") else ""
    optimisers = [f"{name}/budget=0.01{plans}" for name in MOVING_OPTIMISERS]
    optimisers += [f"{name}/budget=0.01" for name in FIXED_OPTIMISERS]
    optimisers = [name for name in optimisers if problem == "built-in" or not name.startswith("oma")]
    return [*optimisers, f"ao-fast/max_rounds=1{plans}", "stay", "stay/min_rate=0.2", CONTROLS[environment]]


def channel_and_noise(instance, design, problem, seconds, positions):
    scenario, direct = instance.scenario, instance.direct
    if instance.paths is not None:
        turned = instance.paths.outbound_gains * np.exp(2j * np.pi * instance.paths.outbound_doppler_hz * seconds)
        instance = dataclasses.replace(instance, paths=dataclasses.replace(instance.paths, outbound_gains=turned))
    if direct is not None and seconds:
        direct = direct * np.exp(2j * np.pi * instance.direct_doppler_hz * seconds)[:, None]
    inbound, outbound = channel.bs_channel(instance, positions), channel.user_channels(instance, positions)
    noise = scenario.noise_w
    if isinstance(problem, Shaded):
        outbound = outbound * design.extra["gain"] * (1 + 0.1 * np.cos(positions[:, 0]))
        noise = noise * design.extra["gain"]
    reflects = np.array([[user.side == "reflect"] for user in scenario.users])
    through = (outbound * np.where(reflects, design.reflection, design.transmission)).conj() @ inbound
    return through if direct is None else through + direct, noise


def needs_of(design, user):
    """The streams that the user decodes in turn, each with those that interfere with it."""
    users = range(len(design.precoders))
    if isinstance(design, TimeDivisionDesign):
        return {user: []}
    if isinstance(design, NomaDesign):
        order = design.decoding_order.tolist()
        return {order[place]: order[place + 1 :] for place in range(order.index(user) + 1)}
    return {0: list(users[1:]), user + 1: [stream for stream in users[1:] if stream != user + 1]}


def decodable(design, channels, noise, scenario=None):
    """(user, stream): the rates that it can decode, or inf. With a scenario, the worst case under its errors."""
    rates = np.full((len(channels), len(design.precoders)), np.inf)
    for user, row in enumerate(channels):
        amplitudes = np.abs(design.precoders @ row)
        sizes = np.linalg.norm(row) * np.linalg.norm(design.precoders, axis=1)
        least = most = amplitudes**2
        if scenario is not None and scenario.csi_model == "bounded":
            margins = 10 ** (scenario.csi_nmse_db / 20) * sizes
            least, most = np.maximum(amplitudes - margins, 0) ** 2, (amplitudes + margins) ** 2
        elif scenario is not None:
            least, most = np.maximum(least - scenario.csi_error * sizes**2, 0), most + scenario.csi_error * sizes**2
        for stream, others in needs_of(design, user).items():
            rates[user, stream] = np.log2(1 + least[stream] / (most[others].sum() + noise[user]))
    return rates * design.time_shares[:, None].clip(1e-300) if isinstance(design, TimeDivisionDesign) else rates


def objective_of(scenario, design, problem, user_rates):
    if isinstance(problem, Efficiency):
        return user_rates.sum() / (np.sum(np.abs(design.precoders) ** 2) + 1)
    return user_rates.min() if scenario.objective == "max-min" else user_rates @ scenario.weights


def with_best_shares(scenario, private, common):
    """For two users, and without floors."""
    rates = private
    if scenario.objective == "max-min":
        return np.maximum(rates, min(rates.min() + common, (rates.sum() + common) / 2))
    return rates + common * (np.arange(2) == scenario.weights.argmax())


def slot_value(instance, design, settings, slot, seed):
    """What one design is scored by, and by how much it misses the floors."""
    scenario, problem, seconds = instance.scenario, settings.get("problem"), slot * SLOT_SECONDS
    estimate, noise = channel_and_noise(instance, design, problem, seconds, design.positions)
    splits = hasattr(design, "common_shares")
    sent = decodable(design, estimate, noise, scenario).min(axis=0)
    shares, private = (design.common_shares, sent[1:]) if splits else (np.zeros(2), sent)
    if "draws" not in settings:
        assert shares.sum() <= sent[0] + 1e-6
        shortfall = np.maximum(scenario.min_rate - shares - private, 0).sum()
        return objective_of(scenario, design, problem, shares + private), shortfall

    nmse_db, deviation = settings.get("drawn_nmse_db"), settings.get("drawn_position_error_wavelengths", 0.0)
    draws = Draws(DrawnErrors(nmse_db, settings.get("drawn_error", "gaussian"), deviation), seed, slot)
    if deviation:
        has_moved = np.abs(design.positions - instance.start_positions).max(axis=1, keepdims=True) > 1e-6
        places = design.positions + has_moved * draws.offsets(DRAWS, scenario.n_elements)
        true = [channel_and_noise(instance, design, problem, seconds, one)[0] for one in places]
    else:
        true = estimate + draws.relative_csi_errors(DRAWS, *estimate.shape) * np.linalg.norm(estimate, axis=1)[:, None]
    tables = np.array([decodable(design, one, noise) for one in true])
    if settings.get("measure") == "ergodic":
        fastest = tables.mean(axis=0).min(axis=0)
        rates = with_best_shares(scenario, fastest[1:], fastest[0]) if splits else fastest
        return objective_of(scenario, design, problem, rates), 0.0

    decodes = tables >= (np.append(shares.sum(), private) if splits else private) - 1e-6
    received = shares * decodes[..., 0] + private * decodes.all(axis=-1)
    if settings.get("measure") == "outage":
        if (shares + private < scenario.min_rate - 1e-6).any():
            return 1.0, 0.0
        return np.mean((received < shares + private - 1e-6).any(axis=1)), 0.0
    return np.mean([objective_of(scenario, design, problem, one) for one in received]), 0.0


def expected_score(instance, designs, settings, seed):
    """None where a design misses a floor, whose penalty has tests of its own."""
    moving = isinstance(designs, tuple)
    slots = list(enumerate(designs, 1)) if moving else [(0, designs)]
    values, shortfalls = np.transpose([slot_value(instance, design, settings, slot, seed) for slot, design in slots])
    if shortfalls.max() > 2e-6:
        return None
    moves = np.diff([instance.start_positions, *(design.positions for _, design in slots)], axis=0)
    is_charged = moving and settings.get("measure") != "outage"
    return values.mean() - is_charged * MOVE_COST * np.linalg.norm(moves, axis=2).mean()


@pytest.mark.slow
@pytest.mark.parametrize("case", covering_cases(), ids=", ".join)
def test_every_method_gets_the_score_of_the_equations(case):
    settings = {
        name: value for group, one in zip(FEATURES.values(), case, strict=True) for name, value in group[one].items()
    }
    found = compare(methods_for(*case[:2]), [AGENTS[case[1]]], 1, **SMALL, **settings)
    (instance,), checked = found.instances, set()
    for row in found.rows:
        assert not row["error"], row["method"]
        expected = expected_score(instance, found.designs[row["method"]][0], settings, seed=0)
        if expected is not None:
            assert row["feasible"], (row["method"], row["violations"])
            assert row["score"] == pytest.approx(expected, rel=1e-5, abs=1e-5), row["method"]
            checked.add(row["method"].partition("/")[0])
    # A method that does not know a problem's channel may miss a floor there, and so may random phases anywhere.
    assert checked >= {"autodiff", "autodiff-fixed", "stay", AGENTS[case[1]]}
    assert len(checked) >= 10 or case[0] == "channel"
