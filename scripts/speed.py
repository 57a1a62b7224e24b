"""Measure speed and memory, for docs/performance.md. Run it on an idle machine.

Usage: python scripts/speed.py [MEASURE ...]

Each function in `MEASURES` yields rows of the table, and has the name by which the command line selects it.
"""

import csv
import functools
import importlib.util
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import baselines
from baselines.ao.passive import passive_terms
from baselines.ao.relaxation import linearised
from baselines.ao.start import starting_points
from baselines.convex.fast import FastSolver
from baselines.convex.programs import CovarianceProgram, traces
from mestars_env import (
    BLIND_ID,
    ENV_ID,
    ENV_IDS,
    FULL_CONTROL_ID,
    MOBILE_ID,
    MULTIPATH_ID,
    MULTISTREAM_ID,
    Instance,
    Result,
    Scenario,
    estimate,
    evaluate,
    simulate,
)
from mestars_env.estimation.estimate import estimation_errors
from mestars_env.tracker.link import link_of, objective_of

Rows = Iterator[tuple[str, str]]  # what was measured, and the result

# Settings that go beyond the paper's problem.
VARIANTS: tuple[dict[str, Any], ...] = (
    {"weights": [2, 4, 1, 1]},
    {"objective": "max-min"},
    {"direct_gain_db": -100},
    {"surface": "coupled-phases"},
    {"surface": "mode-switching"},
    {"phase_bits": 1},
    {"phase_bits": 3},
    {"csi_model": "bounded", "csi_nmse_db": -25.8},
    {"csi_model": "gaussian", "csi_nmse_db": -20},
    {"objective": "max-min", "surface": "coupled-phases", "phase_bits": 3, "direct_gain_db": -100},
)

# Programs that run in a process of their own, and print one number.
FIRST_STEP = """
import sys, time
started = time.perf_counter()
import gymnasium, mestars_env
env = gymnasium.make(sys.argv[1])
env.reset(seed=0)
env.step(env.action_space.sample())
print(time.perf_counter() - started)
"""
BATCHES = """
import sys, time, gymnasium, numpy, mestars_env
env_id = sys.argv[1]
calls = int(sys.argv[2])
batch = gymnasium.make_vec(env_id, 32, threads=2)
batch.reset(seed=0)
shape = (calls, *batch.action_space.shape)
actions = numpy.random.default_rng(0).uniform(-1, 1, shape).astype("float32")
steps = 0
started = time.perf_counter()
for action in actions:  # a call that resets earns nothing, and is not counted as steps
    steps += numpy.count_nonzero(batch.step(action)[1])
print(steps / (time.perf_counter() - started))
"""


def timed(work: Callable[[], Any]) -> float:
    """Return the seconds that `work` takes."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def medians_in_turns(*measures: Callable[[], float], turns: int = 5) -> np.ndarray:
    """Return the median result of each of the `measures`.

    They take turns, so that a drift in the machine's speed falls on both sides of a ratio.
    """
    results = []
    for _ in range(turns):
        results.append([measure() for measure in measures])
    return np.median(results, axis=0)


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """Return `work(*arguments)` from a new process, whose peak memory is then that of the work alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    units_per_gigabyte = 1e9 if sys.platform == "darwin" else 1e6  # macOS counts bytes, and Linux kilobytes
    return peak / units_per_gigabyte


def run_python(*arguments: str, cold: bool = False) -> str:
    """Run Python in an empty folder, and return what it prints. If `cold`, it finds no compiled code."""
    with tempfile.TemporaryDirectory() as folder:
        variables = dict(os.environ)
        if cold:
            variables["NUMBA_CACHE_DIR"] = str(Path(folder, "compiled"))
        command = [sys.executable, *arguments]
        finished = subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True, text=True)
        return finished.stdout


def start() -> Rows:
    for env_id in (ENV_ID, FULL_CONTROL_ID):
        seconds = float(run_python("-c", FIRST_STEP, env_id, cold=True))
        yield f"From `import` to the first step of `{env_id}`, with nothing compiled", f"{seconds:.2g} s"


def demo() -> Rows:
    seconds = timed(lambda: run_python("-m", "mestars_bench", "demo", cold=True))
    yield "`mestars demo`, with nothing compiled", f"{seconds:.0f} s"


def batch_steps_per_second(env_id: str, calls: int) -> float:
    return float(run_python("-c", BATCHES, env_id, str(calls)))


