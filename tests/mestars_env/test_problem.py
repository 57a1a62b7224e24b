"""A user's own problem: its score, its mistakes, and the environments under it."""

import dataclasses
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

import baselines
from agents import ElementVecEnv
from mestars_env import InputError, Instance, Problem, Scenario, evaluate, parallel_env
from mestars_env.problem.checked_problem import check_problem

SCRIPTS = Path(__file__).parents[2] / "scripts"
Efficiency = runpy.run_path(str(SCRIPTS / "energy_efficiency.py"))["Efficiency"]
NearField = runpy.run_path(str(SCRIPTS / "near_field.py"))["NearField"]
ActiveSurface = runpy.run_path(str(SCRIPTS / "active_surface.py"))["ActiveSurface"]
MovableAntennas = runpy.run_path(str(SCRIPTS / "movable_antennas.py"))["MovableAntennas"]
PAPER = Instance.draw(Scenario())
SMALL = {"n_elements": 4, "n_antennas": 2, "n_users": 2, "min_rate": 0.3}


def problem_with(**members):
    return type(
        "Mine", (Problem,), {name: staticmethod(one) if callable(one) else one for name, one in members.items()}
    )()


@pytest.fixture(scope="module")
def design():
    return dataclasses.replace(baselines.solve(PAPER, "stay").design, common_shares=None)


@pytest.fixture(scope="module")
def cases(error_cases):
    return [dataclasses.replace(instance, scenario=Scenario()) for instance in error_cases[0][0]]


def test_the_base_class_equals_evaluate(combination):
    instance = Instance.draw(Scenario().replace(**combination))
    found = baselines.solve(instance, "stay").design
    for design in (found, dataclasses.replace(found, common_shares=None)):
        usual, own = evaluate(instance, design), evaluate(instance, design, Problem())
        assert own.objective == pytest.approx(usual.objective, abs=1e-8)
        assert own.user_rates == pytest.approx(usual.user_rates, abs=1e-8)
        assert own.violations == usual.violations


@pytest.mark.slow
def test_importing_the_package_and_subclassing_load_no_torch():
    code = "import sys, mestars_env\nclass Mine(mestars_env.Problem): pass\nMine()\nsys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_objective_the_channel_and_the_noise_are_the_problems(design):
    usual = evaluate(PAPER, design)
    assert evaluate(PAPER, design, Efficiency()).objective == pytest.approx(usual.sum_rate / (10**0.5 + 1))
    noisier = dataclasses.replace(PAPER, scenario=Scenario(noise_dbm=-70))
    loud = problem_with(noise=lambda x: np.full(4, 1e-10))
    assert evaluate(PAPER, design, loud).user_rates == pytest.approx(evaluate(noisier, design).user_rates)
    passive = dataclasses.replace(design, extra={"gain": np.ones(16)})
    assert evaluate(PAPER, passive, ActiveSurface()).sum_rate == pytest.approx(usual.sum_rate, abs=0.05)


def test_plain_constants_and_no_direct_rows_are_accepted(design):
    problem = problem_with(
        objective=lambda x: x.user_rates @ torch.tensor([1.0, 1, 1, 1]), hops=lambda x: (*Problem().hops(x)[:2], None)
    )
    assert evaluate(PAPER, design, problem).objective == pytest.approx(evaluate(PAPER, design).sum_rate)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("method", "singular"),
    [
        ("objective", lambda x, b: b * (1 + x.user_rates.sum(-1) / b).log2()),
        ("noise", lambda x, b: Problem().noise(x) * b[..., None]),
        ("hops", lambda x, b: [part / b[..., None, None] for part in Problem().hops(x)]),
    ],
)
def test_a_design_at_a_singular_value_of_a_variable_is_void_and_stops_nothing(method, singular):
    problem = problem_with(variables={"b": Box(0, 1, ())}, **{method: lambda x: singular(x, x.extra["b"])})
    instance = Instance.draw(Scenario().replace(**SMALL))
    unaware = baselines.solve(instance, "joint-fixed", problem=problem).evaluation
    assert any(f"Mine.{method} gives" in fault for fault in unaware.violations)
    assert baselines.solve(instance, "autodiff", problem=problem, budget=0.05).evaluation.feasible
    observation, info = gym.make("MEStarsFullControl-v0", problem=problem, **SMALL).reset(seed=0)
    assert np.isfinite([*observation, info["reward"]]).all()


