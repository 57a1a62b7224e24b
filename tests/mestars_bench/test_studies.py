import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from mestars_bench.studies.reproduce import on_clarabel
from mestars_bench.studies.study import load_study, paper_studies
from mestars_bench.studies.verdicts import judge
from mestars_env import Scenario

NOISE = np.random.default_rng(0).normal(0, 0.01, (1, 3, 10))


def test_the_nine_studies_cover_the_stated_ranges():
    studies = [load_study(name) for name in paper_studies()]
    scenarios = [scenario for study in studies for _, _, scenario in study.points(Scenario())]
    ranges = {
        "n_elements": (8, 32),
        "n_antennas": (4, 16),
        "csi_error": (0, 0.2),
        "max_power_dbm": (20, 40),
        "region_wavelengths": (3, 7),
    }
    assert len(studies) == 9 and all(study.claims for study in studies)
    for name, ends in ranges.items():
        values = [getattr(scenario, name) for scenario in scenarios]
        assert (min(values), max(values)) == ends
    assert on_clarabel(studies[-1]).methods == ["ao", "ao-fixed", "oma"]


@pytest.mark.parametrize(
    ("kind", "curve", "verdict"),
    [
        ("rises", [10, 11, 12], "holds"),
        ("rises", [10, 13, 12], "fails"),
        ("rises", [10, 10, 10], "undecided"),
        ("falls", [12, 11, 10], "holds"),
        ("falls", [10, 11, 12], "fails"),
        ("flat", [10, 10, 10], "holds"),
        ("flat", [10, 10, 11], "fails"),
        ("flat", [10, 10, 10.1], "undecided"),
        ("above", [11, 11, 11], "holds"),
        ("above", [15, 15, 9], "fails"),
    ],
)
def test_verdict_rules(kind, curve, verdict):
    tables = {
        "a": np.array(curve)[None, :, None] + NOISE - NOISE.mean(axis=2, keepdims=True),
        "b": np.full((1, 3, 10), 10.0),
    }
    results = SimpleNamespace(table=tables.get, study=SimpleNamespace(x={"field": "f"}))
    assert judge(results, {"kind": kind, "method": "a", "other": "b", "field": "f"}).verdict == verdict


def test_own_studies_share_solves_and_yield_figures_data_and_verdicts(mestars, results):
    common = 'series = { field = "csi_error", values = [0.0, 0.1] }\nmethods = ["AO=ao-fast/max_rounds=2"]\n'
    Path("rounds.toml").write_text(common + 'claims = [{ kind = "converges", method = "AO" }]')
    Path("sweep.toml").write_text(
        common + 'title = "<i>$\\\\x$</i>"\nx = { field = "max_power_dbm", values = [35, 0] }\nagents = ["default"]\n'
        'claims = [{ kind = "rises", method = "default", field = "max_power_dbm" }]'
    )
    summary = json.loads(mestars("reproduce rounds.toml sweep.toml --scenario small --channels 3 --out run --json").out)
    assert [verdict["verdict"] for verdict in summary["verdicts"]] == ["holds", "holds"]
    assert len(results("run")) == 30 and len(list(Path("run/solves").iterdir())) == 24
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
        ("format_version = 3", "newer than this release"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(mestars, text, cause):
    Path("study.toml").write_text(text)
    assert cause in mestars("reproduce study.toml --out run", code=2).err and not Path("run").exists()
