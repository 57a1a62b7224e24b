import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mestars_env import ENV_ID

OUTER = """
from inner import scaled
from mestars_env.jit.compiled import compiled

@compiled
def outer(value):
    return scaled(value) + 1
"""
INNER = """
from constants import FACTOR
from mestars_env.jit.compiled import compiled_in_place

@compiled_in_place
def scaled(value):
    return FACTOR * value
"""
EPISODE = f"""
import gymnasium as gym, numpy as np, mestars_env
env, rng = gym.make("{ENV_ID}", csi_error=0.01), np.random.default_rng(0)
steps = [env.reset(seed=0)[:1], *(env.step(rng.uniform(-1, 1, 32))[:2] for _ in range(16))]
np.save("episode.npy", np.hstack([part for step in steps for part in step]))
"""


def run(code):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("numba").resolve()), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    return done.stdout.strip(), done.stderr.count("compiling")


@pytest.mark.slow
def test_the_cache_follows_imported_constants_and_is_rebuilt_when_damaged():
    Path("outer.py").write_text(OUTER)
    Path("inner.py").write_text(INNER)
    Path("constants.py").write_text("FACTOR = 2")
    call = "from outer import outer; print(outer(10))"
    assert [run(call), run(call)] == [("21", 1), ("21", 0)]
    Path("constants.py").write_text("FACTOR = 3")
    assert run(call) == ("31", 1)
    for pattern in ("*.nbc", "*.nbi"):
        for file in Path("numba").rglob(pattern):
            content = bytearray(file.read_bytes())
            content[len(content) // 2] ^= 1
            file.write_bytes(content if pattern == "*.nbc" else content[:40])
        assert run(call) == ("31", 1)
    assert run(call) == ("31", 0)


@pytest.mark.slow
def test_a_seed_gives_the_same_episode_cold_and_cached():
    episodes = []
    for notices in (1, 0):
        assert run(EPISODE)[1] == notices
        episodes.append(np.load("episode.npy"))
    np.testing.assert_array_equal(*episodes)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["del codegen.JITCodeLibrary", "del codegen.CPUCodeLibrary._optimize_functions"])
def test_kernels_fall_back_to_plain_njit_if_numba_has_changed(change):
    code = f"""
import numpy as np, pytest
from mestars_env.jit.matrices import copied, row_energy
from numba.core import codegen
saved = codegen.CPUCodeLibrary._optimize_functions
codegen.CPUCodeLibrary.add_llvm_module = lambda self, module: (saved(self, module), self._final_module.link_in(module))
{change}
with pytest.warns(UserWarning, match="falls back to plain njit"):
    print(row_energy(copied(np.eye(2) * 3j), 1))
"""
    assert run(code)[0] == "9.0"


@pytest.mark.slow
def test_workers_that_compile_leave_the_one_notice_to_their_parent():
    Path("inner.py").write_text(INNER.replace("from constants import FACTOR", "FACTOR = 2"))
    Path("mine.py").write_text("from inner import scaled\ndef solve(instance):\n    raise ValueError(scaled(1))")
    code = "import mestars_bench; print(mestars_bench.compare(['mine:solve'], channels=2, jobs=2).rows[0]['error'])"
    assert run(code) == ("ValueError: 2", 1)


def cache_entries_used_by(*arguments):
    """Run Python with these arguments. Return the entries of Numba's cache that it or its workers load or save."""
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True)
    return set(re.findall(r"[\w.-]+\.nbc", done.stdout + done.stderr))  # workers print to stderr


@pytest.mark.slow
def test_after_precompiling_the_demos_methods_have_nothing_left_to_compile():
    code = """
from mestars_bench import compare
from mestars_bench.cli.demo import _OPTIMISERS
compare([*_OPTIMISERS, "stay"], channels=1, jobs=1, n_elements=2, n_antennas=2, min_rate=0.1)
"""
    needed = cache_entries_used_by("-c", code)
    assert needed
    assert needed <= cache_entries_used_by("-m", "mestars_bench.precompile")
