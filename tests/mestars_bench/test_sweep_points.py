"""Each point of a sweep or a study is `compare` with that point's settings and agent, notes included."""

import csv
import json
from pathlib import Path

import gymnasium as gym
import pytest
from stable_baselines3 import A2C

import agents
from mestars_bench import compare, sweep
from mestars_env import InputError

SMALL = {"n_elements": 4, "n_antennas": 2, "n_users": 2, "min_rate": 0.1, "episode_steps": 2}
METHODS = ["stay", "stay/noise_dbm=-95"]
AXES = {  # the values, and how a path spells each
    "max_power_dbm": ([30.1234567, 30.1234568], ["30.1234567", "30.1234568"]),
    "max_step_wavelengths": ([1e-05, 0.5], ["1e-05", "0.5"]),
    "surface": (["two-halves", "coupled-phases"], ["two-halves", "coupled-phases"]),
    "phase_bits": (["none", 2], ["none", "2"]),
    "weights": ([[1, 2], [2, 1]], ["[1,2]", "[2,1]"]),
    "users[0].distance_m": ([[5, 6], [7, 8]], ["set 1", "set 2"]),
    "tracker_restarts": ([False, True], ["false", "true"]),
}
SHIPPED = ("default", "default-seed1")


def words(text):
    return " ".join(text.split())


def notes_in(comparison):
    """Its paragraphs on single methods and on the sample."""
    starts = ("stay:", "stay/", "mine", "With fewer")
    paragraphs = [block for block in comparison.report.blocks[1:] if isinstance(block, str)]
    return [paragraph for paragraph in paragraphs if paragraph.startswith(starts)]


@pytest.mark.parametrize("field", AXES)
def test_a_point_equals_compare_for_every_kind_of_value(field, mestars, results):
    values, spellings = AXES[field]
    for spelling, name in zip(spellings, SHIPPED, strict=True):
        Path("agents", spelling).mkdir(parents=True)
        agents.load(name).save(f"agents/{spelling}/agent.safetensors")
    study = {"methods": METHODS, "agents": [f"mine=agents/{{{field}}}"], "x": {"field": field, "values": values}}
    Path("study.json").write_text(json.dumps(study | {"scenario": SMALL}))
    printed = mestars("reproduce study.json --channels 2 --jobs 1 --out study").out
    keys = [None if value == "none" else tuple(value) if isinstance(value, list) else value for value in values]
    swept = sweep({field: values}, METHODS, {"mine": dict(zip(keys, SHIPPED, strict=True))}, 2, jobs=1, **SMALL)

    points = list(dict.fromkeys(row["point"] for row in swept.rows))
    for point, value, name in zip(points, values, SHIPPED, strict=True):
        alone = compare(METHODS, {"mine": name}, 2, jobs=1, **SMALL, **{field: value})
        scores = [row["score"] for row in alone.rows]
        assert [row["score"] for row in swept.rows if row["point"] == point] == scores
        assert [float(row["score"]) for row in results("study") if row["point"] == point] == scores
        assert len(notes := notes_in(alone)) >= 5
        assert [note for note in notes if note not in words(printed) or note not in words(str(swept))] == []


def live_model(**settings):
    return A2C("MlpPolicy", gym.make("MEStarsCompact-v0", **SMALL | settings), seed=0)


def test_each_point_follows_its_own_live_model_and_says_so():
    models = {3: live_model(n_elements=3), 5: live_model(n_elements=5, episode_steps=3, max_power_dbm=30)}
    swept = sweep({"n_elements": [3, 5]}, ["stay"], {"mine": models}, 1, jobs=1)
    for size, model in models.items():
        alone = compare(["stay"], {"mine": model}, 1, jobs=1)
        assert [row["score"] for row in swept.rows if row["n_elements"] == size] == [row["score"] for row in alone.rows]
    assert "At n_elements = 5: all methods have max_power_dbm=30.0, episode_steps=3" in words(str(swept))
    with pytest.raises(InputError, match="trained on different tasks"):
        sweep({"n_elements": [3, 5]}, [], {"mine": models | {5: live_model(n_elements=5, drawn_nmse_db=-20)}}, 1)


@pytest.mark.parametrize(
    ("methods", "baseline"),
    [
        (["joint", "random-phases", "joint-fixed"], "joint-fixed"),
        (["joint", "oma-fixed", "joint-fixed/access=sdma", "joint-fixed/max_power_dbm=20", "stay"], "stay"),
        (["oma", "joint-fixed", "oma-fixed"], "oma-fixed"),
        (["joint", "random-phases"], None),
    ],
)
def test_the_gain_is_over_a_method_that_only_does_not_move(methods, baseline):
    quick = {name: name if name == "stay" else f"{name}/budget=0.01" for name in methods}
    found = sweep({"min_rate": [0]}, quick, channels=1, jobs=1, n_elements=4, n_antennas=2, n_users=2)
    with (found.folder / "figures" / "sweep.csv").open() as file:
        rows = {row["method"]: row for row in csv.DictReader(file)}
    moving = rows[methods[0]]
    if baseline is None:
        assert "gain_over_fixed" not in moving
    else:
        gain = float(moving["sum_rate"]) - float(rows[baseline]["sum_rate"])
        assert float(moving["gain_over_fixed"]) == pytest.approx(gain)


@pytest.mark.parametrize(
    ("values", "extra", "message"),
    [
        ({"power": [1]}, {}, "unknown scenario field 'power'"),
        ({"csi_error": 0.1}, {}, "a list of values"),
        ({}, {}, "one or two settings"),
        ({"csi_error": [0, 0.1]}, {"csi_error": 0}, "is swept"),
        ({"csi_error": [0, 2]}, {}, r"csi_error must be in \[0, 1\)"),
    ],
)
def test_a_bad_sweep_is_refused(values, extra, message):
    with pytest.raises(InputError, match=message):
        sweep(values, ["stay"], **extra)
