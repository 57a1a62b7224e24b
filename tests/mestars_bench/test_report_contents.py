"""What a reader of a report would otherwise get wrong."""

import dataclasses
import json
from pathlib import Path

import pytest
from matplotlib.text import Text

import baselines
from mestars_bench import compare, sweep
from mestars_env import MOBILE_ID

TINY = {"n_elements": 3, "n_antennas": 2, "min_rate": 0.2, "jobs": 1}
SETS = "--set n_elements=3 --set n_antennas=2 --set min_rate=0.2 --jobs 1"


def words(found):
    return " ".join(str(found).split())


def verdicts(mestars, field, values, kind):
    claim = f'{{ kind = "{kind}", method = "stay", field = "{field}" }}'
    Path("s.toml").write_text(f'x = {{ field = "{field}", values = {values} }}\nmethods = ["stay"]\nclaims = [{claim}]')
    return json.loads(mestars(f"reproduce s.toml {SETS} --channels 4 --json").out)["verdicts"]


@pytest.mark.parametrize(
    ("field", "values", "kind"),
    [
        ("phase_bits", '[1, 2, "none"]', "rises"),
        ("direct_gain_db", '["none", -100, -90]', "rises"),
        ("surface", '["two-halves", "energy-splitting", "mode-switching"]', "flat"),
    ],
)
def test_a_verdict_does_not_depend_on_the_order_of_the_values(mestars, field, values, kind):
    first, second, third = json.loads(values)
    assert verdicts(mestars, field, values, kind) == verdicts(mestars, field, json.dumps([third, first, second]), kind)


def test_a_trend_in_words_names_its_order(mestars):
    (verdict,) = verdicts(mestars, "surface", '["two-halves", "energy-splitting"]', "rises")
    assert verdict["claim"] == "stay rises with surface, in the order two-halves, energy-splitting"


@pytest.mark.parametrize("claims", [lambda score: [score + 3] * 3, lambda score: [score + 3, score + 1, score]])
def test_a_users_history_is_never_drawn_above_its_checked_design(mestars, claims):
    def boastful(instance):
        found = baselines.solve(instance, "stay")
        return dataclasses.replace(found, history=claims(found.evaluation.objective))

    found = compare({"mine": boastful}, channels=1, **TINY)
    (row,) = found.report.solves
    assert max(row.history, default=0) <= row.score
    assert "mine reports its own history" in words(found)


@pytest.mark.renders
def test_a_figure_embeds_no_type_3_fonts():
    figure = sweep({"tracker_restarts": [False, True]}, ["stay"], channels=1, **TINY).figure()
    assert {"false", "true"} < {text.get_text() for text in figure.findobj(Text)}
    for name, true_type in (("mine.pdf", b"/FontFile2"), ("mine.eps", b"/FontType 42")):
        figure.savefig(name)
        content = Path(name).read_bytes()
        assert true_type in content
        assert b"/Type3" not in content
        assert b"/FontType 3 " not in content


def test_a_sweep_prints_each_point_and_keys_only_what_it_draws():
    found = sweep({"max_power_dbm": [-20, 35]}, ["stay"], channels=1, **TINY)
    assert f"-20 0.000 (0/1 feasible) 35 {found.rows[1]['score']:.3f}" in words(found)
    assert "feasible channels only" not in [text.get_text() for text in found.figure().findobj(Text)]


@pytest.mark.parametrize("values", [{"objective": ["sum-rate", "max-min"]}, {"weights": [[1, 1, 1, 0.5], [0.5] * 4]}])
def test_different_objectives_are_not_averaged(values):
    printed = words(sweep(values, ["stay"], channels=1, **TINY))
    assert "scored by" in printed
    assert "method mean" not in printed


def test_a_run_records_its_seed_and_split_and_prints_tiny_rates():
    found = compare(["stay"], channels=1, seed=7, split="validation", **TINY | {"min_rate": 0, "max_power_dbm": -30})
    settings = json.loads((found.folder / "run.json").read_text())["settings"]
    assert (settings["seed"], settings["split"]) == (7, "validation")
    assert "<td>split</td><td>validation</td>" in (found.folder / "report.html").read_text()
    printed = float(found.summary["answer"].split()[2])
    assert printed == pytest.approx(found.rows[0]["score"], rel=0.01)
    assert printed < 0.001


def test_tables_count_where_ao_stopped_at_its_cap():
    methods = {"hurried": "ao-fast/max_rounds=1", "stay": "stay"}
    found, swept = compare(methods, channels=2, **TINY), sweep({"csi_error": [0.05]}, methods, channels=2, **TINY)
    assert {one["method"]: one["capped"] for one in found.summary["methods"]} == {"hurried": 2, "stay": 0}
    assert "at cap" in words(found)
    assert all("hurried stopped at its cap on rounds in 2 of 2 solves" in words(one) for one in (found, swept))


def test_where_users_move_the_summarys_sum_rate_is_gross_for_any_weights():
    for weight in (1, 0.5):
        found = compare(["random"], channels=1, env=MOBILE_ID, episode_steps=2, weights=[weight] * 4, **TINY)
        (one,) = found.summary["methods"]
        assert one["sum_rate"]["mean"] == pytest.approx(one["gross_sum_rate"]) != one["score"]["mean"]


def test_an_agent_that_trained_for_another_objective_is_marked():
    found = compare([], ["default"], 1, objective="max-min", jobs=1)
    assert "default was trained on another scenario, with objective=sum-rate." in words(found)
