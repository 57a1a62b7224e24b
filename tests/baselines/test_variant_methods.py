"""Every method on the settings beyond the paper's problem."""

import dataclasses
import itertools

import numpy as np
import pytest

import baselines
from baselines.ao.passive import passive_terms
from baselines.ao.position import fill_program, new_sweep
from baselines.ao.relaxation import linearised, subproblem_objective, term_rates
from baselines.ao.start import starting_points
from baselines.ao.terms import active_matrices
from baselines.convex.fast import FastSolver
from baselines.convex.programs import traces
from baselines.convex.reference import ReferenceSolver
from baselines.search.time_sharing import time_shares
from mestars_env import MOBILE_ID, InputError, Instance, NomaDesign, Scenario, User, channel, evaluate
from mestars_env.problem.objective import Objective
from mestars_env.tracker.link import channels_at, link_of
from mestars_env.tracker.rates import exact_rates

NAMES = [
    "weighted",
    "max-min",
    "direct",
    "coupled-phases",
    "mode-switching",
    "two-halves",
    "1-bit",
    "2-bit",
    "3-bit",
    "sdma",
]
QUICK = {"budget": 0.1}


def value(instance, method, **options):
    result = baselines.solve(instance, method, **options)
    score = evaluate(instance, result.design)
    assert score.feasible, score.violations
    assert result.history[-1] == pytest.approx(score.objective)
    return score.objective


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_methods_reach_a_separate_implementations_objective(variant_cases, name):
    for instance, stored in variant_cases[name]:
        assert value(instance, "joint-fixed") >= 0.996 * stored["objective"]
        assert value(instance, "stay") >= (0.97 if "bit" in name else 0.985) * stored["objective"]
    assert value(instance, "ao-fast") >= 0.985 * stored["objective"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "moving"), [("1-bit", 13.05), ("coupled-phases", 13.08), ("mode-switching", 12.49), ("max-min", 2.72)]
)
def test_joint_moves_as_well_as_a_separate_implementation(variant_cases, name, moving):
    assert np.mean([value(instance, "joint") for instance, _ in variant_cases[name]]) >= 0.992 * moving


@pytest.mark.slow
@pytest.mark.parametrize("model", ["paper", "multipath"])
def test_every_method_serves_every_combination(combination, model):
    instance = Instance.draw(Scenario(channel_model=model).replace(**combination))
    scores = {name: value(instance, name) for name in ("stay", "gradient-slide", "ao-fast", "ao-fast-fixed")}
    for name in ("joint", "joint-fixed", "array", "grid", "oma", "oma-fixed"):
        scores[name] = value(instance, name, **QUICK)
    assert value(instance, "best-random", layouts=3, **QUICK) >= scores["joint-fixed"] >= 0.99 * scores["stay"]
    assert scores["joint"] > 1.005 * scores["joint-fixed"]
    assert scores["oma"] > 1.002 * scores["oma-fixed"]
    assert min(scores["ao-fast"], scores["ao-fast-fixed"]) >= scores["stay"] - 1e-9
    if "phase_bits" in combination:
        with pytest.raises(InputError, match="phase_bits forbids"):
            baselines.solve(instance, "ao-fast-carry")
    else:
        assert value(instance, "ao-fast-carry") >= scores["stay"]


@pytest.mark.parametrize("method", ["ao-fast", "joint", "joint-fixed", "joint-free", "lookahead"])
def test_where_users_move_every_slot_is_legal(combination, method):
    fields = {name: one for name, one in combination.items() if name != "direct_gain_db"}
    instance = Instance.draw(Scenario.from_file("mobile").replace(**fields))
    options = {"budget": 0.02} if "joint" in method else {"max_rounds": 2} if "ao" in method else {}
    result = baselines.solve(instance, method, env=MOBILE_ID, episode_steps=3, **options)
    scores = [evaluate(instance.at(0.01 * slot), design) for slot, design in enumerate(result.schedule, 1)]
    assert all(score.feasible for score in scores)
    assert result.history == pytest.approx([score.objective for score in scores])


def programs(instance):
    link = link_of(instance)
    point, objective = (
        starting_points(link, instance.start_positions.copy())[-1],
        subproblem_objective(link.rate_parameters),
    )
    channels, (matrices, constants) = channels_at(link, point), passive_terms(link, point)
    vectors = point.surface if instance.direct is None else np.hstack([point.surface, np.eye(2)])
    terms = traces(matrices, vectors[:, :, None] * vectors[:, None].conj()) + constants
    private = exact_rates(link.rate_parameters, channels, point.precoders)[1]
    assert np.maximum(term_rates(terms)[len(private) :], 0) == pytest.approx(private, abs=1e-9)
    yield linearised(matrices, constants, terms, objective, np.arange(vectors.shape[1]))
    matrices = active_matrices(link.rate_parameters, channels, point.precoders, link.common_stream)
    terms = traces(matrices, point.precoders[:, :, None] * point.precoders[:, None].conj()) + 1
    yield linearised(matrices, np.ones(len(terms)), terms, objective, np.zeros(channels.shape[1], np.int64))
    fill_program(sweep := new_sweep(link, point, False), 0)
    yield sweep.program


@pytest.mark.parametrize("min_rate", [0, 0.2, 4])
def test_both_solvers_find_each_subproblems_optimum(combination, min_rate):
    fast, reference = FastSolver(), ReferenceSolver()
    for program in programs(Instance.draw(Scenario().replace(**{**combination, "min_rate": min_rate}))):
        kind = "covariances" if hasattr(program, "matrices") else "displacement"
        ours, theirs = (program.value(getattr(solver, kind)(program)) for solver in (fast, reference))
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-3)
    assert fast.counts["fallbacks"] == 0


