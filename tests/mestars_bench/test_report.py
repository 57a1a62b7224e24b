import html
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mestars_bench
from mestars_bench.report.answer import answer
from mestars_bench.report.figures import colour
from mestars_bench.report.notes import floor_note
from mestars_env import ENV_ID, MOBILE_ID, Scenario
from mestars_env.files.charts import line_steps
from mestars_env.tasks.rules import rules_for

SMALL = Scenario.from_file("small")


def charts(folder):
    """tag -> run -> values, in the order of TensorBoard's page, and each run's colour."""
    runs = {path.name: EventAccumulator(str(path)).Reload() for path in Path(folder).iterdir() if path.is_dir()}
    order = sorted(runs, key=lambda name: (runs[name].FirstEventTimestamp(), name))
    found = {}
    for name, run in runs.items():
        for tag in run.Tags()["scalars"]:
            found.setdefault(tag, {})[name] = [event.value for event in run.Scalars(tag)]
    return dict(sorted(found.items())), {name: place % 7 for place, name in enumerate(order)}


@pytest.fixture
def rows_of(row_with):
    def make(**scores):
        rows = []
        for name, own in scores.items():
            record = {"seconds": 2.0 if name == "ao" else 0.02, "diagnostics": {"free_moves": name == "free"}}
            rows += [row_with(score, {"group": name, "method": name}, **record) for score in own]
        return rows

    return make


def test_the_answer_gives_the_lead_and_its_cost(rows_of):
    assert answer(rows_of(ao=[7, 8], free=[20, 21], a=[9, 10], b=[8.5, 9.5]), "ao") == (
        "a leads with 9.500 bit/s/Hz: +0.500 [+0.500, +0.500] over b and +2.000 [+2.000, +2.000] over the reference "
        "ao; it takes 20 ms per channel, against 20 ms for b and 2 s for ao."
    )


@pytest.mark.parametrize(
    ("scores", "start"),
    [
        ({"ao": [8, 9], "a": [9, 9]}, "a is tied for the lead with ao,"),
        ({"ao": [8, 9], "a": [8, 9]}, "ao is tied for the lead with a,"),
        ({"ao": [5, 10], "a": [9, 10], "b": [8, 9]}, "a is tied for the lead with ao,"),
        ({"ao": [0, 7, 8], "a": [12, 12, 13]}, "a is ahead on every channel, but there are too few channels to tell"),
        ({"ao": [8], "a": [9]}, "a is ahead on this one channel"),
        ({"ao": [8, 9], "free": [12, 13]}, "ao scores 8.500"),
        ({"ao": [0, 0], "free": [12, 13]}, "Nothing leads"),
    ],
)
def test_only_a_significant_and_reachable_lead_is_one(scores, start, rows_of):
    assert answer(rows_of(**scores), "ao").startswith(start)


@pytest.mark.parametrize(("lines", "points"), [(1, 2), (3, 40), (6, 500)])
def test_a_level_line_is_not_scaled_away_as_an_outlier(lines, points):
    count = len(line_steps(0, 1000, lines, points))
    values = [0] * (points + (lines - 1) * count) + [1] * count
    assert values[int(0.95 * (len(values) - 1))] == 1


def test_only_a_curve_on_the_same_task_opens_tensorboard(mestars):
    line = (
        "benchmark --scenario small --channels 2 --jobs 1 --methods stay --agent shipped=default --agent agent=default"
    )
    printed = mestars(f"{line} --out run").out
    assert printed.startswith("shipped is tied")
    assert printed.rstrip().endswith(str(Path("run/tensorboard")))
    tag, first = next(iter(charts("run/tensorboard")[0].items()))
    scores = {
        one["method"]: one["sum_rate"]["mean"] for one in json.loads(Path("run/summary.json").read_text())["methods"]
    }
    assert tag.endswith("test_rate_by_round")
    assert {name: one[-1] for name, one in first.items()} == pytest.approx(scores)
    assert not Path("run/figures/training.png").exists()

    manifest = json.loads(Path("run/run.json").read_text())
    manifest["training"]["agent"] |= {
        "request": {"scenario": SMALL.to_dict()},
        "curve": [{"step": 0, "sum_rate": 1}, {"step": 9, "sum_rate": 2}],
        "reference": {"stay": 3} | {f"line{number}": 4 for number in range(6)},
    }
    Path("run/run.json").write_text(json.dumps(manifest))
    mestars("report run")
    found, colours = charts("run/tensorboard")
    first, continued = list(found.values())[:2]
    assert first["agent"] == [1, 2]
    assert set(first["stay"]) == {3}
    assert len({colours[name] for name in first}) == 7
    assert len(first) == 7
    assert len(continued) == 1
    assert "shipped" not in first | found["held_out/validation_sum_rate"]
    page = Path("run/report.html").read_text("utf-8")
    assert all(text in page for text in ("Training:", "Convergence:", "Final layouts", "<td>reflect</td>"))
    assert "&#x27;side" not in page


