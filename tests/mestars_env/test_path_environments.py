import dataclasses
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.interpolate import RegularGridInterpolator

import baselines
import mestars_env
from mestars_env import BLIND_ID, ENV_ID, MOBILE_ID, MULTIPATH_ID, InputError, Instance, Scenario, evaluate
from mestars_env.env.picture import _marginal_rate_map
from mestars_env.scoring.score import score as score_designs
from mestars_env.tasks.rules import rules_for
from mestars_env.tracker.gradients import differentiate, new_workspace
from mestars_env.tracker.link import Point, hops_at, link_of
from mestars_env.tracker.marginal_rates import marginal_rates
from mestars_env.tracker.tracking import STATE_SMOOTHING

IDS = [MULTIPATH_ID, MOBILE_ID, BLIND_ID]
MOBILE = Scenario.from_file("mobile")
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (64, 32)).astype(np.float32)


def play(env, instance, actions):
    return [env.reset(options={"instance": instance})[0], *(env.step(action)[0] for action in actions)]


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_passes_without_warnings(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, render_mode="rgb_array").unwrapped)


@pytest.mark.parametrize(("env_id", "slot", "cost"), [(MULTIPATH_ID, 0, 0), (MOBILE_ID, 0.02, 3), (BLIND_ID, 0.01, 2)])
@pytest.mark.parametrize("min_rate", [1, 5])
def test_the_reward_is_the_stated_formula_on_the_evaluated_design(env_id, slot, cost, min_rate):
    rules = {"slot_seconds": slot, "move_cost": cost} if slot else {}
    env = gym.make(env_id, min_rate=min_rate, episode_steps=10, **rules).unwrapped
    env.reset(seed=0)
    designs, rewards = [], []
    for step, action in enumerate(ACTIONS[:10], 1):
        before = env.positions
        observation, reward, _, truncated, info = env.step(action)
        score = evaluate(env.instance.at(step * slot), env.design)
        shortfall = np.maximum(min_rate - score.user_rates, 0).sum()
        distance = np.linalg.norm(env.positions - before, axis=1).mean()
        assert reward == pytest.approx(score.sum_rate - 10 * shortfall - cost * distance, abs=1e-8)
        assert observation in env.observation_space
        assert truncated == (step == 10)
        assert info["feasible"] == (min_rate == 1)
        assert not slot or reward == info["sum_rate"] - info["shortfall_penalty"] - info["move_penalty"]
        designs.append(env.design)
        rewards.append(reward)
    assert info["design"] == env.design
    assert info["instance"] == env.instance
    scored = slice(None) if slot else slice(-1, None)
    found = score_designs(env.rules.task, env.instance, designs[scored])
    np.testing.assert_allclose(found.rewards, rewards[scored], atol=1e-8)


@pytest.mark.parametrize("env_id", [MOBILE_ID, BLIND_ID])
def test_without_speed_and_cost_an_episode_has_the_static_rates(env_id):
    static, moving = gym.make(MULTIPATH_ID), gym.make(env_id, user_speed_mps=0, move_cost=0)
    assert static.reset(seed=3)[1]["sum_rate"] == moving.reset(seed=3)[1]["sum_rate"]
    for action in [*ACTIONS[:12], *np.zeros((4, 32))]:
        assert static.step(action)[1] == moving.step(action)[1]


