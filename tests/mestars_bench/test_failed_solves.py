"""Interruptions, damage and edits must cost neither the process nor the truth of a result."""

import json
import os
import subprocess
import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import torch

import baselines
from baselines.methods import ALL_METHODS
from baselines.optimisers import Optimiser
from baselines.search.joint import optimise_jointly
from mestars_bench import compare
from mestars_env import FULL_CONTROL_ID, Design, InputError, Instance, Scenario, SystemModel

TINY = {"n_elements": 3, "n_antennas": 2, "min_rate": 0.2}
INTERRUPTED = """
import signal, baselines
from mestars_env import Instance, Scenario
from mestars_env.jit.compiled import compiled

def interrupt(work, delays):
    work()
    for delay in delays:
        try:
            signal.setitimer(signal.ITIMER_REAL, delay)
            while True:
                work()
        except KeyboardInterrupt:
            pass

signal.signal(signal.SIGALRM, signal.default_int_handler)
instance = Instance.draw(Scenario(n_elements=8))
for method in ("joint", "joint-fixed", "stay"):
    interrupt(lambda: baselines.solve(instance, method), [0.02 + 0.003 * turn for turn in range(8)])
twice = compiled(lambda array: (array, array))  # spends its time on handing arrays back
interrupt(lambda: twice(instance.start_positions), [0.001] * 300)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it has no timer signal")
def test_ctrl_c_in_a_solver_is_a_keyboard_interrupt():
    subprocess.run([sys.executable, "-c", INTERRUPTED], check=True, timeout=300)


def test_a_damaged_solve_is_solved_again():
    first = compare(["stay"], channels=1, jobs=1, out="run", **TINY)
    path = next(first.folder.glob("solves/*.json"))
    stored = json.loads(path.read_text())
    stored["design"]["precoders"] = {part: rows[:-1] for part, rows in stored["design"]["precoders"].items()}
    path.write_text(json.dumps(stored))
    assert compare(["stay"], channels=1, jobs=1, out="run", **TINY).rows[0]["score"] == first.rows[0]["score"]


def test_an_edited_method_does_not_come_from_the_cache(monkeypatch):
    drafts = [lambda one, options, _: optimise_jointly(one, options, False), optimise_jointly]
    scores = []
    for draft in drafts:
        monkeypatch.setitem(ALL_METHODS, "huddle", Optimiser(name="huddle", optimise=draft))
        found = compare(["huddle"], channels=1, jobs=1, **TINY)
        scores.append(found.rows[0]["score"])
        assert scores[-1] == baselines.solve(found.instances[0], "huddle").evaluation.objective
    assert scores[0] < scores[1]


def test_training_does_not_resume_without_its_checkpoint(mestars, tmp_path):
    line = f"train --env {FULL_CONTROL_ID} --validation-channels 1 --reference none --set episode_steps=2 --out run"
    mestars(f"{line} --steps 48")
    (tmp_path / "run/checkpoint.safetensors").unlink()
    record = (tmp_path / "run/training.json").read_bytes()
    assert "checkpoint" in mestars(f"{line} --steps 96 --resume", code=2).err
    assert (tmp_path / "run/training.json").read_bytes() == record


def test_the_memory_of_a_full_control_step_grows_linearly():
    def peak(elements):
        env = gym.make_vec(FULL_CONTROL_ID, 4, n_elements=elements, region_wavelengths=30, layout="grid")
        env.reset(seed=0)
        tracemalloc.start()
        env.step(np.ones(env.action_space.shape))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(512) < 8 * peak(128)


def test_a_time_limit_sets_the_length_of_a_full_control_episode():
    limited, short = (gym.make(FULL_CONTROL_ID, **{name: 2}) for name in ("max_episode_steps", "episode_steps"))
    np.testing.assert_array_equal(limited.reset(seed=0)[0], short.reset(seed=0)[0])


def test_tensors_are_taken_as_torch_leaves_them():
    ones = torch.ones((16, 4), dtype=torch.complex64) * 1j
    assert (Instance.from_channels(Scenario(n_antennas=4), ones, ones.mH).matrices[1] == -1j).all()
    assert (Design(torch.zeros(16, 2), ones[:, 0], ones[:, 0], ones[:5].requires_grad_()).precoders == 1j).all()


@pytest.mark.slow
def test_the_system_model_can_be_compiled():
    instance = Instance.draw(Scenario(**TINY))
    model, surface = SystemModel(instance), torch.full((3,), 0.7 + 0j)
    design = torch.tensor(instance.start_positions), surface, surface, torch.full((5, 2), 0.2 + 0j)
    assert torch.allclose(torch.compile(model.rates, backend="eager")(*design)[1], model.rates(*design)[1])


def test_a_shorthand_in_the_constructor_says_what_to_write():
    with pytest.raises(InputError, match=r"Write Scenario\(...\).replace\(n_users=2\)"):
        Scenario(n_users=2)


def test_heavy_weights_name_the_penalty_that_restores_the_scale():
    with pytest.warns(UserWarning, match="shortfall_penalty=50"):
        gym.make(FULL_CONTROL_ID, weights=[5, 1, 1, 1])
