import csv
import functools
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from mestars_bench.report.document import as_markdown
from mestars_bench.report.sweeps import summarise_studies
from mestars_bench.studies.reproduce import on_clarabel
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import load_study, paper_studies
from mestars_bench.studies.verdicts import judge
from mestars_env import Scenario


def test_the_nine_studies_cover_the_stated_ranges():
    studies = [load_study(name) for name in paper_studies()]
    scenarios = [Scenario().replace(**settings) for study in studies for _, _, settings in study.settings()]
    ranges = {
        "n_elements": (8, 32),
        "n_antennas": (4, 16),
        "csi_error": (0, 0.2),
        "max_power_dbm": (20, 40),
        "region_wavelengths": (3, 7),
    }
    assert len(studies) == 9
    assert all(study.claims for study in studies)
    for name, ends in ranges.items():
        values = [getattr(scenario, name) for scenario in scenarios]
        assert (min(values), max(values)) == ends
    assert on_clarabel(studies[-1]).methods == ["ao", "ao-fixed", "oma"]


def test_the_paper_makes_fifteen_distinct_claims():
    claims = {tuple(claim.values()) for name in paper_studies() for claim in load_study(name).claims}
    assert len(claims) == 15
    assert ("above", "ao-fast-fixed", "oma") not in claims


@pytest.fixture
def synthetic(row_with):
    return functools.partial(synthetic_study, row_with)


def synthetic_study(row_with, curves, field="f", history=(), name="study", claims=()):
    """A study's description and rows. A curve is (x,), (x, channel) or (seed, x, channel), and 0 is infeasible."""
    rows, rng = [], np.random.default_rng(0)
    for group, curve in curves.items():
        curve = np.array(curve, float)
        curve = np.tile(curve[:, None], 10) if curve.ndim == 1 else curve
        curve = curve.reshape(-1, *curve.shape[-2:])
        noise = rng.normal(0, 0.01, curve.shape)
        for (seed, x, channel), score in np.ndenumerate((curve + noise - noise.mean(2, keepdims=True)) * (curve != 0)):
            cell = {"study": name, "group": group, "method": f"{group}{seed}", "series": 0, "x": x, "channel": channel}
            cell["instance_digest"] = f"{x} {channel}"
            rows.append(row_with(score, cell, history=list(history), diagnostics={"shortfalls": np.equal(history, 1)}))
    x = None if len(history) else {"field": field, "values": list(range(curve.shape[1]))}
    study = {"name": name, "title": name, "x": x, "claims": claims}
    return {
        "study": study,
        "panels": [list(curves)],
        "methods": [{"group": group, "method": group, "kind": "method"} for group in curves],
    }, rows


def report_of(*studies):
    run = SimpleNamespace(path=Path(), manifest={"settings": {"studies": [study for study, _ in studies]}})
    blocks, summary = summarise_studies(run, [row for _, rows in studies for row in rows])
    return as_markdown(blocks), summary


@pytest.mark.parametrize(
    ("kind", "curve", "other", "verdict"),
    [
        ("rises", [10, 11, 12], 10, "holds"),
        ("rises", [10, 13, 12], 10, "fails"),
        ("rises", [10, 10, 10], 10, "undecided"),
        ("rises", [0, 10, 10, 10], 10, "undecided"),
        ("rises", [0, 10, 11, 12], 10, "holds"),
        ("rises", [10, 11, 12, 0], 10, "fails"),
        ("rises", [0, 0, 0], 10, "undecided"),
        ("falls", [12, 11, 10], 10, "holds"),
        ("falls", [10, 11, 12], 10, "fails"),
        ("falls", [10, 10, 10, 0], 10, "undecided"),
        ("flat", [10, 10, 10], 10, "holds"),
        ("flat", [10, 10, 11], 10, "fails"),
        ("flat", [10, 10, 10.1], 10, "undecided"),
        ("flat", [10, 10, 0], 10, "fails"),
        ("flat", [0, 0, 0], 10, "undecided"),
        ("above", [11, 11, 11], 10, "holds"),
        ("above", [15, 15, 9], 10, "fails"),
        ("above", [0, 15, 15], 10, "fails"),
        ("above", [0, 11, 11], [0, 10, 10], "holds"),
        ("above", [10, 10, 10], [0, 10, 10], "undecided"),
        ("above", [[0, 0] + [11] * 8], 10, "undecided"),
        ("above", np.full((3, 2, 10), 10.1), 10, "holds"),
        ("above", np.full((3, 2, 10), 10.1) + np.reshape([-0.3, 0, 0.3], (3, 1, 1)), [10, 10], "undecided"),
        ("gain_rises", [11, 11, 11], [10, 9, 8], "holds"),
        ("gain_rises", [11, 12, 13], [8, 10, 12], "fails"),
        ("gain_rises", [11, 11, 11], [10, 10, 0], "undecided"),
    ],
)
def test_verdict_rules(kind, curve, other, verdict, synthetic):
    shape = np.shape(curve)
    other = np.broadcast_to(other, shape[max(len(shape) - 2, 0)])
    results = StudyResults(*synthetic({"a": curve, "b": other}))
    judged = judge(results, {"kind": kind, "method": "a", "other": "b", "field": "f"})
    assert judged.verdict == verdict
    assert bool(judged.reason) == (verdict != "holds")


