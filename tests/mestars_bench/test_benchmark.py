import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
import baselines
from mestars_env import Instance, Scenario

SMALL = Scenario.from_file("small")
USER_CODE = """
import dataclasses, numpy, baselines

def still(observation):
    return numpy.zeros(16)

def cheat(instance):
    result = baselines.solve(instance, "stay")
    return dataclasses.replace(result, design=dataclasses.replace(result.design, precoders=9 * result.design.precoders))
"""


@pytest.mark.slow
def test_all_kinds_of_entry_meet_on_the_same_channels(mestars, results):
    Path("entries.py").write_text(USER_CODE)
    label = "=<b>$\\x$</b>"
    run = mestars(
        "benchmark --scenario small --channels 3 --out run --json "
        "--methods ao-fast/max_rounds=2,stay,cheat=entries:cheat "
        "--agent still=entries:still --agent seeds=default,default-seed1,default-seed2 --agent",
        f"+{label[1:]}=default",
    )
    rows, summary = results("run"), {entry["method"]: entry for entry in json.loads(run.out)["methods"]}
    assert len(rows) == 3 * 8
    assert {(row["channel"], row["instance_digest"]) for row in rows} == {
        (str(i), Instance.draw(SMALL, index=i).digest) for i in range(3)
    }
    assert summary["still"]["sum_rate"] == summary["stay"]["sum_rate"]
    assert summary["stay"]["distance_travelled"] == 0
    assert summary["cheat"]["sum_rate"]["mean"] == 0
    assert summary["cheat"]["feasible"] == 0
    assert summary["cheat"]["resolved_sum_rate"] == summary["stay"]["resolved_sum_rate"] > 0
    assert len(summary["seeds"]["seed_means"]) == 3
    assert next(one for one in summary["seeds"]["versus"] if one["opponent"] == "stay")["win_rate"] == 1

    page = Path("run/report.html").read_text("utf-8")
    assert "<b>" not in page
    assert "&lt;b&gt;" in page
    assert 'src="data:image/png' in page
    assert "http" not in page[:500]
    assert f"'+{label[1:]}" in {row["method"] for row in rows}
    tags = EventAccumulator("run/tensorboard/stay").Reload().Tags()
    assert {"convergence/sum_rate", "held_out/validation_sum_rate"} <= set(tags["scalars"])
    assert tags["images"]

    Path("run/results.csv").unlink()
    mestars("report run")
    assert results("run") == rows


def test_a_second_benchmark_reuses_cached_baselines_only_for_equal_options(mestars, results):
    line = "benchmark --scenario small --channels 2 --jobs 1 --methods"
    mestars(f"{line} joint-fixed --out first")
    assert (
        "2 of 4 solves are already done (2 from the cache)"
        in mestars(f"{line} joint-fixed,joint-fixed/budget=0.5 --out second").err
    )
    assert results("first") == [row for row in results("second") if row["method"] == "joint-fixed"]
    assert "cache" not in mestars(f"{line} joint-fixed --no-cache --out third").err


@pytest.mark.slow
def test_a_users_function_is_run_again_once_its_run_has_finished(mestars):
    Path("rerun.py").write_text(USER_CODE)
    line = "benchmark --scenario small --channels 1 --methods stay --agent rerun:still --json"
    first, second = (json.loads(mestars(line).out)["folder"] for _ in range(2))
    assert second == f"{first}-2"


def test_solve_saves_a_design_that_scores_the_same(mestars, results):
    solved = json.loads(mestars("solve --method oma --seed 3 --out one --json").out)
    assert Path("one/design.png").stat().st_size > 10_000
    mestars("score one/design.npz --seed 3 --channels 1 --out scored")
    assert float(results("scored")[0]["sum_rate"]) == solved["sum_rate"]
    assert "not a benchmark" in mestars("score one/design.npz --run one", code=2).err
    assert "made for other channels" in mestars("score one/design.npz --seed 4 --channels 1", code=2).err