@pytest.mark.renders
def test_where_users_move_the_curves_average_to_the_table():
    moving = Scenario.from_file("mobile").replace(n_elements=4, n_antennas=4)
    comparison = mestars_bench.compare(
        ["stay", "joint-free"], channels=2, env=MOBILE_ID, scenario=moving, episode_steps=3, jobs=1, out="run"
    )
    found, _ = charts("run/tensorboard")
    means = {name.removesuffix("-unreachable"): np.mean(rates) for name, rates in next(iter(found.values())).items()}
    assert means == pytest.approx({one["method"]: one["score"]["mean"] for one in comparison.summary["methods"]})
    assert "joint-free-unreachable" in found["over_time/net_rate"]
    assert "convergence/sum_rate" not in found
    assert repr(comparison).startswith("stay scores a net rate")
    assert "rate against time" in comparison._repr_html_()


def test_a_floor_missed_in_the_last_slot_is_not_the_cause_of_an_illegal_episode(row_with):
    row = row_with(0, {})
    assert floor_note([row])
    assert not floor_note([replace(row, scored=replace(row.scored, task=rules_for(MOBILE_ID).task))])


def test_the_callback_opens_with_the_agent_among_its_lines():
    callback = mestars_bench.BaselineCallback(["stay"], channels=1, every=8, jobs=1)
    model = PPO("MlpPolicy", gym.make(ENV_ID, scenario=SMALL), n_steps=8, batch_size=8, tensorboard_log="logs")
    model.learn(8, callback)
    found, colours = charts(callback.folder)
    first = next(iter(found.values()))
    assert set(first) == {"agent", "stay"}
    assert colours["agent"] != colours["stay"]
    assert first == found["held_out/validation_sum_rate"]
    assert first["agent"][-1] == pytest.approx(callback.curve[-1][1])


@pytest.mark.slow
@pytest.mark.renders
def test_the_demo_explains_one_table_and_gives_each_method_a_colour(mestars):
    printed = mestars("demo --steps 512 --channels 2 --jobs 1 --set n_elements=2 --set min_rate=0.1").out
    text, page = " ".join(printed.split()), Path("runs/demo/report.html").read_text("utf-8")
    assert printed.count("minus ao") == 1
    assert len(printed.splitlines()) < 25
    assert "than ao, and" in text
    assert "than ao-fast" in text
    assert "smaller than the paper's 16 and 8" in text
    assert "tensorboard --logdir" in printed.splitlines()[-1]
    for said in (printed.split("\n\n")[0], "our strongest optimiser", "the elements do not move"):
        assert html.escape(" ".join(said.split())) in page
    found, colours = charts("runs/demo/tensorboard")
    methods = {name for runs in found.values() for name in runs}
    assert len(methods) == len({colours[name] for name in methods}) == 7
    assert set(found[min(found)]) == {"agent", "ao", "stay"}
    assert mestars("report runs/demo").out.split("\n\n")[:3] == printed.split("\n\n")[:3]


def test_no_two_methods_share_a_colour_in_a_figure():
    assert len({colour(place) for place in range(100)}) == 100


@pytest.mark.slow
def test_a_report_does_not_load_torch(data):
    shutil.copytree(data / "format-1" / "study", "old")
    code = "import sys; from mestars_bench.cli import main; main(['report', 'old']); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    assert Path("old/tensorboard/report").is_dir()
