"""Measure speed and memory, for docs/performance.md. Run it on an idle machine.

Usage: python scripts/speed.py [MEASURE ...]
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
from typing import Any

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

Rows = Iterator[tuple[str, str]]  # measure, result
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
batch = gymnasium.make_vec(sys.argv[1], 32, threads=2)
batch.reset(seed=0)
shape, steps = (int(sys.argv[2]), *batch.action_space.shape), 0
actions = numpy.random.default_rng(0).uniform(-1, 1, shape).astype("float32")
started = time.perf_counter()
for action in actions:  # a call that resets earns nothing, and is not counted as steps
    steps += numpy.count_nonzero(batch.step(action)[1])
print(steps / (time.perf_counter() - started))
"""


def timed(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def median_of_turns(measure: Callable[[], tuple[float, ...]], turns: int = 5) -> np.ndarray:
    """The sides of a ratio take turns, so that a drift in the machine's speed falls on both."""
    return np.median([measure() for _ in range(turns)], axis=0)


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def python(*arguments: str, cold: bool = False) -> str:
    """Run Python in an empty folder. If `cold`, it finds no compiled code."""
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | ({"NUMBA_CACHE_DIR": str(Path(folder, "compiled"))} if cold else {})
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True, text=True).stdout


def start() -> Rows:
    for env in (ENV_ID, FULL_CONTROL_ID):
        seconds = float(python("-c", FIRST_STEP, env, cold=True))
        yield f"From `import` to the first step of `{env}`, with nothing compiled", f"{seconds:.2g} s"


def demo() -> Rows:
    seconds = timed(lambda: python("-m", "mestars_bench", "demo", cold=True))
    yield "`mestars demo`, with nothing compiled", f"{seconds:.0f} s"


def batches() -> Rows:
    calls = {ENV_ID: "170", MOBILE_ID: "195", FULL_CONTROL_ID: "850"}  # whole episodes
    rates = median_of_turns(lambda: tuple(float(python("-c", BATCHES, *one)) for one in calls.items()), turns=3)
    for env, rate in zip(calls, rates, strict=True):
        yield f"Steps per second of a batch of `{env}`", f"{rate:,.0f}"


def slot() -> Rows:
    import torch

    import agents

    torch.set_num_threads(1)
    instances = [Instance.draw(Scenario.from_file("mobile"), index=index) for index in range(8)]
    solve = np.mean([baselines.solve(instance, "ao-fast").seconds for instance in instances])
    for name in ("mobile", "blind"):
        results = list(map(agents.load(name).solve, instances))
        each = np.mean([(one.seconds - one.diagnostics["first_solve_seconds"]) / len(one.schedule) for one in results])
        result = f"1/{solve / each:.0f} ({each * 1e3:.2f} ms, {solve:.2f} s)"
        yield f"The `{name}` agent and the tracker per slot, against one `ao-fast` solve", result


def benchmark(methods: str, channels: int, jobs: int) -> tuple[float, list[dict[str, str]]]:
    with tempfile.TemporaryDirectory() as folder:
        options = f"--methods {methods} --channels {channels} --jobs {jobs} --no-cache --out".split()
        seconds = timed(lambda: python("-m", "mestars_bench", "benchmark", *options, folder))
        return seconds, list(csv.DictReader(Path(folder, "results.csv").read_text("utf-8").splitlines()))


def ao() -> Rows:
    rows = benchmark("ao,ao-fast", channels=6, jobs=2)[1]
    (slow, slow_rate), (fast, fast_rate) = (
        np.mean([(float(row["seconds"]), float(row["score"])) for row in rows if row["method"] == method], axis=0)
        for method in ("ao", "ao-fast")
    )
    yield "`ao-fast` against `ao`, speed", f"{slow / fast:.0f}× ({fast:.2f} s, {slow:.1f} s)"
    yield "`ao-fast` against `ao`, mean rate", f"{fast_rate - slow_rate:+.4f} bit/s/Hz"


def passive_program(elements: int) -> CovarianceProgram:
    instance = Instance.draw(Scenario(n_elements=elements))
    link = link_of(instance)
    point = starting_points(link, instance.start_positions.copy())[0]
    blocks = point.surface[:, :, None] * point.surface[:, None].conj()
    matrices, constants = passive_terms(link, point)
    terms = traces(matrices, blocks) + constants
    return linearised(matrices, constants, terms, objective_of(link.rate_parameters), np.arange(elements))


def clarabel_solve(elements: int) -> tuple[float, float]:
    """Seconds for a solve once the problem is built, and the memory that building and solving took."""
    from baselines.convex.reference import ReferenceSolver

    solve = functools.partial(ReferenceSolver().covariances, passive_program(elements))
    before = psutil.Process().memory_info().rss / 1e9
    solve()
    memory = peak_gigabytes() - before
    return timed(solve), memory