@pytest.mark.parametrize("changes", [{"weights": [2, 4, 1, 1]}, {"objective": "max-min"}, {"direct_gain_db": -100}])
def test_ao_on_clarabel_agrees_with_ao_fast(changes):
    instance = Instance.draw(Scenario(n_elements=4, n_antennas=2, min_rate=0.2).replace(**changes))
    slow, fast = (value(instance, name, start="tracker", max_rounds=3) for name in ("ao", "ao-fast"))
    assert slow == pytest.approx(fast, rel=0.005)
    assert slow > 1.001 * value(instance, "stay")


def test_noma_finds_the_order_and_beats_rsma_in_the_papers_scenario(variant_cases):
    for instance, stored in variant_cases["noma"]:
        assert value(instance, "joint-fixed", access="noma") >= 0.996 * stored["objective"] > value(instance, "stay")
    result = baselines.solve(instance, "joint", access="noma")
    assert isinstance(result.design, NomaDesign)
    assert result.design.decoding_order.tolist() == [1, 0, 2, 3]
    assert result.evaluation.objective >= 0.992 * 13.36


def test_noma_serves_every_combination(combination):
    instance = Instance.draw(Scenario().replace(**{**combination, "access": "rsma"}))
    assert value(instance, "joint", access="noma", **QUICK) > value(instance, "joint-fixed", access="noma", **QUICK)


def test_with_one_antenna_noma_decodes_the_weakest_of_many_users_first():
    gains = np.array([4.0, 1.0, 30.0, 9.0, 2.0, 15.0])
    found = baselines.optimize_precoders(np.sqrt(gains)[:, None], 10, access="noma", objective="max-min")
    assert found.decoding_order.tolist() == np.argsort(gains).tolist()
    power, sinr = 0.0, 2**found.objective - 1
    for gain in np.sort(gains)[::-1]:  # the least power that gives every user that rate
        power += sinr * (power + 1 / gain)
    assert power == pytest.approx(10, rel=2e-3)


@pytest.mark.parametrize(
    ("method", "scenario", "options", "message"),
    [
        ("ao-fast", Scenario(), {}, "AO has no access='noma'"),
        ("grid", Scenario(), {}, "grid has no access='noma'"),
        ("joint", Scenario(access="sdma"), {}, "rules out"),
        ("joint-free", Scenario.from_file("mobile"), {"env": MOBILE_ID}, "joint-free has no access='noma'"),
    ],
)
def test_noma_is_refused_where_it_cannot_run(method, scenario, options, message):
    with pytest.raises(InputError, match=message):
        baselines.solve(Instance.draw(scenario), method, access="noma", **options)


def test_time_shares_follow_the_objective():
    rates, floors = np.array([2.0, 4.0, 8.0]), np.array([0.2, 0.0, 4.0])
    assert rates * time_shares(rates, Objective(floors, np.array([1, 3, 1]), False)) == pytest.approx([0.2, 1.6, 4])
    assert rates * time_shares(rates, Objective(floors, np.ones(3), True)) == pytest.approx([2 / 3, 2 / 3, 4])


@pytest.mark.parametrize("method", ["oma-fixed", "joint-fixed"])
def test_for_one_user_the_best_signs_are_found(method):
    scenario = Scenario(n_elements=8, n_antennas=2, users=[User("reflect", 10, 0)], phase_bits=1, direct_gain_db=-90)
    instance = Instance.draw(scenario.replace(surface="mode-switching"))
    rows = [
        channel.cascaded_channels(instance, instance.start_positions, np.array(signs), np.zeros(8))
        for signs in itertools.product([1, -1], repeat=8)
    ]
    snr = 0.95 * scenario.max_power_w / scenario.noise_w[0] * max(map(np.linalg.norm, rows)) ** 2
    assert value(instance, method) == pytest.approx(np.log2(1 + snr), abs=1e-3)


@pytest.mark.parametrize(("ninths", "rate"), [(1, 10.0165), (2, 10.9951), (3, 11.5945), (4, 12.0029)])
def test_two_weighted_users_reach_the_published_rates(ninths, rate):
    """From snowztail's reproduction of Mao, Clerckx and Li. They may be local optima."""
    channels = np.exp(1j * np.outer([0, ninths * np.pi / 9], np.arange(4))).conj()
    found = baselines.optimize_precoders(channels, 100, weights=[1, 0.56234])
    assert found.objective >= rate - 1e-4
    assert found.objective == pytest.approx(found.user_rates @ [1, 0.56234])
    assert np.sum(np.abs(found.precoders) ** 2) == pytest.approx(100)


def test_moving_gains_nothing_on_given_matrices():
    drawn = Instance.draw(Scenario(n_elements=6, n_antennas=3, min_rate=0.2, direct_gain_db=-105))
    hops = (part(drawn, drawn.start_positions) for part in (channel.bs_channel, channel.user_channels))
    given = Instance.from_channels(dataclasses.replace(drawn.scenario, direct_gain_db=None), *hops, drawn.direct)
    for name in ("joint", "ao-fast", "oma"):
        assert value(given, name) == pytest.approx(value(drawn, f"{name}-fixed"), abs=2e-3)
    for name in ("array", "grid", "gradient", "random"):
        assert value(given, name) == pytest.approx(value(given, "joint"), abs=0.03)