def test_designs_made_in_matlabs_conventions_enter_a_benchmark(mestars, results):
    mestars("benchmark --scenario small --channels 3 --methods joint-fixed --jobs 1 --out run")
    mestars("channels export --run run --out set.mat")
    exported = loadmat("set.mat")
    instances = [Instance(SMALL, exported["nlos"][..., i], exported["start_positions"][..., i]) for i in range(3)]
    designs = [vars(baselines.solve(instance, "joint-fixed").design) for instance in instances]
    fields = {name: np.stack([design[name].T for design in designs], -1) for name in designs[0]}
    fields |= {
        "W": fields.pop("precoders"),
        "reflection": fields["reflection"].conj(),
        "positions": 0.03 * fields["positions"],
    }
    savemat("cvx.mat", fields)

    assert "--variable precoders=NAME" in mestars("score cvx.mat --run run", code=2).err
    line = "score cvx.mat --run run --jobs 1 --variable precoders=W --conjugate reflection --position-unit m"
    assert "spacing: elements" in " ".join(mestars(line.removesuffix("--position-unit m")).out.split())
    assert "cvx" in mestars(f"{line} --replace").out
    rates = np.array([float(row["score"]) for row in results("run")])
    np.testing.assert_allclose(rates[3:], rates[:3], atol=1e-9)

    del fields["common_shares"]
    fields["W"][..., 1] = np.nan
    savemat("cvx.mat", fields)
    assert "channel 1" in mestars(line, code=2).err
    assert "already has other results" in mestars(f"{line} --nan-as-failed", code=2).err
    mestars(f"{line} --nan-as-failed --replace")
    mestars("benchmark --scenario small --channels 3 --methods joint-fixed --jobs 1 --out run")
    np.testing.assert_allclose([float(row["score"]) for row in results("run")[3:]], rates[:3] * [1, 0, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve --set n_elemnts=4", "Did you mean 'n_elements'"),
        ("solve --set csi_error=nan", "finite"),
        ("solve --set n_elements", "name=value"),
        ("solve --scenario missing.toml", "no scenario file"),
        ("solve --method ao --set n_elements=400 --set region_wavelengths=30", "ao-fast"),
        ("solve --method stay --out a-file/inside", "cannot write to the output folder"),
        ("benchmark --methods stay,stay", "entered twice"),
        ("benchmark --methods nowhere:solve", "cannot load nowhere:solve"),
        ("benchmark --agent nobody", "no agent at"),
        ("benchmark --channels 0", "--channels"),
        ("benchmark --channel-file a-file", "not a .npy"),
        ("benchmark --conjugate", "needs a --channel-file"),
        ("train --hyper gama=0.5", "Did you mean 'gamma'"),
        ("train --resume", "no training run"),
        ("reproduce power-by-eror", "Did you mean 'power-by-error'"),
        ("report .", "not a run folder"),
        ("channels export --out a-file", "--force"),
    ],
)
def test_bad_input_exits_2_with_one_message(mestars, line, cause):
    Path("a-file").write_text("text")
    run = mestars(line, code=2)
    assert cause in run.err
    assert run.err.count("\n") == 1
    assert not run.out


@pytest.mark.slow
def test_stored_files_of_format_version_1_still_open(mestars, results, data):
    shutil.copytree(data / "format-1", "old")
    stored = results("old/benchmark")
    mestars("report old/benchmark")
    mestars("report old/study")
    assert "| undecided |" in Path("old/study/report.md").read_text("utf-8")  # its rise is from an infeasible zero
    mestars("score old/design.npz --channel-file old/channels.mat --channels 1 --out scored --jobs 1")
    mestars("benchmark --channel-file old/channels.npz --agent old/training --methods stay --jobs 1 --out again")
    mestars("train --resume --out old/training --steps 512 --jobs 1")
    mestars("reproduce old/study.toml --scenario old/scenario.toml --channels 1 --jobs 1")
    for now, then in zip([*results("old/benchmark"), *results("scored")], [*stored, stored[0]], strict=True):
        assert now["instance_digest"] == then["instance_digest"]
        assert float(now["sum_rate"]) == pytest.approx(float(then["sum_rate"]), abs=1e-9)
    assert {row["instance_digest"] for row in results("again")} == {row["instance_digest"] for row in stored}
    assert Instance.draw(Scenario.from_file("old/scenario.toml")).digest == stored[0]["instance_digest"]


@pytest.mark.slow
def test_the_ray_traced_example_runs_and_path_lists_make_the_round_trip(mestars, results):
    mestars("benchmark --channel-file canyon --channels 2 --methods joint-fixed,lookahead --jobs 1 --out run")
    fixed, moved = np.array([float(row["score"]) for row in results("run")]).reshape(2, 2).T
    assert (moved > fixed).all()
    assert fixed.min() > 4
    mestars("channels export --run run --out set.mat")
    solved = json.loads(mestars("solve --channel-file set.mat --method joint-fixed --out one --json").out)
    mestars("score one/design.npz --channel-file set.mat --channels 1 --jobs 1 --out scored")
    assert float(results("scored")[0]["score"]) == solved["score"] == fixed[0]


def test_stored_runs_and_agents_on_path_lists_still_open(mestars, results, data):
    shutil.copytree(data / "format-1", "old")
    stored = results("old/mobile-benchmark")
    mestars("report old/mobile-benchmark")
    for now, then in zip(results("old/mobile-benchmark"), stored, strict=True):
        assert now["instance_digest"] == then["instance_digest"]
        assert float(now["score"]) == pytest.approx(float(then["score"]), abs=1e-9)
    record = json.loads(Path("old/mobile-benchmark/run.json").read_text())
    instance, agent = (
        Instance.draw(Scenario(**record["settings"]["scenario"])),
        agents.load("old/element-agent.safetensors"),
    )
    assert instance.digest == stored[-1]["instance_digest"]
    assert agent.solve(instance, episode_steps=3).net_rate == pytest.approx(float(stored[-1]["score"]), abs=0.01)