def passive() -> Rows:
    solver, program = FastSolver(), passive_program(32)
    with threadpool_limits(1):
        fast = np.median([timed(lambda: solver.covariances(program)) for _ in range(20)])
    slow, memory = in_fresh_process(clarabel_solve, 32)
    detail = f"{fast * 1e3:.1f} ms, {slow:.1f} s; {solver.counts['fallbacks']} fallbacks"
    yield "One passive subproblem at 32 elements, against Clarabel", f"{slow / fast:.0f}× ({detail})"
    yield "Clarabel's memory for that subproblem", f"{memory:.2f} GB"


def round_seconds(elements: int) -> tuple[float, float]:
    scenario = Scenario(n_elements=elements, region_wavelengths=5 * (elements / 16) ** 0.5)
    results = [baselines.solve(Instance.draw(scenario, index=i), "ao-fast", max_rounds=10) for i in range(3)]
    rounds = sum(result.diagnostics["rounds_of_all_starts"] for result in results)
    return sum(result.seconds for result in results) / rounds, peak_gigabytes()


def scaling() -> Rows:
    (small, _), (large, memory) = (in_fresh_process(round_seconds, elements) for elements in (16, 64))
    result = f"{large / small:.1f}× ({large * 1e3:.0f} ms, {small * 1e3:.0f} ms), {memory:.2f} GB"
    yield "`ao-fast`, time per round, 64 against 16 elements", result