def batches() -> Rows:
    calls_by_env = {ENV_ID: 170, MOBILE_ID: 195, FULL_CONTROL_ID: 850}  # whole episodes
    measures = [functools.partial(batch_steps_per_second, env_id, calls) for env_id, calls in calls_by_env.items()]
    speeds = medians_in_turns(*measures, turns=3)
    for env_id, speed in zip(calls_by_env, speeds, strict=True):
        yield f"Steps per second of a batch of `{env_id}`", f"{speed:,.0f}"


def seconds_per_slot(result: Result) -> float:
    """Return the mean time of a slot in an episode, without the solve at its start."""
    stepping_seconds = result.seconds - result.diagnostics["first_solve_seconds"]
    return stepping_seconds / len(result.schedule)


def slot() -> Rows:
    import torch

    import agents

    torch.set_num_threads(1)
    scenario = Scenario.from_file("mobile")
    instances = [Instance.draw(scenario, index=index) for index in range(8)]
    ao_seconds = np.mean([baselines.solve(instance, "ao-fast").seconds for instance in instances])
    for name in ("mobile", "blind"):
        agent = agents.load(name)
        slot_seconds = np.mean([seconds_per_slot(agent.solve(instance)) for instance in instances])
        result = f"1/{ao_seconds / slot_seconds:.0f} ({slot_seconds * 1e3:.2f} ms, {ao_seconds:.2f} s)"
        yield f"The `{name}` agent and the tracker per slot, against one `ao-fast` solve", result


class BenchmarkRun(NamedTuple):
    seconds: float
    rows: list[dict[str, str]]  # of its results.csv

    def mean(self, column: str, method: str) -> float:
        values = [float(row[column]) for row in self.rows if row["method"] == method]
        return float(np.mean(values))


def run_benchmark(methods: str, channels: int, jobs: int) -> BenchmarkRun:
    with tempfile.TemporaryDirectory() as folder:
        options = f"--methods {methods} --channels {channels} --jobs {jobs} --no-cache".split()
        seconds = timed(lambda: run_python("-m", "mestars_bench", "benchmark", *options, "--out", folder))
        lines = Path(folder, "results.csv").read_text("utf-8").splitlines()
        return BenchmarkRun(seconds, list(csv.DictReader(lines)))


def ao() -> Rows:
    run = run_benchmark("ao,ao-fast", channels=6, jobs=2)
    slow_seconds = run.mean("seconds", "ao")
    fast_seconds = run.mean("seconds", "ao-fast")
    speed_up = slow_seconds / fast_seconds
    rate_difference = run.mean("score", "ao-fast") - run.mean("score", "ao")
    yield "`ao-fast` against `ao`, speed", f"{speed_up:.0f}× ({fast_seconds:.2f} s, {slow_seconds:.1f} s)"
    yield "`ao-fast` against `ao`, mean rate", f"{rate_difference:+.4f} bit/s/Hz"


def passive_program(elements: int) -> CovarianceProgram:
    """Return AO's subproblem for the surface coefficients, at its first starting point on one channel."""
    instance = Instance.draw(Scenario(n_elements=elements))
    link = link_of(instance)
    point = starting_points(link, instance.start_positions.copy())[0]
    covariances = point.surface[:, :, None] * point.surface[:, None].conj()
    matrices, constants = passive_terms(link, point)
    terms = traces(matrices, covariances) + constants
    objective = objective_of(link.rate_parameters)
    return linearised(matrices, constants, terms, objective, np.arange(elements))


def clarabel_solve(elements: int) -> tuple[float, float]:
    """Return the seconds for a solve once the problem is built, and the gigabytes that building and solving took."""
    from baselines.convex.reference import ReferenceSolver

    solve = functools.partial(ReferenceSolver().covariances, passive_program(elements))
    gigabytes_before = psutil.Process().memory_info().rss / 1e9
    solve()
    gigabytes = peak_gigabytes() - gigabytes_before
    return timed(solve), gigabytes


def passive() -> Rows:
    solver = FastSolver()
    solve = functools.partial(solver.covariances, passive_program(32))
    with threadpool_limits(1):
        fast_seconds = np.median([timed(solve) for _ in range(20)])
    slow_seconds, gigabytes = in_fresh_process(clarabel_solve, 32)
    speed_up = slow_seconds / fast_seconds
    detail = f"{fast_seconds * 1e3:.1f} ms, {slow_seconds:.1f} s; {solver.counts['fallbacks']} fallbacks"
    yield "One passive subproblem at 32 elements, against Clarabel", f"{speed_up:.0f}× ({detail})"
    yield "Clarabel's memory for that subproblem", f"{gigabytes:.2f} GB"