def test_the_rings_show_the_true_worth_and_its_change():
    env = gym.make(MOBILE_ID).unwrapped
    env.reset(seed=1)
    observation = env.step(ACTIONS[0])[0]
    state, link = (
        Point(*(part[0] for part in env._episodes.tracker_states.tracker.state)),
        link_of(env.instance.at(0.01)),
    )
    hops = hops_at(link, state.positions)
    differentiate(link.rate_parameters, hops, state, STATE_SMOOTHING, work := new_workspace(hops))

    def field(seconds, places):
        """At the prices of now."""
        waves = link_of(env.instance.at(seconds)).waves
        outbound = (waves.amplitudes[:, None] @ np.exp(-1j * (waves.departing @ places.T)))[:, 0]
        grad_surface_by_user = outbound * (work.grad_channels @ waves.rows.T @ np.exp(1j * (waves.incident @ places.T)))
        return np.hypot(abs(grad_surface_by_user[:2].sum(axis=0)), abs(grad_surface_by_user[2:].sum(axis=0)))

    np.testing.assert_allclose(marginal_rates(link, state, env.places)[0], field(0.01, env.places))

    typical = field(0.01, env.positions).mean()
    for place in (0, 5, 40, 64):
        now, before = (field(seconds, env.positions + env.places[place]) / typical for seconds in (0.01, 0))
        np.testing.assert_allclose(observation[env.observation_layout[f"worth_{place}"]], now - 1, atol=1e-5)
        np.testing.assert_allclose(
            observation[env.observation_layout[f"change_{place}"]], 4 * (now - before), atol=1e-5
        )


def test_channels_that_agree_at_the_visited_places_look_the_same_to_a_blind_controller():
    """The elements stay on the line y = 0, where the paths' directions along y make no difference."""
    scenario = MOBILE.replace(n_elements=4)
    paths, starts = Instance.draw(scenario).paths, [[-2, 0], [-1, 0], [0.5, 0], [2, 0]]
    tilted = {name: getattr(paths, name) * [1, 0.3] for name in ("inbound_directions", "outbound_directions")}
    pair = [Instance.from_paths(scenario, one, starts) for one in (paths, dataclasses.replace(paths, **tilted))]
    sideways = ACTIONS[:12, :8] * np.tile([1, 0], 4)
    blind, sighted = ([play(gym.make(i, n_elements=4), one, sideways) for one in pair] for i in (BLIND_ID, MOBILE_ID))
    np.testing.assert_array_equal(*blind)
    assert np.abs(np.subtract(*sighted)).max() > 0.3


def test_the_blind_log_recalls_own_places_and_estimates_the_next_slot():
    env = gym.make(BLIND_ID).unwrapped
    layout, seen = env.observation_layout, play(env, Instance.draw(MOBILE), 0.3 * ACTIONS[:20])
    np.testing.assert_array_equal(seen[-1][layout["past_3_worth"]], seen[-4][layout["worth"]])
    offset = 2.5 * (seen[-4][layout["x"]] - seen[-1][layout["x"]])
    np.testing.assert_allclose(seen[-1][layout["past_3_x"]], offset, atol=1e-5)
    then = env.step(np.zeros(32))[0][layout["worth"]]
    assert np.std(seen[-1][layout["estimate_0"]] - then) < 0.4 * np.std(then)
    assert seen[-1][layout["doubt_0"]].max() < seen[-1][layout["doubt_44"]].mean()


@pytest.mark.parametrize("env_id", IDS)
def test_batches_and_pickled_copies_give_the_single_environments_episodes(env_id):
    native, looped = (gym.make_vec(env_id, 3, mode, episode_steps=4) for mode in ("vector_entry_point", "sync"))
    np.testing.assert_equal(native.reset(seed=5), looped.reset(seed=5))
    for step in range(11):
        native = pickle.loads(pickle.dumps(native)) if step == 2 else native
        np.testing.assert_equal(native.step(ACTIONS[step : step + 3]), looped.step(ACTIONS[step : step + 3]))


def test_a_batch_holds_path_lists_of_different_lengths():
    instances = [Instance.draw(MOBILE.replace(inbound_paths=n, outbound_paths=9 - n)) for n in (1, 7)]
    batch = gym.make_vec(MOBILE_ID, 2)
    batch.reset(options={"instance": instances})
    for instance, observation in zip(instances, batch.step(ACTIONS[[0, 0]])[0], strict=True):
        np.testing.assert_array_equal(play(gym.make(MOBILE_ID), instance, ACTIONS[:1])[-1], observation)