def test_open_shares_are_the_best_for_the_problem():
    instance = Instance.draw(Scenario(min_rate=0, objective="max-min"))
    design = dataclasses.replace(baselines.solve(instance, "stay").design, common_shares=None)
    weights = torch.tensor([1.0, 1.1, 0.9, 1.0])
    score = evaluate(instance, design, problem_with(objective=lambda x: (x.user_rates / weights).amin(-1)))
    shared = score.user_rates - score.private_rates > 1e-3
    assert shared.sum() > 1
    assert (score.user_rates / weights.numpy())[shared] == pytest.approx(score.objective, rel=1e-4)
    capped = problem_with(constraints=lambda x: {"cap": score.private_rates.max() + 0.1 - x.user_rates})
    assert evaluate(instance, design, capped).feasible


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e12])
def test_a_constraint_holds_up_to_rounding_in_any_unit(design, unit):
    problem = problem_with(constraints=lambda x: {"half": unit * (10**0.5 / 2 - x.power)})

    def broken(share):
        quieter = dataclasses.replace(design, precoders=design.precoders * share**0.5)
        return any(fault.startswith("half") for fault in evaluate(PAPER, quieter, problem).violations)

    assert (broken(0.5 + 1e-14), broken(0.5 + 1e-6)) == (False, True)


def test_a_jump_in_a_constraint_is_no_rounding():
    instance = Instance.draw(Scenario(surface="two-halves"))
    problem = problem_with(constraints=lambda x: {"on": 7 - (x.reflection.abs() > 0).double().sum(-1)})
    assert (
        baselines.solve(instance, "joint-fixed", problem=problem, budget=0.01).evaluation.violations[0].startswith("on")
    )


def test_a_design_must_hold_the_problems_variables_within_their_bounds(design):
    with pytest.raises(InputError, match=r"ActiveSurface\.variables has"):
        evaluate(PAPER, design, ActiveSurface())
    outside = dataclasses.replace(design, extra={"gain": np.full(16, 0.5)})
    assert "gain: it leaves its bounds" in evaluate(PAPER, outside, ActiveSurface()).violations
    assert pickle.loads(pickle.dumps(outside)) == outside != design
    with pytest.warns(UserWarning, match="extra has no effect"):
        evaluate(PAPER, outside)


MISTAKES = [
    ("objective", lambda x: x.user_rates, "must have shape"),
    ("objective", lambda x: x.user_rates.sum(), "would mix designs"),
    ("objective", lambda x: x.user_rates.sum(-1) / x.power.sum(), "mixes designs"),
    ("objective", lambda x: (-x.power).sqrt(), "NaN"),
    ("objective", lambda x: np.log(x.user_rates.numpy()).sum(-1), "in torch"),
    ("objective", lambda x: x.user_rates.detach().numpy().sum(-1), "gradient"),
    ("objective", lambda x: x.user_rates.sum(-1) / x.power.detach(), "gradient"),
    ("objective", lambda x: x.user_rates.sum(-1) - 1e-4 * x.positions.detach().square().sum((-2, -1)), "gradient"),
    ("objective", lambda x: (x.user_rates * np.ones(4)).sum(-1), "each NumPy constant a tensor"),
    ("objective", lambda x: x.user_rates @ torch.ones(4, dtype=torch.float32), "x holds float64"),
    ("objective", lambda x: x.user_rates.min(-1), r"write \.amin"),
    ("objective", lambda x: x.reflection.sum(-1), "real numbers"),
    ("objective", lambda x: x.rates, "no attribute 'rates'"),
    ("hops", lambda x: Problem().hops(x)[:2], "expected 3"),
    ("hops", lambda x: [part.mT for part in Problem().hops(x)], r"\(H\) must have shape \(..., 16, 8\)"),
    ("hops", lambda x: x.hops, r"super\(\).hops"),
    ("noise", lambda x: 1e-11 * x.power, r"must have shape \(..., 4\)"),
    ("noise", lambda x: np.zeros(4), "above zero"),
    ("noise", lambda x: 1e-11 * x.user_rates, "cannot use x.user_rates"),
    ("constraints", lambda x: [x.power], "dict"),
    ("constraints", lambda x: {"cap": 1 - x.power.sum()}, r"\(cap\) must have shape"),
    ("constraints", lambda x: {"cap": x.power < 1}, "real numbers"),
    ("variables", {"gain": Box(0, np.inf, (2,))}, "finite bounds"),
    ("constraint", lambda x: {}, "Name it constraints"),
    ("nosie", lambda x: None, "Name it noise"),
    ("variables", {"gain": (0, 1)}, "Box"),
    ("variables", lambda: {}, r"\(scenario\) fails"),
]


