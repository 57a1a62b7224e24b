"""A baseline that gets worse when its problem gets easier would flatter every agent."""

import gymnasium as gym
import numpy as np
import pytest

import baselines
from mestars_bench import compare
from mestars_env import BLIND_ID, ENV_ID, FULL_CONTROL_ID, MOBILE_ID, MULTIPATH_ID, InputError, Instance, Scenario

POWERS = (0, 15, 30, 45, 60)
# From the settings of a problem: what makes it harder, and what makes it easier.
RELAXATIONS = {
    "access": lambda _: ({"access": "sdma"}, {"access": "rsma"}),
    "power": lambda own: ({}, {"max_power_dbm": own["max_power_dbm"] + 1}),
    "error": lambda own: ({"csi_error": 2 * own["csi_error"] or 0.001}, {}),
    "floor": lambda own: ({"min_rate": 2 * own["min_rate"] or 0.002}, {}),
    "surface": lambda _: ({"surface": "mode-switching"}, {"surface": "energy-splitting"}),
}


def score(method, settings, index, **options):
    instance = Instance.draw(Scenario().replace(**settings), index=index, split="validation")
    found = baselines.solve(instance, method, **options).evaluation
    return found.objective * found.feasible


def problems(power):
    """Perfect channel knowledge, and a seeded draw of everything."""
    rng = np.random.default_rng(power)
    floors = (0, 0.3, 1) if power > 25 else (0, 0.002)
    choices = {"csi_error": (0.001, 0.01, 0.05, 0.2), "objective": ("sum-rate", "max-min"), "n_users": (2, 3, 4, 6)}
    drawn = {name: values[rng.integers(len(values))] for name, values in (choices | {"min_rate": floors}).items()}
    return [{"max_power_dbm": power, **own} for own in ({"csi_error": 0, "min_rate": floors[-1]}, drawn)]


@pytest.mark.slow
@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_no_score_falls_when_its_problem_is_relaxed(relaxation, power):
    for index, own in enumerate(problems(power)):
        harder, easier = (own | change for change in RELAXATIONS[relaxation](own))
        for method, options in (("stay", {}), ("joint-fixed", {"budget": 0.1})):
            before, after = (score(method, settings, index, **options) for settings in (harder, easier))
            assert after >= 0.99 * before, (method, harder)


@pytest.mark.slow
@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize(("method", "options"), [("ao-fast", {"max_rounds": 4}), ("joint", {"budget": 0.02})])
def test_optimisers_that_move_do_no_worse_with_rsma_than_with_sdma(method, options, power):
    own = problems(power)[0] | {"n_elements": 8}
    sdma, rsma = (score(method, own | {"access": access}, 0, **options) for access in ("sdma", "rsma"))
    assert rsma >= 0.99 * sdma


@pytest.mark.parametrize("power", [-20, 0])
def test_stay_keeps_up_with_the_joint_solver_on_tiny_minimum_rates(power):
    own = {"objective": "max-min", "min_rate": 0, "max_power_dbm": power}
    assert score("stay", own, 0) >= 0.98 * score("joint-fixed", own, 0, budget=0.2) > 0


@pytest.mark.slow
def test_replanning_keeps_the_halves_of_a_surface():
    settings = {"env": MOBILE_ID, "surface": "two-halves", "n_elements": 8, "min_rate": 0.2, "episode_steps": 8}
    for row in compare(["joint/budget=0.02/every=4"], channels=2, jobs=1, **settings).report.solves:
        assert row.feasible
        assert all(not design.transmission[:4].any() for design in row.record.schedule)


def test_a_method_cannot_ask_for_an_access_that_the_scenario_forbids():
    with pytest.raises(InputError, match="access"):
        baselines.solve(Instance.draw(Scenario(access="sdma")), "joint-fixed", access="rsma")


@pytest.mark.parametrize(
    ("env_id", "released"),
    [
        (ENV_ID, 12.5331),
        (MULTIPATH_ID, 12.4085),
        (MOBILE_ID, 12.3474),
        (BLIND_ID, 12.3474),
        (FULL_CONTROL_ID, -28.5894),
    ],
)
def test_seeded_episodes_of_the_default_scenarios_stay_as_released(env_id, released):
    """The first step only, since the last bits differ between processors and an ascent amplifies them."""
    env = gym.make(env_id)
    env.reset(seed=0)
    reward = env.step(np.random.default_rng(0).uniform(-0.1, 0.1, env.action_space.shape))[1]
    assert reward == pytest.approx(released, abs=0.005)