def test_a_claim_that_fails_despite_a_positive_mean_says_why(synthetic):
    results = StudyResults(*synthetic({"a": [15, 15, 9], "b": [10, 10, 10]}))
    judged = judge(results, {"kind": "above", "method": "a", "other": "b"})
    assert judged.effect.low > 0
    assert judged.reason == "the opposite is true at 1 of 3 points"


def test_an_effect_leaves_out_zeros(synthetic):
    results = StudyResults(*synthetic({"a": [0, 10, 11, 12]}))
    assert judge(results, {"kind": "rises", "method": "a", "field": "f"}).effect.mean == pytest.approx(2)


@pytest.mark.parametrize(
    ("history", "verdict"),
    [
        (12 - 4 * 0.5 ** np.arange(30), "holds"),
        (np.linspace(12, 12.1, 30), "fails"),  # the late gain is under 1% of the rate, but most of the gain
        ([1, *np.linspace(12, 12.1, 30)], "fails"),  # the leap from an infeasible start is no gain
        ([1] * 15 + [12], "fails"),
        ([12, 12], "holds"),
    ],
)
def test_convergence_is_judged_against_the_gain(history, verdict, synthetic):
    results = StudyResults(*synthetic({"a": [12]}, history=history))
    assert judge(results, {"kind": "converges", "method": "a"}).verdict == verdict


def test_a_repeated_claim_counts_once_and_zeros_are_not_drawn(monkeypatch, synthetic):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    claims = [{"kind": "rises", "method": "a", "field": "f"}]
    some = [[0] * 10, [0] * 5 + [11] * 5, [12] * 10]
    text, summary = report_of(
        synthetic({"a": some, "stay": [0, 10, 10]}, name="one", claims=claims),
        synthetic({"a": [12, 11, 10]}, name="two", claims=claims),
    )
    assert [one["verdict"] for one in summary["verdicts"]] == ["holds", "fails"]
    assert [one["verdict"] for one in summary["claims"]] == ["fails"]
    assert "Distinct claims: 1." in text[:40]
    assert "In 25 the only cause is min_rate" in text

    rate, gain, feasible = (axes.lines[0].get_ydata() for axes in (*figures[0].axes, *figures[2].axes))
    np.testing.assert_allclose([rate, gain, feasible], [[np.nan, 11, 12], [np.nan, 1, 2], [0, 50, 100]], atol=0.02)
    assert len(figures[-1].axes) == 1
    none, half = list(csv.DictReader(Path("figures/one.csv").read_text().splitlines()))[:2]
    assert none["rate_when_feasible"] == none["gain_over_fixed"] == ""
    columns = ("sum_rate", "feasible_share", "rate_when_feasible", "gain_over_fixed", "gain_channels")
    assert [float(half[name]) for name in columns] == pytest.approx([5.5, 0.5, 11, 1, 5], abs=0.02)


@pytest.mark.parametrize("field", ["move_cost", "user_speed_mps"])
def test_the_report_says_where_moving_stops_paying(field, synthetic):
    curves = {"stay": [5, 5, 5], "joint-fixed": [10, 10, 10], "a": [11, 10, 11], "b": [12, 12, 11], "c": [11, 11, 0]}
    text, _ = report_of(synthetic(curves, field))
    assert f"For a against joint-fixed, moving stops paying at {field} = 1," in text
    assert f"For b against joint-fixed, moving pays throughout, up to {field} = 2." in text
    assert f"For c against joint-fixed, moving cannot be judged at {field} = 2," in text
    assert "For stay" not in text