@pytest.mark.parametrize(("method", "mistake", "said"), MISTAKES)
def test_a_mistake_is_named_before_any_work(method, mistake, said):
    problem = problem_with(**{method: mistake})
    for start in (lambda: gym.make("MEStarsRSMA-v0", problem=problem), lambda: baselines.solve(PAPER, problem=problem)):
        with pytest.raises(InputError, match=rf"(?s)Mine\.{method}.*{said}"):
            start()


@pytest.mark.parametrize(
    ("start", "said"),
    [
        (lambda: gym.make("MEStarsRSMA-v0", problem=Efficiency), r"Write Efficiency\(\)"),
        (lambda: gym.make("MEStarsRSMA-v0", problem="energy_efficiency.py:Efficiency"), "--problem"),
        (lambda: baselines.solve(PAPER, "oma", problem=Efficiency()), "oma sets the surface anew"),
    ],
)
def test_what_a_problem_cannot_combine_with_is_refused_by_name(start, said):
    with pytest.raises(InputError, match=said):
        start()


def test_every_edit_changes_a_problems_identity():
    source = """
from pathlib import Path
from mestars_env import Problem
LIMIT = 100.0
def capped(power): return power.clamp(max=200.0)
class Mine(Problem):
    weight = 1.0
    def objective(self, x): return self.weight * capped(x.power).clamp(max=LIMIT) + float(Path("data").read_text())
"""

    def identity(text, data="1", **attributes):
        Path("data").write_text(data)
        exec(text, names := {"__name__": "notebook"})
        problem = names["Mine"]()
        for name, value in attributes.items():
            setattr(problem, name, value)
        return check_problem(problem, PAPER)

    edits = [source.replace(old, new) for old, new in (("100", "101"), ("200", "201"), ("= 1.0", "= 2.0"))]
    others = [*map(identity, edits), identity(source, data="2"), identity(source, unused=1)]
    slotted = source.replace("weight = 1.0", "weight, __slots__ = 1.0, ['cap']")
    assert identity(slotted, cap=1) != identity(slotted, cap=2)
    assert identity(source) == identity(f"\n# a comment\n{source}") not in others
    noises = source + "    def noise(self, x): return [float(word) for word in Path('data').read_text() * 2]"
    noises = noises.replace(' + float(Path("data").read_text())', "")
    assert identity(noises, data="12") != identity(noises, data="21")
    cached = source.replace("def capped", "import functools\n@functools.cache\ndef capped")
    assert identity(cached) == identity(cached) != identity(cached.replace("200", "201"))
    assert pickle.loads(pickle.dumps(identity(cached))) == identity(cached)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "fixed", "moving"),
    [(Efficiency(), 5.2337, 5.9520), (NearField(), 12.607, 13.107), (ActiveSurface(), 16.810, 16.894)],
    ids=["efficiency", "near", "active"],
)
def test_autodiff_and_the_environment_solve_the_examples(cases, problem, fixed, moving):
    """The values are this channel's. Over all four, they lie at or above those of a separate implementation."""
    found = {name: baselines.solve(cases[0], name, problem=problem) for name in ("autodiff", "stay", "gradient-slide")}
    best, stay, slide = (result.evaluation.objective for result in found.values())
    assert all(result.evaluation.feasible for result in found.values())
    assert best > 0.99 * moving
    assert stay > 0.98 * fixed
    assert slide - stay > 0.6 * (best - stay)