def run_single(env: Any, steps: int) -> tuple[float, float]:
    """Seconds per call of `step`, and steps per second with the resets counted."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(257)]
    env.reset(seed=0)
    stepping, started = 0.0, time.perf_counter()
    for step in range(steps):
        before = time.perf_counter()
        _, _, terminated, truncated, _ = env.step(actions[step % len(actions)])
        stepping += time.perf_counter() - before
        if terminated or truncated:
            env.reset()
    return stepping / steps, steps / (time.perf_counter() - started)


def environment() -> Rows:
    def step_seconds(env: str, steps: int = 320, **options: Any) -> float:
        return float(np.median([run_single(gym.make(env, **options), steps)[0] for _ in range(3)]))

    for env in ENV_IDS:
        base, large = step_seconds(env), step_seconds(env, 64, n_elements=160, region_wavelengths=16)
        yield (
            f"A step of `{env}` at 160 against 16 elements",
            f"{large / base:.1f}× (at 16: {base * 1e6:.0f} µs)",
        )
    few, more, most = (step_seconds(MOBILE_ID, 64, n_paths=paths - 1) for paths in (5, 50, 500))
    yield (
        "A mobile step at 50 against 5 paths, and at 500 against 50",
        f"{more / few:.1f}×, {most / more:.1f}×",
    )
    instance = Instance.draw(Scenario.from_file("mobile"))
    short, long = median_of_turns(
        lambda: tuple(
            baselines.solve(instance, "lookahead", env=MOBILE_ID, episode_steps=n).seconds for n in (64, 640)
        ),
        3,
    )
    yield "An episode of `lookahead` with 640 against 64 slots", f"{long / short:.1f}×"

    if importlib.util.find_spec("mobile_env"):
        theirs, ours = (run_single(gym.make(env), 1000)[1] for env in ("mobile_env:mobile-small-central-v0", ENV_ID))
        yield "mobile-env (`mobile-small-central-v0`) and ours, steps/s", f"{theirs:.0f}, {ours:.0f}"


def variants() -> Rows:
    def step_seconds(env: str, size: float, settings: dict[str, Any]) -> float:
        made = gym.make(env, episode_steps=16, **settings)
        return run_single(gym.wrappers.TransformAction(made, lambda action: size * action, None), 160)[0]

    def ratio(env: str, size: float, settings: dict[str, Any]) -> float:
        ours, papers = median_of_turns(lambda: (step_seconds(env, size, settings), step_seconds(env, size, {})), 3)
        return ours / papers

    for settings in VARIANTS:
        ratios = [ratio(env, size, settings) for env in ENV_IDS[:2] for size in (1, 0.1, 0)]
        named = ", ".join(f"`{name}={value}`" for name, value in settings.items())
        yield f"A step with {named}, against the paper's problem", f"{min(ratios):.1f}× to {max(ratios):.1f}×"


def simulation() -> Rows:
    def ratio(name: str, position_error: float) -> float:
        instance = Instance.draw(Scenario.from_file(name))
        design = baselines.solve(instance, "stay").design
        draws, calls = median_of_turns(
            lambda: (
                timed(lambda: simulate(instance, design, -20, position_error_wavelengths=position_error)),
                timed(lambda: [evaluate(instance, design) for _ in range(100)]),
            )
        )
        return 100 * draws / calls

    for name in ("paper", "multipath"):
        ratios = f"{ratio(name, 0):.0f} and {ratio(name, 0.01):.0f}"
        yield f"1,000 draws on `{name}` in calls of `evaluate`, without and with position errors", ratios
    yield "Peak memory of a million draws", f"{in_fresh_process(gigabytes_of_a_million_draws):.2f} GB"


def pilots() -> Rows:
    scenario = Scenario.from_file("multipath")

    def estimate_and_solve(instance: Instance) -> tuple[float, float]:
        # The estimate comes with the 1,000 plausible channels on which a design's rates are chosen.
        coefficients = np.ones((scenario.n_users, scenario.n_elements))
        seconds = timed(
            lambda: estimation_errors(estimate(instance, 1024), 1000)(instance.start_positions, coefficients)
        )
        return seconds, baselines.solve(instance, "joint").seconds

    times = [estimate_and_solve(Instance.draw(scenario, index=index, split="validation")) for index in range(10)]
    estimating, solving = np.mean(times, axis=0)
    yield "One estimate of the paths, and one solve by `joint`", f"{estimating:.2f} s, {solving:.2f} s"

    def step_ratio(env: str) -> float:
        pair = gym.make(env, pilot_symbols=1024), gym.make(env)
        with_pilots, without = median_of_turns(lambda: tuple(run_single(one, 160)[0] for one in pair))
        return with_pilots / without

    for env in ENV_IDS[:2]:
        yield f"A step of `{env}` with pilots, against one without", f"{step_ratio(env):.1f}×"


def multistream() -> Rows:
    import agents

    scenario = Scenario.from_file("multistream")
    instances = [Instance.draw(scenario, index=index, split="validation") for index in range(10)]

    def seconds(solve: Callable[[Instance], Result]) -> float:
        return float(np.mean([solve(instance).seconds for instance in instances]))

    def ratio(first: Callable[[Instance], Result], second: Callable[[Instance], Result]) -> str:
        of_first, of_second = median_of_turns(lambda: (seconds(first), seconds(second)))
        return f"{of_first / of_second:.2f}× ({of_first:.3f} s, {of_second:.3f} s)"

    for control in ("stay", "random", "lookahead"):
        ours = functools.partial(baselines.solve, method=control, env=MULTISTREAM_ID)
        multipath = functools.partial(baselines.solve, method=control, env=MULTIPATH_ID)
        yield f"An episode of `{control}` in the multistream task, against the multipath one", ratio(ours, multipath)
    quick_joint = functools.partial(baselines.solve, method="joint", budget=0.01)
    yield "The agent `multistream`, against `joint/budget=0.01`", ratio(agents.load("multistream").solve, quick_joint)


def gigabytes_of_a_million_draws() -> float:
    instance = Instance.draw(Scenario())
    simulate(instance, baselines.solve(instance, "stay").design, -20, position_error_wavelengths=0.01, draws=10**6)
    return peak_gigabytes()


def training() -> Rows:
    import torch

    from agents import MEStarsVecEnv
    from agents.training.models import build_model, hyperparameters

    class Idle(MEStarsVecEnv):
        def step_async(self, actions: np.ndarray) -> None:
            pass

        def step_wait(self) -> Any:
            count = self.num_envs
            return (
                self._episodes.observations.copy(),
                np.zeros(count),
                np.zeros(count, bool),
                [{} for _ in range(count)],
            )

    def steps_per_second(kind: type[MEStarsVecEnv], policy: str) -> float:
        settings = hyperparameters("ppo", policy, {})
        model = build_model("ppo", policy, settings, kind(settings["n_envs"], threads=2), seed=0).learn(1024)
        return 6144 / timed(lambda: model.learn(6144, reset_num_timesteps=False))

    def both(policy: str) -> tuple[float, float]:
        return steps_per_second(MEStarsVecEnv, policy), steps_per_second(Idle, policy)

    torch.set_num_threads(1)
    for policy in ("shared", "mlp"):
        ours, idle = median_of_turns(functools.partial(both, policy))
        yield (
            f"PPO ({policy} policy) against a do-nothing environment, steps/s",
            f"{ours / idle:.2f}× ({ours:.0f}, {idle:.0f})",
        )


def jobs() -> Rows:
    one, two = (benchmark("ao-fast,joint", channels=40, jobs=count)[0] for count in (1, 2))
    yield "Benchmark with `--jobs 2` against `--jobs 1`", f"{one / two:.2f}× ({two:.0f} s, {one:.0f} s)"


def resident_megabytes_after(*counts: int) -> list[float]:
    env, sizes = gym.make(BLIND_ID), []
    for steps in counts:
        run_single(env, steps)
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return sizes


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

if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in MEASURES}
    if unknown := set(sys.argv[1:]) - set(measures):
        sys.exit(f"unknown measure {unknown.pop()!r}. Choose from: {', '.join(measures)}")
    for method in ("stay", "joint", "ao-fast"):  # fills the cache of compiled code
        baselines.solve(Instance.draw(Scenario(n_elements=2)), method)
    print("| Measure | Result |\n|---|---|")
    for name in sys.argv[1:] or measures:
        for row in measures[name]():
            print(f"| {' | '.join(row)} |", flush=True)