def ao_round_cost(elements: int) -> tuple[float, float]:
    """Return the seconds for one round of `ao-fast`, and the peak memory in gigabytes."""
    region_side = 5 * (elements / 16) ** 0.5  # as densely filled as the paper's
    scenario = Scenario(n_elements=elements, region_wavelengths=region_side)
    seconds = 0.0
    rounds = 0
    for index in range(3):
        result = baselines.solve(Instance.draw(scenario, index=index), "ao-fast", max_rounds=10)
        seconds += result.seconds
        rounds += result.diagnostics["rounds_of_all_starts"]
    return seconds / rounds, peak_gigabytes()


def scaling() -> Rows:
    seconds_at_16, _ = in_fresh_process(ao_round_cost, 16)
    seconds_at_64, gigabytes = in_fresh_process(ao_round_cost, 64)
    ratio = seconds_at_64 / seconds_at_16
    result = f"{ratio:.1f}× ({seconds_at_64 * 1e3:.0f} ms, {seconds_at_16 * 1e3:.0f} ms), {gigabytes:.2f} GB"
    yield "`ao-fast`, time per round, 64 against 16 elements", result


class StepTiming(NamedTuple):
    seconds_per_call: float  # of `step`
    steps_per_second: float  # with the resets counted


def time_random_steps(env: Any, steps: int) -> StepTiming:
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(257)]
    env.reset(seed=0)
    stepping_seconds = 0.0
    started = time.perf_counter()
    for step in range(steps):
        step_started = time.perf_counter()
        _, _, terminated, truncated, _ = env.step(actions[step % len(actions)])
        stepping_seconds += time.perf_counter() - step_started
        if terminated or truncated:
            env.reset()
    total_seconds = time.perf_counter() - started
    return StepTiming(stepping_seconds / steps, steps / total_seconds)


def median_step_seconds(env_id: str, steps: int, **options: Any) -> float:
    seconds = []
    for _ in range(3):
        timing = time_random_steps(gym.make(env_id, **options), steps)
        seconds.append(timing.seconds_per_call)
    return float(np.median(seconds))


def environment() -> Rows:
    for env_id in ENV_IDS:
        seconds_at_16 = median_step_seconds(env_id, steps=320)
        seconds_at_160 = median_step_seconds(env_id, steps=64, n_elements=160, region_wavelengths=16)
        result = f"{seconds_at_160 / seconds_at_16:.1f}× (at 16: {seconds_at_16 * 1e6:.0f} µs)"
        yield f"A step of `{env_id}` at 160 against 16 elements", result

    # `n_paths` does not count the line of sight.
    seconds = {paths: median_step_seconds(MOBILE_ID, steps=64, n_paths=paths - 1) for paths in (5, 50, 500)}
    result = f"{seconds[50] / seconds[5]:.1f}×, {seconds[500] / seconds[50]:.1f}×"
    yield "A mobile step at 50 against 5 paths, and at 500 against 50", result

    instance = Instance.draw(Scenario.from_file("mobile"))

    def episode_seconds(slots: int) -> float:
        return baselines.solve(instance, "lookahead", env=MOBILE_ID, episode_steps=slots).seconds

    short, long = medians_in_turns(lambda: episode_seconds(64), lambda: episode_seconds(640), turns=3)
    yield "An episode of `lookahead` with 640 against 64 slots", f"{long / short:.1f}×"

    if importlib.util.find_spec("mobile_env"):
        theirs = time_random_steps(gym.make("mobile_env:mobile-small-central-v0"), 1000).steps_per_second
        ours = time_random_steps(gym.make(ENV_ID), 1000).steps_per_second
        yield "mobile-env (`mobile-small-central-v0`) and ours, steps/s", f"{theirs:.0f}, {ours:.0f}"