def test_a_released_study_keeps_its_numbers(mestars, data):
    shutil.copytree(data / "format-1" / "study", "old")
    # Its only step starts from an infeasible point, so it shows no trend.
    assert json.loads(mestars("report old --json").out)["verdicts"][0]["verdict"] == "undecided"
    points = csv.DictReader(Path("old/figures/study.csv").read_text().splitlines())
    released = [[0.0, 0.0, 0.0], [6.5851, 4.679743, 8.490456]]
    now = [[float(point[name]) for name in ("sum_rate", "low", "high")] for point in points]
    np.testing.assert_allclose(now, released, atol=1e-6)


@pytest.mark.renders
def test_own_studies_share_solves_and_yield_figures_data_and_verdicts(mestars, results):
    common = 'series = { field = "csi_error", values = [0.0, 0.1] }\nmethods = ["AO=ao-fast/max_rounds=2"]\n'
    Path("rounds.toml").write_text(common + 'claims = [{ kind = "converges", method = "AO" }]')
    Path("sweep.toml").write_text(
        common + 'title = "<i>$\\\\x$</i>"\nx = { field = "max_power_dbm", values = [35, 0] }\nagents = ["default"]\n'
        'claims = [{ kind = "rises", method = "default", field = "max_power_dbm" }]'
    )
    summary = json.loads(mestars("reproduce rounds.toml sweep.toml --scenario small --channels 3 --out run --json").out)
    assert [verdict["verdict"] for verdict in summary["verdicts"]] == ["holds", "undecided"]  # 0 dBm is infeasible
    assert "the only cause is min_rate" in Path("run/report.md").read_text("utf-8")
    assert len(results("run")) == 30
    assert len(list(Path("run/solves").iterdir())) == 24
    assert all(
        Path("run/figures", f"{name}.{kind}").stat().st_size > 100
        for name in ("rounds", "sweep")
        for kind in ("png", "pdf", "csv")
    )
    assert "<i>" not in Path("run/report.html").read_text("utf-8")

    point = list(csv.DictReader(Path("run/figures/sweep.csv").read_text().splitlines()))[1]
    own = [row for row in results("run") if (row["method"], row["point"]) == ("AO", "csi_error=0 max_power_dbm=35")]
    assert float(point["sum_rate"]) == pytest.approx(np.mean([float(row["score"]) for row in own]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('x = { field = "n_elemnts", values = [1] }', "Did you mean 'n_elements'"),
        ('x = { field = "csi_error", values = [0.5, 2] }', "csi_error must be in"),
        ("x = [1, 2]", "x must be a table"),
        ('method = ["joint"]', "Did you mean 'methods'"),
        ('claims = [{ kind = "above", method = "ao-fast", other = "oma" }]', "'oma'"),
        (
            'claims = [{ kind = "gain_rises", method = "ao-fast", other = "ao-fast-fixed" }]',
            "needs method, other, field",
        ),
        ("format_version = 3", "newer than this release"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(mestars, text, cause):
    Path("study.toml").write_text(text)
    assert cause in mestars("reproduce study.toml --out run", code=2).err
    assert not Path("run").exists()


def test_a_study_varies_rules_and_the_user_count_in_its_own_environment(mestars, results):
    Path("study.toml").write_text(
        'env = "MEStarsMobile-v0"\nx = { field = "move_cost", values = [0, 4] }\n'
        'series = { field = "n_users", values = [1, 3] }\nmethods = ["stay", "random"]\n'
        "scenario = { episode_steps = 3 }"
    )
    mestars("reproduce study.toml --scenario small --channels 1 --jobs 1 --out run")
    rows = {row["point"]: row for row in results("run") if row["method"] == "random"}
    free, dear = rows["n_users=3 move_cost=0"], rows["n_users=3 move_cost=4"]
    assert float(free["score"]) - float(dear["score"]) == pytest.approx(4 * float(dear["distance_travelled"]) / 3)
    assert rows["n_users=1 move_cost=0"]["instance_digest"] != free["instance_digest"]


def test_a_study_runs_on_a_channel_file_unless_it_varies_what_the_file_fixes(mestars, results):
    mestars("channels export --scenario small --seed 7 --channels 2 --out set.npz")
    Path("study.toml").write_text('x = { field = "csi_error", values = [0.05, 0.1] }\nmethods = ["stay"]')
    mestars("reproduce study.toml --channel-file set.npz --jobs 1 --out run")
    assert [row["instance_digest"] for row in results("run")[::2]] == list(np.load("set.npz")["instance_digest"])
    assert "n_elements" in mestars("reproduce elements-by-error --channel-file set.npz", code=2).err
