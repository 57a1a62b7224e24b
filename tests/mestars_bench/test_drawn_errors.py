"""Drawn errors in comparisons, and methods that are told another scenario."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
import baselines
from mestars_bench import compare, sweep
from mestars_bench.contestants.parsing import agent_entries
from mestars_env import MOBILE_ID, InputError, evaluate, simulate
from mestars_env.scoring.measures import MEASURES

SMALL = {"n_elements": 6, "n_antennas": 4, "min_rate": 0.2, "jobs": 1}
NAIVE = "naive=stay/csi_error=0"


def means(found):
    return {one["method"]: one["score"]["mean"] for one in found.summary["methods"]}


def test_rows_are_what_simulate_finds_for_the_promise_that_each_method_made():
    errors = {"drawn_nmse_db": -20, "drawn_error": "bounded", "drawn_position_error_wavelengths": 0.01, "draws": 50}
    found = compare(["stay", NAIVE, "oma-fixed/budget=0.1"], channels=2, **errors, **SMALL)
    for row in found.rows:
        instance, design = found.instances[row["channel"]], found.designs[row["method"]][row["channel"]]
        told = instance.scenario.replace(csi_error=0) if row["told"] else None
        wanted = simulate(instance, design, -20, "bounded", 0.01, 50, seed=row["channel"], told=told)
        assert [row[name] for name in MEASURES] == [getattr(wanted, name) for name in MEASURES]
        assert (row["score"], row["feasible"]) == (wanted.delivered, True)
    assert means(found)["stay"] > 2 * means(found)["naive"]
    assert all(word in str(found) for word in ("delivered sum rate", "floor outage", "csi_error=0", "50 draws"))
    assert (found.folder / "figures" / "cdf.png").exists()
    events = EventAccumulator(str(found.folder / "tensorboard" / "stay")).Reload()
    shares = [event.value for event in events.Scalars("at_a_glance/cdf_of_achievable_e3")]
    assert (shares[0], shares[-1], sorted(shares)) == (0, 1, shares)
    assert json.loads((found.folder / "run.json").read_text())["format"] == "mestars-variant-run"


@pytest.mark.parametrize("measure", MEASURES)
def test_the_measure_is_the_score_and_a_void_design_comes_last(measure):
    found = compare(["loud=stay/max_power_dbm=40", "stay"], channels=2, drawn_nmse_db=-30, measure=measure, **SMALL)
    assert [row["score"] for row in found.rows] == [row[measure] for row in found.rows]
    assert list(means(found)) == ["stay", "loud"]
    assert means(found)["loud"] == ("outage" in measure)
    assert found.summary["answer"].startswith("stay ")
    assert found.summary["methods"][0]["versus"][0]["win_rate"] == 1


def test_a_sweep_over_drawn_errors_solves_each_channel_once():
    found = sweep({"drawn_nmse_db": ["none", -30, -10]}, ["stay", NAIVE], channels=2, draws=40, **SMALL)
    assert len(list((found.folder / "solves").iterdir())) == 4
    outages = [row["outage"] for row in found.rows if (row["method"], row["channel"]) == ("stay", 0)]
    assert outages[0] == outages[1] == 0 < outages[2]
    assert found.figure().axes[0].get_ylabel() == "Delivered sum rate (bit/s/Hz)"
    assert {"sweep.cdf.png", "sweep.measures.png"} <= {path.name for path in (found.folder / "figures").iterdir()}
    assert "naive was told csi_error=0" in str(found)


def test_commands_and_study_files_take_drawn_errors(mestars, results):
    common = "--scenario small --jobs 1 --set drawn_nmse_db=-15 --set draws=20"
    assert "floor outage" in mestars(f"solve --method stay {common} --out one").out
    mestars(f"benchmark --methods stay --channels 1 {common} --out run")
    mestars("score one/design.npz --run run --name again")
    first, again = results("run")
    assert first["delivered"] == again["delivered"] == results("one")[0]["delivered"] != first["sum_rate"]
    Path("own.toml").write_text(
        'methods = ["stay", "random"]\nx = { field = "drawn_position_error_wavelengths", values = [0, 0.2] }\n'
        'scenario = { measure = "ergodic" }\n'
    )
    mestars(f"reproduce own.toml --channels 1 {common} --out study")
    assert {row["score"] for row in results("study") if row["method"] == "stay"} == {first["ergodic"]}
    placed, misplaced = (row for row in results("study") if row["method"] == "random")
    assert float(misplaced["score"]) < float(placed["score"])
    for command in ("demo", "channels export --out set.npz"):
        assert "only score finished designs" in mestars(f"{command} --set drawn_nmse_db=-15", code=2).err


def test_a_stored_run_keeps_its_draws_and_promises(data, mestars, results, monkeypatch):
    # The release that wrote it gave position errors to all elements, also to those that had not moved.
    monkeypatch.setattr("mestars_env.scoring.simulation.of_moved_elements", lambda offsets, *_: offsets)
    shutil.copytree(data / "format-1" / "drawn-errors", "run")
    stored = results("run")
    mestars("report run")
    for name in ("delivered", "outage", "ergodic", "floor_outage", "promised"):
        assert [float(row[name]) for row in results("run")] == pytest.approx([float(row[name]) for row in stored])
    assert all(float(row["goodput"]) > 0 for row in results("run"))


def test_a_told_method_solves_its_own_scenario_and_is_scored_in_the_true_one():
    told = {
        "cheap": "joint-fixed/budget=0.1/surface=two-halves",
        "naive": "joint-fixed/csi_error=0.01/budget=0.1",
    }
    found = compare(told, {"careful": "default/min_rate=0.3"}, 1, **SMALL | {"min_rate": 0})
    (instance,), scores = found.instances, means(found)
    halved = dataclasses.replace(instance, scenario=instance.scenario.replace(surface="two-halves"))
    assert scores["cheap"] == pytest.approx(baselines.solve(halved, "joint-fixed", budget=0.1).evaluation.objective)
    assert scores["naive"] == evaluate(instance, found.designs["naive"][0]).objective > 0
    careful = dataclasses.replace(found.designs["careful"][0], common_shares=None)
    floored = dataclasses.replace(instance, scenario=instance.scenario.replace(min_rate=0.3))
    assert evaluate(floored, careful).feasible
    assert [row["told"] for row in found.rows] == ["surface=two-halves", "csi_error=0.01", "min_rate=0.3"]


def test_the_true_hardware_and_floors_still_hold():
    methods = ["stay/surface=energy-splitting", "stay/min_rate=0", "stay/csi_error=0.2"]
    found = compare(methods, channels=1, surface="two-halves", csi_model="gaussian", csi_nmse_db=-20, **SMALL)
    assert [row["violations"].partition(":")[0] for row in found.rows] == ["surface", "min_rate", ""]


def test_where_users_move_a_told_method_gets_the_true_shares_in_every_slot():
    found = compare(["stay", NAIVE], channels=1, env=MOBILE_ID, episode_steps=2, **SMALL | {"min_rate": 0})
    assert all(row["feasible"] for row in found.rows)
    assert means(found)["stay"] > means(found)["naive"] > 0


def test_a_folder_named_like_a_field_stays_a_path():
    Path("runs/n_elements=8").mkdir(parents=True)
    agents.load("default").save("runs/n_elements=8/agent.safetensors")
    texts = ["mine=runs/n_elements=8", "runs/n_elements=8/agent.safetensors", "runs/n_elements=8/min_rate=2"]
    assert [one.assumed_fields for one in agent_entries(texts)] == [{}, {}, {"min_rate": 2}]


def test_a_list_may_be_told_on_the_command_line(mestars, results):
    mestars("benchmark --scenario small --channels 1 --jobs 1 --out run --methods stay,stay/weights=[1,1,9,1]")
    plain, weighted = (float(row["score"]) for row in results("run"))
    assert plain > weighted > 0


@pytest.mark.parametrize(
    ("methods", "settings", "cause"),
    [
        (["stay/n_elements=4"], {}, "cannot be told another n_elements"),
        (["stay/rician_factor=1"], {}, "cannot be told another rician_factor"),
        (["stay/csi_error=2"], {}, "stay/csi_error=2: csi_error must be"),
        (["ao-fast-carry/phase_bits=2"], {}, "phase_bits forbids"),
        (["stay"], {"draws": 10}, "draws needs drawn errors"),
        (["stay"], {"measure": "ergodic"}, "measure needs drawn errors"),
        (["stay"], {"drawn_nmse_db": -20, "measure": "mean"}, "unknown measure"),
        (["stay"], {"drawn_nmse_db": np.nan}, "drawn_nmse_db must be finite"),
        (["stay"], {"drawn_position_error_wavelengths": 0.1, "drawn_error": "gaussian"}, "needs drawn_nmse_db"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_any_work(methods, settings, cause):
    with pytest.raises(InputError, match=cause):
        compare(methods, channels=1, **settings)
    assert not Path("runs").exists()
