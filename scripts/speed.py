"""Measure every speed target in one run, and print the table of docs/performance.md. Run it on an idle machine.

Usage: python scripts/speed.py [MEASURE ...]
"""

import csv
import functools
import importlib.util
import multiprocessing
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
from baselines.ao.passive import passive_matrices
from baselines.ao.relaxation import linearised
from baselines.ao.start import starting_points
from baselines.convex.fast import FastSolver
from baselines.convex.programs import CovarianceProgram
from mestars_env import ENV_ID, Instance, Scenario
from mestars_env.env import kernel
from mestars_env.tracker.link import link_of

Rows = Iterator[tuple[str, str, str]]  # measure, target, result


def timed(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def median_of_turns(measure: Callable[[], tuple[float, ...]]) -> np.ndarray:
    """The sides of a ratio take turns, so that a drift in the machine's speed falls on both."""
    return np.median([measure() for _ in range(7)], axis=0)


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def benchmark(methods: str, channels: int, jobs: int) -> tuple[float, list[dict[str, str]]]:
    with tempfile.TemporaryDirectory() as folder:
        options = f"--methods {methods} --channels {channels} --jobs {jobs} --no-cache --out".split()
        command = [sys.executable, "-m", "mestars_bench", "benchmark", *options, folder]
        seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True))
        return seconds, list(csv.DictReader(Path(folder, "results.csv").read_text("utf-8").splitlines()))


def ao() -> Rows:
    rows = benchmark("ao,ao-fast", channels=30, jobs=2)[1]
    (slow, slow_rate), (fast, fast_rate) = (
        np.mean([(float(row["seconds"]), float(row["score"])) for row in rows if row["method"] == method], axis=0)
        for method in ("ao", "ao-fast")
    )
    yield "`ao-fast` against `ao`, speed", "≥ 30×", f"{slow / fast:.0f}× ({fast:.2f} s, {slow:.1f} s)"
    yield "`ao-fast` against `ao`, mean rate", "within 0.05", f"{fast_rate - slow_rate:+.3f} bit/s/Hz"


def passive_program(elements: int) -> CovarianceProgram:
    instance = Instance.draw(Scenario(n_elements=elements))
    link = link_of(instance)
    point = starting_points(link, instance.start_positions.copy(), common_stream=True)[0]
    blocks = point.surface[:, :, None] * point.surface[:, None].conj()
    return linearised(passive_matrices(link, point), blocks, link.service.floors, np.arange(elements))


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
    yield "One passive subproblem at 32 elements, against Clarabel", "≥ 200×", f"{slow / fast:.0f}× ({detail})"
    yield "Clarabel's memory for that subproblem", "", f"{memory:.2f} GB"


def round_seconds(elements: int) -> tuple[float, float]:
    scenario = Scenario(n_elements=elements, region_wavelengths=5 * (elements / 16) ** 0.5)
    results = [baselines.solve(Instance.draw(scenario, index=i), "ao-fast", max_rounds=10) for i in range(3)]
    rounds = sum(result.diagnostics["rounds_of_all_starts"] for result in results)
    return sum(result.seconds for result in results) / rounds, peak_gigabytes()


