"""Runs, reports and the round trip through other programs, beyond the paper's problem."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import baselines
from mestars_bench import compare
from mestars_bench.runs.store import Store
from mestars_env import Design, Instance, Scenario, evaluate
from mestars_env.design import arrays_of
from mestars_env.files.channels.channel_set import ChannelFile

TINY = Scenario(n_elements=4, n_antennas=2, min_rate=0.1)
SIZES = "--set n_elements=4 --set n_antennas=2 --set min_rate=0.1"


def tags(folder):
    return {tag for run in Path(folder).iterdir() for tag in EventAccumulator(str(run)).Reload().Tags()["scalars"]}


def without_shares(instance):
    found = baselines.solve(instance, "stay").design
    return Design(found.positions, found.reflection, found.transmission, found.precoders)


def test_a_run_scores_and_names_the_objective(combination, mestars):
    scenario = Scenario().replace(**combination)
    found = compare({"stay": "stay", "open": without_shares}, ["default"], 2, scenario=scenario, out="run", jobs=1)
    name = "minimum rate" if scenario.objective == "max-min" else "weighted sum rate"
    stay = baselines.solve(Instance.draw(scenario, index=1), "stay").evaluation
    for row in found.rows[3:5]:
        assert (row["score"], row["objective_value"], row["sum_rate"]) == pytest.approx(
            (*[stay.objective] * 2, stay.sum_rate)
        )
    assert found.summary["objective"] == name
    assert f"a {name} of" in found.summary["answer"]
    assert f"<th>{name}</th>" in Path("run/report.html").read_text("utf-8")
    standing = next(one for one in found.summary["methods"] if one["method"] == "stay")
    assert standing["sum_rate"]["mean"] == pytest.approx(np.mean([row["sum_rate"] for row in found.rows[::3]]))
    charts = {tag for tag in tags("run/tensorboard") if not tag.startswith(("held_out", "test/seconds"))}
    assert charts
    assert all(name.replace(" ", "_") in tag for tag in charts)
    assert json.loads(mestars("report run --json").out)["methods"] == found.summary["methods"]
    assert Scenario(**json.loads(Path("run/run.json").read_text())["settings"]["scenario"]) == scenario


def test_training_names_the_objective(mestars):
    printed = mestars(
        f"train {SIZES} --set objective=max-min --steps 64 --validation-channels 2 --reference stay --out run"
    )
    assert "minimum rate in bit/s/Hz" in printed.out
    assert "held_out/validation_minimum_rate" in tags("run/tensorboard")


@pytest.mark.slow
def test_designs_come_back_from_another_program(combination, mestars, results):
    scenario = Scenario().replace(**{**combination, "access": "rsma"})
    Path("own.json").write_text(json.dumps(scenario.to_dict()))
    mestars("channels export --scenario own.json --channels 2 --seed 3 --out channels.mat")
    instances = [Instance.draw(scenario, 3, index=index) for index in range(2)]
    for access in ("noma", "rsma"):
        designs = [baselines.solve(one, "joint-fixed", access=access, budget=0.1).design for one in instances]
        saved = {name: np.stack([getattr(one, name) for one in designs], -1) for name in arrays_of(designs[0])}
        saved.pop("common_shares", None)
        saved |= {"decoding_order": saved["decoding_order"] + 1.0} if access == "noma" else {}
        savemat("designs.mat", saved)
        rows = "user" if access == "noma" else "stream"
        axes = f"--axes positions=element,xy,sample --axes precoders={rows},antenna,sample"
        mestars(f"score designs.mat --channel-file channels.mat {axes} --out {access}")
        wanted = [evaluate(*pair).objective for pair in zip(instances, designs, strict=True)]
        assert [float(row["score"]) for row in results(access)] == pytest.approx(wanted)


def test_a_run_on_matrices_says_that_moving_gains_nothing(mestars, results):
    draws = np.random.default_rng(0).standard_normal((3, 4, 6, 2)) @ [1e-3, 1e-3j]
    np.savez("own.npz", bs_to_surface=draws[..., :2], surface_to_users=draws[..., 2:])
    printed = mestars(
        f"benchmark {SIZES} --channel-file own.npz --methods joint,joint-fixed,joint/access=noma --out run"
    )
    assert printed.out.startswith("These channels are given matrices")
    assert "moving gains nothing" in printed.out
    scores = [float(row["score"]) for row in results("run")]
    assert scores[0::3] == scores[1::3]
    assert min(scores) > 1
    assert "given matrices" in mestars("report run").out


def test_a_study_can_vary_the_hardware(mestars, results):
    study = 'methods = ["joint-fixed"]\nx = { field = "phase_bits", values = [1, 3, "none"] }'
    Path("bits.toml").write_text(study + "\nscenario = { weights = [1, 1, 1, 2] }")
    assert "mean weighted sum rate" in mestars(f"reproduce bits.toml {SIZES} --channels 1 --out run").out
    rows = results("run")
    assert [row["point"] for row in rows] == ["phase_bits=1", "phase_bits=3", "phase_bits=none"]
    assert float(rows[0]["score"]) < float(rows[1]["score"]) < float(rows[2]["score"])


def test_a_combination_that_cannot_run_is_refused_before_any_work(mestars):
    assert "phase_bits forbids" in mestars("benchmark --set phase_bits=2 --methods stay,ao-carry --out run", code=2).err
    assert not Path("run").exists()
    assert "ao-fast-carry" not in repr(compare(None, ["default"], 1, scenario=TINY.replace(phase_bits=2), jobs=1))


def test_the_first_version_of_each_new_format_still_opens(data):
    folder = data / "format-1/variants"
    expected = json.loads((folder / "expected.json").read_text())
    for name, digests in expected["digests"].items():
        channels = (file := ChannelFile(folder / name)).read(scenario := file.scenario)
        assert [channels.instance(index, scenario, 9).digest for index in range(2)] == digests
    record = Store(folder).get("solve", expected["digests"]["matrices.mat"][0])
    assert evaluate(record.instance, record.design).objective == pytest.approx(expected["objective"])