@pytest.mark.slow
def test_autodiff_keeps_every_limit_of_the_scenario_and_reaches_joint(combination):
    instance = Instance.draw(Scenario().replace(**combination))
    joint, own = (baselines.solve(instance, name, budget=0.1).evaluation for name in ("joint", "autodiff"))
    assert own.feasible
    assert own.objective > 0.995 * joint.objective


@pytest.mark.slow
def test_autodiff_needs_no_units_and_leaves_power_unspent():
    def least_power(unit):
        problem = problem_with(
            objective=lambda x: -unit * x.power, constraints=lambda x: {"more": (x.user_rates[..., 0] - 1.5) / unit}
        )
        score = baselines.solve(PAPER, "autodiff-fixed", problem=problem, budget=0.5).evaluation
        assert score.feasible
        assert score.user_rates == pytest.approx([1.5, 1, 1, 1], abs=0.02)
        return -score.objective / unit

    assert 0.4 > least_power(1e-9) == pytest.approx(least_power(1e9), rel=0.01)


@pytest.mark.parametrize("utility", [lambda power: -10 * power.log10(), lambda power: 1 / power], ids=["dB", "inverse"])
def test_an_objective_without_a_bound_does_not_outrun_the_floors(utility):
    def power(method, problem):
        found = baselines.solve(Instance.draw(Scenario().replace(**SMALL)), method, problem=problem)
        assert found.evaluation.feasible
        return np.sum(np.abs(found.design.precoders) ** 2)

    least = power("autodiff-fixed", problem_with(objective=lambda x: -x.power))
    unbounded = problem_with(objective=lambda x: utility(x.power))
    assert power("autodiff-fixed", unbounded) == pytest.approx(least, rel=0.005)
    assert power("stay", unbounded) == pytest.approx(least, rel=0.02)


def test_a_root_at_zero_does_not_stall_the_ascent():
    """No element has moved at the start, so the first form has a gradient of NaN there."""
    instance = Instance.draw(Scenario(n_elements=4, n_antennas=2, min_rate=0))
    start = torch.tensor(instance.start_positions)

    def slid(length):
        problem = problem_with(objective=lambda x: x.user_rates.sum(-1) - 0.01 * length(x.positions - start).sum(-1))
        return baselines.solve(instance, "gradient-slide", problem=problem, episode_steps=2).history

    by_root = slid(lambda moves: moves.square().sum(-1).sqrt())
    assert by_root[-1] > by_root[0] + 0.05
    assert by_root == pytest.approx(slid(lambda moves: moves.norm(dim=-1)), abs=1e-3)


def test_the_default_method_knows_the_problem():
    instance = Instance.draw(Scenario(n_elements=2, n_antennas=2, min_rate=0))
    unnamed, named = (
        baselines.solve(instance, *name, problem=Efficiency(), budget=0.01) for name in ([], ["autodiff"])
    )
    assert unnamed.design == named.design


@pytest.mark.slow
def test_autodiff_moves_the_antennas_and_finds_places_on_the_problems_own_channel():
    instance = Instance.draw(Scenario(channel_model="multipath", n_elements=6))
    joint = baselines.solve(instance, "joint", problem=MovableAntennas(), budget=0.3).evaluation.objective
    assert (
        baselines.solve(instance, "autodiff", problem=MovableAntennas(), budget=0.3).evaluation.objective > joint + 0.05
    )
    mirrored = problem_with(hops=lambda x: x.model.usual_hops(x.positions.flip(-1)))
    assert baselines.solve(instance, "autodiff", problem=mirrored, budget=0.5).evaluation.objective > 0.97 * joint


@pytest.mark.parametrize("env_id", ["MEStarsRSMA-v0", "MEStarsCompact-v0", "MEStarsMultipath-v0"])
def test_the_reward_is_the_objective_and_the_base_class_is_observed_as_usual(env_id):
    problems = {"usual": None, "base": Problem(), "own": Efficiency()}
    envs = {name: gym.make(env_id, problem=one, episode_steps=2) for name, one in problems.items()}
    with torch.inference_mode():
        seen = {name: env.reset(seed=0)[0] for name, env in envs.items()}
        env = envs["own"].unwrapped
        info = env.step(np.full(32, 0.2, np.float32))[-1]
    assert info["reward"] == evaluate(env.instance, env.design, Efficiency()).objective
    assert info["feasible"]
    gradient = env.observation_layout["gradient_x"]
    assert np.corrcoef(seen["usual"][gradient], seen["base"][gradient])[0, 1] > 0.95
    assert np.abs(seen["usual"] - seen["base"]).mean() < 0.05


