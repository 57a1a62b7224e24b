"""The last steps to a paper: the usual baselines, LaTeX tables, learning curves and an agent for each point."""

import shutil
import subprocess
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C

import baselines
from mestars_bench import BaselineCallback, compare, learning_curves, sweep
from mestars_env import InputError, Instance, Scenario

SMALL = {"n_antennas": 2, "n_users": 2, "min_rate": 0.2}
AWKWARD = r"[a_b] 5% & $x^2$ \y {z} #~ δ<Ω--"


def test_the_swarm_finds_a_layout_beyond_the_best_random_one():
    instance = Instance.draw(Scenario(channel_model="multipath", n_elements=6))
    swarm = baselines.solve(instance, "pso", budget=0.2).evaluation
    assert swarm.feasible
    assert swarm.objective > baselines.solve(instance, "best-random", layouts=20, budget=0.2).evaluation.objective + 0.3


def test_random_phases_are_legal_and_have_optimal_precoders(combination):
    instance = Instance.draw(Scenario().replace(**combination | {"min_rate": 0}))
    found, other = (baselines.solve(instance, "random-phases", seed=seed, budget=0.3) for seed in range(2))
    assert {fault.partition(":")[0] for fault in found.evaluation.violations} <= {"min_rate"}
    assert not np.allclose(found.design.reflection, other.design.reflection)
    assert 0 < found.evaluation.objective < baselines.solve(instance, "stay").evaluation.objective


def test_random_phases_reach_the_convex_precoder_solver():
    from mestars_env.channel import cascaded_channels

    instance = Instance.draw(Scenario(min_rate=0))
    result = baselines.solve(instance, "random-phases")
    channels = cascaded_channels(instance, *list(vars(result.design).values())[:3])
    best = baselines.optimize_precoders(channels, instance.scenario.max_power_w, 1e-11, csi_error=0.05)
    assert np.abs(result.design.reflection) == pytest.approx(0.5**0.5)
    assert result.evaluation.sum_rate > 0.995 * best.sum_rate


def test_a_latex_table_has_the_intervals_and_keeps_labels_as_text():
    found = compare({"stay": "stay", AWKWARD: "joint-fixed"}, channels=2, n_elements=4, jobs=1, **SMALL)
    table, score = found.latex(), next(one["score"] for one in found.summary["methods"] if one["method"] == "stay")
    assert table == (found.folder / "table.tex").read_text("utf-8")
    assert rf"stay & ${score['mean']:.3f} \pm {score['high'] - score['mean']:.3f}$" in table
    assert r"{[}a\_b{]} 5\% \& \$x\textasciicircum{}2\$ \textbackslash{}y \{z\} \#" in table
    assert r"$\delta$$<$$\Omega$-{}-" in table
    if shutil.which("pdflatex"):
        Path("paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}x{table}\end{{document}}", "utf-8")
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, capture_output=True)


def test_a_users_own_table_in_an_older_folder_is_kept(mestars):
    mestars("benchmark --methods stay --channels 1 --scenario small --jobs 1 --out run")
    Path("run/table.tex").write_text("mine")
    mestars("report run")
    assert Path("run/table.tex").read_text() == "mine"


def test_each_point_of_a_sweep_has_its_own_agent_which_is_drawn_boldest():
    models = {n: A2C("MlpPolicy", gym.make("MEStarsCompact-v0", n_elements=n, **SMALL), seed=0) for n in (2, 4)}
    found = sweep({"n_elements": [4, 2]}, ["stay"], {"mine": models}, channels=2, jobs=1)
    alone = compare([], {"mine": models[4]}, channels=2, jobs=1)
    at_four = [row["score"] for row in found.rows if (row["method"], row["n_elements"]) == ("mine", 4)]
    assert at_four == [row["score"] for row in alone.rows]
    assert found.latex().count(r"\pm") == 4
    lines = {line.get_label(): line for line in found.figure().axes[0].lines}
    assert lines["mine"].get_linewidth() > 1.5 * lines["No movement"].get_linewidth()
    assert (lines["mine"].get_color(), lines["mine"].get_linestyle()) == ("#000000", "-")
    for entries, said in (
        ({2: models[2]}, "no entry for n_elements=4"),
        ({**models, 8: None}, "no point of the sweep"),
    ):
        with pytest.raises(InputError, match=said):
            sweep({"n_elements": [2, 4]}, [], {"mine": entries})


def test_learning_curves_pool_seeds_but_not_tasks():
    def trained(seed, **changes):
        callback = BaselineCallback(["stay"], channels=1, every=5, jobs=1)
        A2C("MlpPolicy", gym.make("MEStarsCompact-v0", n_elements=3, **SMALL | changes), seed=seed).learn(10, callback)
        return callback

    seeds = [trained(0), trained(1)]
    figure = learning_curves(seeds)
    curve, level = figure.axes[0].lines
    assert curve.get_ydata() == pytest.approx(np.mean([one.curve for one in seeds], axis=0)[:, 1])
    assert level.get_ydata()[0] == seeds[0].reference["stay"]
    assert figure.get_figwidth() == 3.5
    assert len(figure.axes[0].collections) == 1  # the band, which one seed lacks
    assert not seeds[0].figure().axes[0].collections
    with pytest.raises(InputError, match="cannot share a figure"):
        learning_curves([seeds[0], trained(0, max_power_dbm=30)])
    with pytest.raises(InputError, match="that has run"):
        learning_curves([BaselineCallback()])


@pytest.mark.slow
def test_the_command_trains_several_seeds_and_a_study_names_an_agent_for_each_point(mestars, results):
    line = "train --jobs 1 --reference stay --validation-channels 1 --scenario small --steps 8 --policy mlp"
    line += " --hyper n_envs=2 --hyper n_steps=4 --hyper batch_size=8"
    mestars(f"{line} --seeds 2 --seed 5 --set n_elements=2 --out n2")
    mestars(f"{line} --set n_elements=3 --out n3/seed5")
    assert "n2/seed5,n2/seed6,n2/seed7" in mestars("train --seeds 3 --out n2 --resume --jobs 1").out
    assert Path("n2/learning-curve.pdf").exists()
    assert "3 seeds" in learning_curves("n2").axes[0].lines[0].get_label()
    assert "--resume --seeds 3 --seed 5" in mestars("train --out n2 --resume", code=2).err
    assert "n2/seed5,n2/seed6,n2/seed7" in mestars("train --out n2 --jobs 1 --resume --seeds 3 --seed 5").out
    assert "a run of one seed" in mestars("train --out n3/seed5 --seeds 2", code=2).err
    Path("mine.toml").write_text(
        'x = { field = "n_elements", values = [2, 3] }\nmethods = ["stay"]\nagents = ["mine=n{n_elements}/seed5"]'
    )
    mestars("reproduce mine.toml --scenario small --channels 1 --jobs 1 --out study")
    assert [row["method"] for row in results("study")] == ["stay", "mine"] * 2