def scaling() -> Rows:
    (small, _), (large, memory) = (in_fresh_process(round_seconds, elements) for elements in (16, 64))
    result = f"{large / small:.1f}× ({large * 1e3:.0f} ms, {small * 1e3:.0f} ms), {memory:.2f} GB"
    yield "`ao-fast`, time per round, 64 against 16 elements", "≤ 64×, < 1 GB", result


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
    env, batch = gym.make(ENV_ID), gym.make_vec(ENV_ID, 32, threads=2)
    batch.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (17 * 10, 32, 32)).astype(np.float32)  # every 17th call resets
    step_seconds, single, batched = median_of_turns(
        lambda: (*run_single(env, 3200), 32 * 16 * 10 / timed(lambda: [batch.step(action) for action in actions]))
    )

    compiled, inside = kernel.advance, []

    def advance(arrays: tuple, *settings: Any) -> None:
        stepping, started = arrays[0][0] == kernel.STEP, time.perf_counter()
        compiled(arrays, *settings)
        inside.append((time.perf_counter() - started) * stepping)

    kernel.advance = advance  # type: ignore[assignment]
    whole = 4000 * run_single(env, 4000)[0]
    share = 1 - sum(inside) / whole
    kernel.advance = compiled
    yield "Share of `env.step` outside the kernel", "≤ 25%", f"{share:.0%} (a step takes {step_seconds * 1e6:.0f} µs)"

    yield (
        "Batched on two cores against single, steps/s",
        "≥ 1.8×",
        f"{batched / single:.2f}× ({batched:.0f}, {single:.0f})",
    )

    large = run_single(gym.make(ENV_ID, n_elements=160, region_wavelengths=16), 800)[0]
    yield "`env.step` at 160 against 16 elements", "≤ 15×", f"{large / step_seconds:.1f}×"

    if importlib.util.find_spec("mobile_env"):
        theirs = run_single(gym.make("mobile_env:mobile-small-central-v0"), 1000)[1]
        yield "mobile-env (`mobile-small-central-v0`) and ours, steps/s", "", f"{theirs:.0f}, {single:.0f}"


def training() -> Rows:
    import torch

    from agents import MEStarsVecEnv
    from agents.models import build_model, hyperparameters

    class Idle(MEStarsVecEnv):
        def step_async(self, actions: np.ndarray) -> None:
            pass

        def step_wait(self) -> Any:
            count = self.num_envs
            return (
                self._episodes.slots.observations.copy(),
                np.zeros(count),
                np.zeros(count, bool),
                [{} for _ in range(count)],
            )

    def steps_per_second(kind: type[MEStarsVecEnv], policy: str) -> float:
        settings = hyperparameters("ppo", policy, {})
        model = build_model("ppo", policy, settings, kind(settings["n_envs"], threads=2), seed=0).learn(1024)
        return 10_240 / timed(lambda: model.learn(10_240, reset_num_timesteps=False))

    def both(policy: str) -> tuple[float, float]:
        return steps_per_second(MEStarsVecEnv, policy), steps_per_second(Idle, policy)

    torch.set_num_threads(1)
    for policy, target in (("shared", "≥ 0.5×"), ("mlp", "")):
        ours, idle = median_of_turns(functools.partial(both, policy))
        yield (
            f"PPO ({policy} policy) against a do-nothing environment, steps/s",
            target,
            f"{ours / idle:.2f}× ({ours:.0f}, {idle:.0f})",
        )


def jobs() -> Rows:
    one, two = (benchmark("ao-fast,joint", channels=80, jobs=count)[0] for count in (1, 2))
    yield "Benchmark with `--jobs 2` against `--jobs 1`", "≥ 1.7×", f"{one / two:.2f}× ({two:.0f} s, {one:.0f} s)"


def resident_megabytes_after(*counts: int) -> list[float]:
    env, sizes = gym.make(ENV_ID), []
    for steps in counts:
        run_single(env, steps)
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return sizes


def memory() -> Rows:
    early, late = in_fresh_process(resident_megabytes_after, 10_000, 90_000)
    yield "Memory after 100,000 against 10,000 steps", "no growth", f"{late:.1f} MB, {early:.1f} MB"


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (ao, passive, scaling, environment, training, jobs, memory)}
    if unknown := set(sys.argv[1:]) - set(measures):
        sys.exit(f"unknown measure {unknown.pop()!r}. Choose from: {', '.join(measures)}")
    for method in ("stay", "joint", "ao-fast"):  # fills the cache of compiled code
        baselines.solve(Instance.draw(Scenario(n_elements=2)), method)
    print("| Measure | Target | Measured |\n|---|---|---|")
    for name in sys.argv[1:] or measures:
        for row in measures[name]():
            print(f"| {' | '.join(row)} |", flush=True)