def test_a_batch_and_a_copy_give_the_episodes_of_the_single_environment():
    options = {"problem": ActiveSurface(), "n_elements": 3, "n_users": 2, "episode_steps": 2}
    single, batch = gym.make("MEStarsRSMA-v0", **options), gym.make_vec("MEStarsRSMA-v0", 2, **options)
    assert np.array_equal(single.reset(seed=1)[0], batch.reset(seed=0)[0][1])
    copy, action = pickle.loads(cloudpickle.dumps(single)), np.full(6, 0.3, np.float32)
    assert single.step(action)[1] == copy.step(action)[1] == batch.step(np.array([action] * 2))[1][1]


def test_full_control_gains_the_power_and_the_variables():
    env = gym.make("MEStarsFullControl-v0", problem=ActiveSurface(), min_rate=0).unwrapped
    env.reset(seed=0)
    action, layout = np.ones(env.action_space.shape, np.float32), env.action_layout
    action[layout["power"]], action[layout["extra_gain"]] = 0.5, -0.8
    reward = env.step(action)[1]
    assert np.sum(np.abs(env.design.precoders) ** 2) == pytest.approx(10**0.5 / 10)
    assert env.design.extra["gain"] == pytest.approx(3.9)
    assert reward == evaluate(env.instance, env.design, ActiveSurface()).objective > 0


def test_sending_nothing_does_not_pay_where_the_objective_has_no_lower_bound():
    problem = problem_with(objective=lambda x: x.user_rates.log().sum(-1))
    env = gym.make("MEStarsFullControl-v0", problem=problem, min_rate=0, csi_error=0, n_elements=2, n_users=2).unwrapped
    env.reset(seed=0)
    env.action_space.seed(0)
    legal = [env.step(env.action_space.sample())[1] for _ in range(8)]
    assert env.step(np.zeros(env.action_space.shape))[1] < min(legal) < 0


def test_a_void_design_earns_less_than_a_legal_one_where_the_objective_is_negative():
    problem = problem_with(objective=lambda x: -1e6 * x.power, constraints=lambda x: {"enough": x.power - 1})
    env = gym.make("MEStarsFullControl-v0", problem=problem, min_rate=0).unwrapped
    env.reset(seed=0)
    legal, void = np.ones((2, *env.action_space.shape), np.float32)
    void[env.action_layout["power"]] = -1
    (_, best, *_, good), (_, worst, *_, bad) = env.step(legal), env.step(void)
    assert (good["feasible"], bad["feasible"]) == (True, False)
    assert worst < best < 0


def test_a_void_step_earns_less_than_a_legal_one_at_the_bound_of_a_variable():
    problem = problem_with(
        variables={"f": Box(0.01, 1, ())},
        objective=lambda x: -1 / x.extra["f"],
        constraints=lambda x: {"enough": x.power - 1},
    )
    env = gym.make("MEStarsFullControl-v0", problem=problem, min_rate=0).unwrapped
    env.reset(seed=0)
    legal, void = np.ones((2, *env.action_space.shape), np.float32)
    legal[env.action_layout["extra_f"]] = void[env.action_layout["power"]] = -1
    assert env.step(void)[1] < env.step(legal)[1] == pytest.approx(-100)


def test_an_elements_own_reward_is_refused_where_it_would_miss_a_cost_of_its_place():
    problem = problem_with(objective=lambda x: x.user_rates.sum(-1) - x.positions.square().sum((-2, -1)))
    for make in (parallel_env, lambda env, **rest: ElementVecEnv(1, env=env, **rest)):
        with pytest.raises(InputError, match=r"x\.positions"):
            make("MEStarsRSMA-v0", problem=problem)
        make("MEStarsRSMA-v0", problem=NearField())
    assert parallel_env("MEStarsRSMA-v0", reward="team", problem=problem).possible_agents