def variant_slowdown(env_id: str, action_scale: float, variant: dict[str, Any]) -> float:
    """Return the time of a step with the `variant`'s settings over that of a step in the paper's problem."""

    def step_seconds(settings: dict[str, Any]) -> float:
        env = gym.make(env_id, episode_steps=16, **settings)
        scaled_env: gym.Env = gym.wrappers.TransformAction(env, lambda action: action_scale * action, None)
        return time_random_steps(scaled_env, 160).seconds_per_call

    variant_seconds, paper_seconds = medians_in_turns(lambda: step_seconds(variant), lambda: step_seconds({}), turns=3)
    return variant_seconds / paper_seconds


def variants() -> Rows:
    for variant in VARIANTS:
        slowdowns = []
        for env_id in ENV_IDS[:2]:
            for action_scale in (1, 0.1, 0):
                slowdowns.append(variant_slowdown(env_id, action_scale, variant))
        settings = ", ".join(f"`{name}={value}`" for name, value in variant.items())
        result = f"{min(slowdowns):.1f}× to {max(slowdowns):.1f}×"
        yield f"A step with {settings}, against the paper's problem", result


def simulation_cost(scenario_name: str, position_error: float) -> float:
    """Return the time of one call of `simulate`, in calls of `evaluate`."""
    instance = Instance.draw(Scenario.from_file(scenario_name))
    design = baselines.solve(instance, "stay").design
    evaluations = 100

    def simulate_once() -> None:
        simulate(instance, design, -20, position_error_wavelengths=position_error)

    def evaluate_often() -> None:
        for _ in range(evaluations):
            evaluate(instance, design)

    simulating, evaluating = medians_in_turns(lambda: timed(simulate_once), lambda: timed(evaluate_often))
    return evaluations * simulating / evaluating


def gigabytes_of_a_million_draws() -> float:
    instance = Instance.draw(Scenario())
    design = baselines.solve(instance, "stay").design
    simulate(instance, design, -20, position_error_wavelengths=0.01, draws=10**6)
    return peak_gigabytes()


def simulation() -> Rows:
    for name in ("paper", "multipath"):
        cost_without = simulation_cost(name, position_error=0)
        cost_with = simulation_cost(name, position_error=0.01)
        result = f"{cost_without:.0f} and {cost_with:.0f}"
        yield f"1,000 draws on `{name}` in calls of `evaluate`, without and with position errors", result
    gigabytes = in_fresh_process(gigabytes_of_a_million_draws)
    yield "Peak memory of a million draws", f"{gigabytes:.2f} GB"


def estimation_seconds(instance: Instance) -> float:
    """Return the time of one estimate, with the 1,000 plausible channels on which a design's rates are chosen."""
    coefficients = np.ones((instance.scenario.n_users, instance.scenario.n_elements))

    def estimate_with_errors() -> None:
        errors_at = estimation_errors(estimate(instance, 1024), 1000)
        errors_at(instance.start_positions, coefficients)

    return timed(estimate_with_errors)


def pilot_slowdown(env_id: str, time_of: Callable[[StepTiming], float]) -> float:
    """Return a time with pilots over the same time without."""
    env_with_pilots = gym.make(env_id, pilot_symbols=1024)
    plain_env = gym.make(env_id)
    pilot_seconds, plain_seconds = medians_in_turns(
        lambda: time_of(time_random_steps(env_with_pilots, 160)),
        lambda: time_of(time_random_steps(plain_env, 160)),
    )
    return pilot_seconds / plain_seconds


def pilots() -> Rows:
    scenario = Scenario.from_file("multipath")
    estimating = []
    solving = []
    for index in range(10):
        instance = Instance.draw(scenario, index=index, split="validation")
        estimating.append(estimation_seconds(instance))
        solving.append(baselines.solve(instance, "joint").seconds)
    result = f"{np.mean(estimating):.2f} s, {np.mean(solving):.2f} s"
    yield "One estimate of the paths, and one solve by `joint`", result

    for env_id in (ENV_ID, MULTIPATH_ID, MULTISTREAM_ID):
        of_a_step = pilot_slowdown(env_id, lambda timing: timing.seconds_per_call)
        of_an_episode = pilot_slowdown(env_id, lambda timing: 1 / timing.steps_per_second)
        result = f"{of_a_step:.1f}×, {of_an_episode:.1f}×"
        yield f"A step and an episode of `{env_id}` with pilots, against those without", result