@pytest.mark.parametrize("env_id", IDS)
def test_the_observation_does_not_depend_on_paths_users_or_antennas(env_id):
    other = gym.make(env_id, n_paths=9, n_users=2, n_antennas=3)
    assert other.reset(seed=0)[0] in gym.make(env_id).observation_space


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gym.make(ENV_ID).reset(options={"instance": Instance.draw(MOBILE)}), "Use MEStarsMultipath-v0"),
        (lambda: gym.make(ENV_ID, scenario="multipath"), "Use MEStarsMultipath-v0"),
        (lambda: gym.make(ENV_ID, inbound_paths=2), "has no inbound_paths"),
        (lambda: gym.make(MULTIPATH_ID).reset(options={"instance": Instance.draw(Scenario())}), "use MEStarsRSMA-v0"),
        (lambda: gym.make(MULTIPATH_ID, user_speed_mps=1), "Use MEStarsMobile-v0"),
        (lambda: gym.make(MULTIPATH_ID, move_cost=1), "static"),
        (lambda: gym.make(MOBILE_ID, move_cost=-1), "move_cost"),
        (lambda: gym.make(BLIND_ID, observe_gradient=False), "no gradient"),
        (lambda: baselines.solve(Instance.draw(Scenario()), "lookahead"), "needs an instance with paths"),
        (lambda: baselines.solve(Instance.draw(MOBILE), "lookahead", forecast=1), "unknown lookahead option"),
        (lambda: baselines.solve(Instance.draw(MOBILE), "gradient", env=BLIND_ID), "does not run in"),
    ],
)
def test_what_belongs_to_another_environment_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_schedule_that_breaks_the_speed_limit_earns_the_least_that_a_legal_one_could():
    instance = Instance.draw(MOBILE)
    result = baselines.solve(instance, "lookahead", env=MOBILE_ID, episode_steps=4)
    slower = rules_for(MOBILE_ID, episode_steps=4, max_step_wavelengths=0.1)
    score = score_designs(slower.task, instance, result.schedule)
    assert result.net_rate > 10
    assert score.violations[0].startswith("speed:")
    assert score.value == pytest.approx(-10 * 4 - 2 * 0.1 * 2**0.5)


@pytest.mark.parametrize("env_id", [ENV_ID, BLIND_ID])
def test_pettingzoos_api_test_passes(env_id):
    tests = pytest.importorskip("pettingzoo.test")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tests.parallel_api_test(mestars_env.parallel_env(env_id, "small", episode_steps=5), num_cycles=12)
        tests.parallel_seed_test(lambda: mestars_env.parallel_env(env_id, "small", episode_steps=5))


def test_pettingzoos_elements_play_the_same_episode_and_pay_for_their_own_moves():
    own, whole = mestars_env.parallel_env(MOBILE_ID), gym.make(MOBILE_ID)
    own.reset(seed=2)
    whole.reset(seed=2)
    observations, rewards, _, _, infos = own.step(dict(zip(own.agents, ACTIONS[0].reshape(16, 2), strict=True)))
    observation, reward, _, _, info = whole.step(ACTIONS[0])
    np.testing.assert_array_equal(own.state(), observation)
    np.testing.assert_array_equal(observations["element_0"][:20], observation[:20])
    assert infos["element_3"]["reward"] == reward
    assert np.mean(list(rewards.values())) == pytest.approx(-info["move_penalty"])


def test_the_picture_shows_worth_as_the_observation_does():
    """The mean element has 0 in both."""
    env = gym.make("MEStarsMultipath-v0").unwrapped
    observed = env.reset(seed=0)[0][env.observation_layout["worth"]]
    drawn = _marginal_rate_map(env.instance, env.design)
    axis = np.linspace(-2.5, 2.5, len(drawn))
    at_elements = RegularGridInterpolator((axis, axis), drawn.T)(env.positions)
    assert at_elements.mean() == pytest.approx(0, abs=0.01)
    assert observed.mean() == pytest.approx(0, abs=0.01)
    assert np.corrcoef(at_elements, observed)[0, 1] > 0.9  # the picture finds its prices anew, from the design
