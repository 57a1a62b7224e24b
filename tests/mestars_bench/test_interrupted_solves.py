"""Ctrl-C in a solver must not crash the process, and a damaged solve is solved again."""

import json
import os
import subprocess
import sys

import pytest

from mestars_bench import compare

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
