"""The settings beyond the paper's problem, in the model, the tracker and the environments."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from baselines.search.noma import decoding_in
from mestars_env import ENV_ID, ENV_IDS, MOBILE_ID, Design, InputError, Instance, NomaDesign, Scenario, User, evaluate
from mestars_env.problem.objective import Objective
from mestars_env.problem.surface import surface_violations
from mestars_env.tasks.specs import TASK_SPECS
from mestars_env.tracker.gradients import Smoothing, differentiate, new_workspace
from mestars_env.tracker.link import Point, RateParameters, hops_at, link_of, variant_of
from mestars_env.tracker.objective import scenario_objective
from mestars_env.tracker.surface import round_surface
from mestars_env.tracker.tracking import STATE_SMOOTHING


def design_in(instance, stored):
    parts = [instance.start_positions, *(stored[name] for name in ("reflection", "transmission", "precoders"))]
    return NomaDesign(*parts, stored["decoding_order"]) if "decoding_order" in stored else Design(*parts)


def under(instance, **changes):
    return dataclasses.replace(instance, scenario=instance.scenario.replace(**changes))


def test_evaluate_reproduces_a_separate_implementation(variant_cases):
    assert len(variant_cases) == 12
    for cases in variant_cases.values():
        for instance, stored in cases:
            score = evaluate(instance, design_in(instance, stored))
            assert score.feasible
            assert score.objective == pytest.approx(stored["objective"], abs=1e-8)
            assert score.sum_rate == pytest.approx(score.user_rates.sum())


@pytest.mark.parametrize(
    ("made_for", "changes", "message"),
    [
        ("paper", {"access": "sdma"}, "access: sdma has no common stream"),
        ("noma", {"access": "sdma"}, "access: with sdma"),
        ("paper", {"surface": "coupled-phases"}, "surface: with coupled-phases, the two phases"),
        ("coupled-phases", {"surface": "mode-switching"}, "surface: with mode-switching, elements"),
        ("mode-switching", {"surface": "two-halves"}, "surface: with two-halves, the first 8"),
        ("3-bit", {"phase_bits": 2}, "phase_bits: the phases of elements"),
    ],
)
def test_each_broken_limit_is_named(variant_cases, made_for, changes, message):
    instance, stored = variant_cases[made_for][0]
    assert evaluate(under(instance, **changes), design_in(instance, stored)).violations[0].startswith(message)


def test_lossless_surfaces_may_not_absorb_and_a_coefficient_that_is_off_has_any_phase():
    for surface in ("coupled-phases", "mode-switching", "two-halves"):
        scenario = Scenario(n_elements=2, surface=surface, phase_bits=2)
        assert surface_violations(scenario, np.array([1j, 1e-9 + 1e-9j]), np.array([0, -1])) == []
        (fault,) = surface_violations(scenario, np.array([0.9, 0]), np.array([0, 1]))
        assert "elements [0] must give out all" in fault


def test_under_sdma_a_trace_of_a_common_stream_earns_nothing(variant_cases):
    instance, stored = variant_cases["sdma"][0]
    precoders = stored["precoders"] * (1 - 1e-6)
    precoders[0] = 9e-4 * precoders[4]
    score = evaluate(under(instance, min_rate=0), design_in(instance, {**stored, "precoders": precoders}))
    assert score.feasible
    assert score.sum_rate == score.private_rates.sum()


rates = st.lists(st.floats(0, 4), min_size=3, max_size=3).map(np.array)


@given(st.floats(0, 6), rates, rates, rates, st.booleans())
def test_the_best_shares_solve_their_linear_program(common, private, floors, weights, max_min):
    objective = Objective(floors / 2, np.ones(3) if max_min else weights + 0.1, max_min)
    shares = objective.best_shares(common, private)
    variant = variant_of(objective, np.zeros((3, 1), complex))
    rate_parameters = RateParameters(np.ones(3), np.zeros(3, np.int64), objective.floors, 0.0, variant)
    value = objective.value(shares + private)
    assert shares.sum() == pytest.approx(common)
    assert shares.min() >= 0
    assert scenario_objective(common, private, rate_parameters, variant) == pytest.approx(value, abs=1e-9)
    lowest = np.maximum(objective.floors - private, 0)
    if lowest.sum() < common - 1e-6:
        costs = [0, 0, 0, -1] if max_min else [*-objective.weights, 0]
        limits = np.vstack([[1, 1, 1, 0], np.column_stack([-np.eye(3), np.ones(3)])])
        best = linprog(costs, limits, [common, *private], bounds=[(low, None) for low in (*lowest, 0)])
        assert value == pytest.approx(-best.fun + (0 if max_min else objective.weights @ private), abs=1e-6)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"objective": "maxmin"}, "Did you mean 'max-min'"),
        ({"objective": "max-min", "weights": [1, 2, 1, 1]}, "has no weights"),
        ({"weights": [1, 2]}, "each of the 4 users"),
        ({"weights": "2,4,1,1"}, "must be a list"),
        ({"weights": [1, 0, 1, 1]}, "weight must be positive"),
        ({"access": "noma"}, "option of a method"),
        ({"surface": "coupled-phases", "phase_bits": 1}, "phase_bits=1 cannot"),
        ({"phase_bits": 0}, "at least 1"),
        ({"phase_bits": 9}, "at most 8"),
        ({"direct_gain_db": "weak"}, "must be a number"),
        (
            {"users": [{"side": "reflect", "distance_m": [9, 3], "azimuth_deg": 0}]},
            r"users\[0\]: distance_m .* low ≤ high",
        ),
        ({"users": [{"side": "reflect", "distance_m": [0, 3], "azimuth_deg": 0}]}, "distance_m must be between"),
    ],
)
def test_bad_settings_are_refused_by_name(fields, message):
    with pytest.raises(InputError, match=message):
        Scenario().replace(**fields)


def test_settings_survive_a_file_and_defaults_stay_out_of_it(combination, tmp_path):
    scenario = Scenario().replace(**combination)
    (tmp_path / "own.json").write_text(json.dumps(scenario.to_dict()))
    assert Scenario.from_file(tmp_path / "own.json") == Scenario(**scenario.to_dict()) == scenario
    spelt_out = Scenario(phase_bits="none", objective="sum-rate").replace(weights=[1, 1, 1, 1])
    assert "weight" not in str(spelt_out.to_dict())
    assert Instance.draw(spelt_out) == Instance.draw(Scenario())


def test_users_are_drawn_uniformly_and_leave_the_other_draws_alone():
    scenario = Scenario(users=[User("reflect", (10, 20), (-60, 60)), User("transmit", 3, (120, 240))])
    instances = [Instance.draw(scenario, index=index) for index in range(300)]
    places = np.array([[(user.distance_m, user.azimuth_deg) for user in one.scenario.users] for one in instances])
    np.testing.assert_allclose(np.quantile(places[:, 0, 0], [0, 0.25, 0.75, 1]), [10, 12.5, 17.5, 20], atol=0.7)
    assert set(places[:, 1, 0]) == {3}
    assert abs(np.corrcoef(places[:, :, 1].T)[0, 1]) < 0.15
    assert instances[0] == Instance.draw(scenario) == Instance.draw(instances[0].scenario)
    with pytest.raises(InputError, match="gives ranges"):
        Instance(scenario, instances[0].nlos, instances[0].start_positions)


def test_the_direct_link_has_each_users_mean_power():
    users = [User("reflect", 15, 0), User("transmit", 3, 180, direct_gain_db=-90)]
    for common, wanted in ((-100, [1e-10, 1e-9]), (None, [0, 1e-9])):
        instance = Instance.draw(Scenario(n_antennas=512, users=users, direct_gain_db=common))
        np.testing.assert_allclose(np.mean(np.abs(instance.direct) ** 2, axis=1), wanted, rtol=0.15)
    assert Instance.draw(Scenario()).direct is None
    with pytest.raises(InputError, match="direct is None"):
        under(Instance.draw(Scenario()), direct_gain_db=-100)


def test_given_matrices_follow_the_equation_wherever_the_elements_are():
    rng = np.random.default_rng(0)
    inbound, outbound, direct = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((3, 2), (1, 3), (1, 2)))
    scenario = Scenario(n_elements=3, n_antennas=2, users=[User("transmit", 1, 0)], csi_error=0, noise_dbm=30)
    instance = Instance.from_channels(scenario, inbound, outbound, direct)
    theta, precoder = np.exp([1j, 2j, 3j]), np.array([1, 0.5j])
    row = direct[0] + outbound[0].conj() @ np.diag(theta).conj().T @ inbound
    for positions in (instance.start_positions, instance.start_positions[::-1]):
        score = evaluate(instance, Design(positions, np.zeros(3), theta, [[0, 0], precoder]))
        assert score.sum_rate == pytest.approx(np.log2(1 + abs(row @ precoder) ** 2))
    env = gym.make(ENV_ID, scenario=scenario)
    first = env.reset(options={"instance": instance})[1]["reward"]
    assert env.step(np.ones(6))[1] == pytest.approx(first, abs=1e-3)
    with pytest.raises(InputError, match=r"surface_to_users must have shape \(1, 3\)"):
        Instance.from_channels(scenario, inbound, outbound.T)


@pytest.mark.parametrize("noma", [False, True])
def test_the_smooth_objectives_gradients_are_right(combination, noma):
    instance, rng = Instance.draw(Scenario().replace(**combination)), np.random.default_rng(0)
    link, users = link_of(instance), instance.scenario.n_users
    link = decoding_in(link, tuple(rng.permutation(users))) if noma else link
    hops = hops_at(link, instance.start_positions.copy())
    surface, grad_surface, precoders, grad_precoders = (
        rng.standard_normal((*shape, 2)) @ [0.2, 0.2j] for shape in ((2, 7), (2, 7), (users + 1, 4), (users + 1, 4))
    )
    precoders[0], grad_precoders[0] = (0, 0) if noma else (3 * precoders[0], grad_precoders[0])

    def value(step):
        point = Point(instance.start_positions.copy(), surface + step * grad_surface, precoders + step * grad_precoders)
        return differentiate(link.rate_parameters, hops, point, Smoothing(0.2), work)

    work = new_workspace(hops)
    measured, _ = (value(1e-6) - value(-1e-6)) / 2e-6, value(0)
    slope = np.vdot(work.grad_surface, grad_surface).real + np.vdot(work.grad_precoders, grad_precoders).real
    assert slope == pytest.approx(measured, rel=1e-4)


def test_rounding_gives_the_nearest_legal_pair(combination):
    instance, rng = Instance.draw(Scenario().replace(**combination)), np.random.default_rng(0)
    wanted, *others = pairs = rng.standard_normal((300, 2, 7, 2)) @ [1, 1j]
    given_pair = wanted.copy()
    for surface in pairs:
        round_surface(link_of(instance).rate_parameters.variant, surface)
        assert surface_violations(instance.scenario, *surface) == []
    overlaps = np.sum((pairs.conj() * given_pair).real, axis=1)
    assert others
    assert np.all(overlaps[0] >= overlaps - 1e-12)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_every_reward_is_the_objective_of_a_legal_design(combination, env_id):
    env, rng = gym.make(env_id, **combination).unwrapped, np.random.default_rng(0)
    assert env.observation_space == gym.make(env_id, n_elements=7).observation_space
    env.reset(seed=0)
    for size in (1, 1, 0.1, 0, 0.5):
        observation, reward, _, _, info = env.step(size * rng.uniform(-1, 1, 14))
        score = evaluate(env.instance.at(info.get("seconds", 0)), env.design)
        assert score.feasible
        assert observation in env.observation_space
        reward = info["reward"] if TASK_SPECS[env_id].pays_change else reward
        assert (reward + info.get("move_penalty", 0), info["sum_rate"]) == pytest.approx(
            (score.objective, score.sum_rate)
        )


def test_missed_floors_cost_their_penalty_under_any_objective(combination):
    env = gym.make(ENV_ID, **{**combination, "min_rate": 5}).unwrapped
    info = env.reset(seed=0)[1]
    score = evaluate(env.instance, env.design)
    assert score.short_users
    assert len(score.violations) == len(score.short_users)
    assert info["reward"] == pytest.approx(score.objective - 10 * info["shortfall"])


def test_a_batch_may_mix_variants_and_gives_the_single_episodes():
    changes = ({}, {"phase_bits": 1}, {"objective": "max-min"}, {"access": "sdma"})
    instances = [Instance.draw(Scenario(**one)) for one in changes]
    batch, actions = gym.make_vec(ENV_ID, 4), np.random.default_rng(0).uniform(-1, 1, (4, 32))
    batch.reset(options={"instance": instances})
    observations, rewards, *_ = batch.step(actions)
    for instance, action, observation, reward in zip(instances, actions, observations, rewards, strict=True):
        (env := gym.make(ENV_ID)).reset(options={"instance": instance})
        single = env.step(action)
        assert single[1] == reward
        assert np.array_equal(single[0], observation)


def test_the_observed_gradient_is_that_at_the_legal_coefficients():
    env = gym.make(ENV_ID, phase_bits=1).unwrapped
    observation, link = env.reset(seed=0)[0], link_of(env.instance)
    state = Point(*(array[0].copy() for array in env._episodes.tracker_states.tracker.state))
    assert surface_violations(env.scenario, *state.surface) == []

    def value(element, shift):
        positions = state.positions.copy()
        positions[element, 0] += shift
        hops = hops_at(link, positions)
        return differentiate(link.rate_parameters, hops, state, STATE_SMOOTHING, new_workspace(hops))

    measured = np.array([value(n, 1e-6) - value(n, -1e-6) for n in range(16)]) / 2e-6
    shown = np.sinh(observation[env.observation_layout["gradient_x"]]) * env._episodes.solutions.marginal_rates.mean()
    np.testing.assert_allclose(shown, measured, rtol=1e-3, atol=1e-5)


def test_as_users_move_the_tracker_switches_modes_to_keep_the_floors():
    env = gym.make(MOBILE_ID, surface="mode-switching")
    for seed in range(3):
        env.reset(seed=seed)
        assert np.mean([env.step(np.zeros(32))[4]["feasible"] for _ in range(64)]) > 0.95