def multistream() -> Rows:
    import agents

    scenario = Scenario.from_file("multistream")
    instances = [Instance.draw(scenario, index=index, split="validation") for index in range(10)]

    def mean_seconds(solve: Callable[[Instance], Result]) -> float:
        return float(np.mean([solve(instance).seconds for instance in instances]))

    def time_ratio(first: Callable[[Instance], Result], second: Callable[[Instance], Result]) -> str:
        first_seconds, second_seconds = medians_in_turns(lambda: mean_seconds(first), lambda: mean_seconds(second))
        return f"{first_seconds / second_seconds:.2f}× ({first_seconds:.3f} s, {second_seconds:.3f} s)"

    for control in ("stay", "random", "lookahead"):
        in_multistream = functools.partial(baselines.solve, method=control, env=MULTISTREAM_ID)
        in_multipath = functools.partial(baselines.solve, method=control, env=MULTIPATH_ID)
        result = time_ratio(in_multistream, in_multipath)
        yield f"An episode of `{control}` in the multistream task, against the multipath one", result

    agent = agents.load("multistream")
    quick_joint = functools.partial(baselines.solve, method="joint", budget=0.01)
    yield "The agent `multistream`, against `joint/budget=0.01`", time_ratio(agent.solve, quick_joint)


def training() -> Rows:
    import torch

    from agents import MEStarsVecEnv
    from agents.training.models import build_model, hyperparameters

    class IdleVecEnv(MEStarsVecEnv):
        """A batch whose steps do nothing, which leaves only the time that SB3 takes."""

        def step_async(self, actions: np.ndarray) -> None:
            pass

        def step_wait(self) -> Any:
            observations = self._episodes.observations.copy()
            rewards = np.zeros(self.num_envs)
            dones = np.zeros(self.num_envs, bool)
            infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
            return observations, rewards, dones, infos

    def steps_per_second(env_class: type[MEStarsVecEnv], policy: str) -> float:
        settings = hyperparameters("ppo", policy, overrides={})
        env = env_class(settings["n_envs"], threads=2)
        model = build_model("ppo", policy, settings, env, seed=0)
        model.learn(1024)  # to warm up
        steps = 6144
        seconds = timed(lambda: model.learn(steps, reset_num_timesteps=False))
        return steps / seconds

    torch.set_num_threads(1)
    for policy in ("shared", "mlp"):
        real_speed, idle_speed = medians_in_turns(
            functools.partial(steps_per_second, MEStarsVecEnv, policy),
            functools.partial(steps_per_second, IdleVecEnv, policy),
        )
        result = f"{real_speed / idle_speed:.2f}× ({real_speed:.0f}, {idle_speed:.0f})"
        yield f"PPO ({policy} policy) against a do-nothing environment, steps/s", result


def jobs() -> Rows:
    with_one_job = run_benchmark("ao-fast,joint", channels=40, jobs=1).seconds
    with_two_jobs = run_benchmark("ao-fast,joint", channels=40, jobs=2).seconds
    result = f"{with_one_job / with_two_jobs:.2f}× ({with_two_jobs:.0f} s, {with_one_job:.0f} s)"
    yield "Benchmark with `--jobs 2` against `--jobs 1`", result


def resident_megabytes_after(*step_counts: int) -> list[float]:
    """Return the memory in use after each of several runs, one after another, in the same environment."""
    env = gym.make(BLIND_ID)
    megabytes = []
    for steps in step_counts:
        time_random_steps(env, steps)
        megabytes.append(psutil.Process().memory_info().rss / 1e6)
    return megabytes


def memory() -> Rows:
    early, late = in_fresh_process(resident_megabytes_after, 5_000, 45_000)
    yield "Memory after 50,000 against 5,000 blind steps", f"{late:.1f} MB, {early:.1f} MB"


MEASURES = (
    start,
    demo,
    ao,
    passive,
    scaling,
    batches,
    environment,
    variants,
    simulation,
    pilots,
    multistream,
    slot,
    training,
    jobs,
    memory,
)


def main() -> None:
    measures = {measure.__name__: measure for measure in MEASURES}
    chosen_names = sys.argv[1:] or list(measures)
    for name in chosen_names:
        if name not in measures:
            sys.exit(f"unknown measure {name!r}. Choose from: {', '.join(measures)}")

    for method in ("stay", "joint", "ao-fast"):  # fills the cache of compiled code
        baselines.solve(Instance.draw(Scenario(n_elements=2)), method)

    print("| Measure | Result |\n|---|---|")
    for name in chosen_names:
        for description, result in measures[name]():
            print(f"| {description} | {result} |", flush=True)


if __name__ == "__main__":
    main()
