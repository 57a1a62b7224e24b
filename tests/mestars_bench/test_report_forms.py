"""Every form of a report holds the same measures and cautions, and none depends on the objective's unit."""

import csv
import dataclasses
import html
import re

import numpy as np
import pytest
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import baselines
from mestars_bench import compare, sweep
from mestars_bench.report.document import Table
from mestars_env import Problem

SMALL = {"n_elements": 4, "n_antennas": 2, "n_users": 2, "min_rate": 0.5, "jobs": 1}
METHODS = {
    "capped": "ao-fast/max_rounds=1/tolerance=1e-12",
    "floorless": "joint-fixed/budget=0.01/min_rate=0",
    "loud": "joint-fixed/budget=0.01/max_power_dbm=40",
}
MEASURES = ("delivered", "goodput", "outage", "ergodic", "floor outage", "promised")
CAUTIONS = (
    "capped stopped at its cap on rounds",
    "floorless was told min_rate=0",
    "floorless misses the rate floors in 100% of the draws",
    "worst violation is power: 10 W exceeds",
    "40 draws of gaussian CSI errors of -30 dB",
    "With fewer than 20 channels",
)


def forms_of(found):
    """Each as plain words."""
    events = EventAccumulator(str(found.folder / "tensorboard" / "report")).Reload()
    forms = {
        "text": str(found),
        "markdown": (found.folder / "report.md").read_text("utf-8"),
        "html": (found.folder / "report.html").read_text("utf-8"),
        "latex": found.latex(),
        "tensorboard": events.Tensors("report/text_summary")[0].tensor_proto.string_val[0].decode(),
    }
    return {name: " ".join(html.unescape(form).replace("\\_", "_").split()) for name, form in forms.items()}


@pytest.mark.parametrize("is_sweep", [False, True])
def test_every_form_has_the_same_measures_and_cautions(is_sweep):
    settings = {"channels": 2, "drawn_nmse_db": -30, "draws": 40, **SMALL}
    found = sweep({"noise_dbm": [-80]}, METHODS, **settings) if is_sweep else compare(METHODS, **settings)
    tables = [block for block in found.report.blocks if isinstance(block, Table)]
    (measures,) = [table for table in tables if tuple(table.header[-6:]) == MEASURES]
    means = [cell.split()[0] for line in measures.rows for cell in line[-6:]]
    for name, form in forms_of(found).items():
        assert [part for part in (*means, *CAUTIONS) if part not in form] == [], name
        assert all(measure in form.lower() for measure in MEASURES), name
        assert not re.search(r"-0\.0+\b(?!\d)", form), name
    printed = " ".join(line for line in found.latex().splitlines() if not line.startswith("%")).replace("\\", "")
    assert all(caution in printed for caution in CAUTIONS[1:5])


class Scaled(Problem):
    def __init__(self, factor):
        self.factor = factor

    def objective(self, x):
        return self.factor * x.user_rates.sum(-1) / (x.power + 1)


def scaled_to(share):
    def method(instance):
        design = baselines.solve(instance, "joint-fixed", budget=0.01).design
        return dataclasses.replace(design, precoders=share**0.5 * design.precoders, common_shares=None)

    return method


def significant_digits(text):
    return [number.replace(".", "").lstrip("0") for number in re.findall(r"\d+\.\d+", text)]


def test_the_unit_of_an_objective_changes_no_verdict_no_count_of_wins_and_no_digit():
    methods = {"half": scaled_to(0.5), "nearly": scaled_to(0.501), "full": scaled_to(1), "loud": scaled_to(2)}
    found = []
    for factor in (1, 1e-9, 1e9):
        one = compare(methods, channels=3, problem=Scaled(factor), reference="full", **SMALL | {"min_rate": 0})
        table = next(block for block in one.report.blocks if isinstance(block, Table))
        latex = [line.split("&")[:3] for line in one.latex().splitlines() if line.startswith(tuple(methods))]
        found.append({
            "verdict": re.sub(r"[-+]?\d[\d.]*(e-?\d+)?", "", one.summary["answer"].partition("; it takes")[0]),
            "wins": [versus["win_rate"] for method in one.summary["methods"] for versus in method["versus"]],
            "text": significant_digits(str([line[1:4] + line[-2:-1] for line in table.rows])),
            "latex": significant_digits(str(latex)),
        })  # fmt: skip
    assert found[0] == found[1] == found[2]
    assert found[0]["verdict"].startswith("half leads")
    assert found[0]["wins"] == [1, 1, 0]
    assert len(found[0]["text"][0]) == 5


def test_a_leader_that_is_tiny_beside_the_others_keeps_its_digits():
    class LeastPower(Problem):
        def objective(self, x):
            return -x.power

    methods = {"least": scaled_to(1e-5), "full": scaled_to(1)}
    found = compare(methods, channels=1, problem=LeastPower(), **SMALL | {"min_rate": 0})
    assert "-3.1623e-5" in found.summary["answer"]
    assert r"least & $-3.1623\times 10^{-5}$" in found.latex()


def test_an_outage_that_was_never_seen_has_clopper_and_pearsons_interval():
    settings = {"channels": 3, "drawn_nmse_db": -60, "draws": 100, "measure": "outage", **SMALL}
    high = stats.binomtest(0, 300).proportion_ci().high
    (method,) = compare(["stay"], **settings).summary["methods"]
    assert method["score"] == method["outage"] == {"mean": 0, "low": 0, "high": pytest.approx(high)}
    swept = sweep({"max_power_dbm": [35]}, ["stay"], **settings)
    with (swept.folder / "figures" / "sweep.csv").open() as file:
        assert float(next(csv.DictReader(file))["high"]) == pytest.approx(high)
    assert f"0.0000^{{+{high:.4f}}}" in swept.latex()


@pytest.mark.parametrize("min_rate", [0, 0.5])
def test_a_design_with_no_power_does_not_lead_by_outage(min_rate):
    methods = {"silent": scaled_to(0), "usual": scaled_to(1)}
    found = compare(methods, channels=2, drawn_nmse_db=-15, measure="outage", **SMALL | {"min_rate": min_rate})
    usual, silent = found.summary["methods"]
    assert (silent["method"], silent["score"]["mean"]) == ("silent", 1)
    assert 0 < usual["score"]["mean"] < 1


def test_under_drawn_errors_an_objective_that_ignores_the_rates_keeps_its_floors():
    class LeastPower(Problem):
        def objective(self, x):
            return -x.power

    methods = ["stay", "stay/min_rate=0", "stay/noise_dbm=-130"]
    found = compare(methods, channels=1, problem=LeastPower(), drawn_nmse_db=-20, draws=5, episode_steps=1, **SMALL)
    assert [row["feasible"] for row in found.rows] == [True, False, False]


def test_an_infeasible_design_shows_its_objective_and_its_worst_violation():
    found = compare({"quiet": "joint-fixed/budget=0.01/max_power_dbm=-10"}, channels=2, **SMALL)
    (method,) = found.summary["methods"]
    violations = [one for row in found.rows for one in row["violations"].split("; ")]
    assert method["objective_when_infeasible"] == np.mean([row["sum_rate"] for row in found.rows])
    assert method["worst_violation"] == min(violations, key=lambda one: float(one.split()[4]))
    table = next(block for block in found.report.blocks if isinstance(block, Table))
    assert method["worst_violation"] in table.rows[0]


def test_only_elements_that_have_moved_have_position_errors():
    found = compare(
        ["joint-fixed/budget=0.01", "joint/budget=0.01"], channels=1, drawn_position_error_wavelengths=0.1, **SMALL
    )
    fixed, moving = found.rows
    assert (fixed["outage"], fixed["delivered"]) == (0, pytest.approx(fixed["promised"]))
    assert moving["outage"] > 0.3


@pytest.mark.parametrize(("name", "heading"), [("=1+1", "'=1+1"), ("min rate", "score")])
def test_a_problems_name_is_no_formula_and_replaces_no_column(name, heading):
    problem = Scaled(1)
    problem.name = name
    found = sweep({"min_rate": [0.1]}, ["joint-fixed/budget=0.01"], None, 1, problem=problem, n_elements=4, jobs=1)
    with (found.folder / "figures" / "sweep.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["min_rate"], float(row[heading])) == ("0.1", found.rows[0]["score"])


def smoothed(values):
    """The last point as TensorBoard shows it by default."""
    return np.average(values, weights=0.6 ** np.arange(len(values))[::-1])


def scalars(found, run, part):
    events = EventAccumulator(str(found.folder / "tensorboard" / run)).Reload()
    (tag,) = [tag for tag in events.Tags()["scalars"] if part in tag]
    return np.array([(one.step, one.value) for one in events.Scalars(tag)]).T


def test_tensorboards_curves_end_at_their_values_under_its_default_smoothing():
    found = compare({"joint": "joint/budget=0.05"}, channels=1, **SMALL)
    for part in ("by_round", "convergence"):
        assert smoothed(scalars(found, "joint", part)[1]) == pytest.approx(found.rows[0]["score"], abs=2e-3)
    found = compare(["stay"], channels=3, drawn_nmse_db=-40, draws=10, **SMALL)
    steps, shares = scalars(found, "stay", "cdf_of_delivered")
    rates = np.sort([1000 * row["score"] for row in found.rows])
    assert np.interp([*rates - 2, *rates + 2], steps, shares) == pytest.approx(np.array([0, 1, 2, 1, 2, 3]) / 3)
    assert smoothed(shares) > 0.99


def test_latex_tables_are_split_and_wrapped_to_fit_a_page():
    labels = {f"{'a very long name ' * 9}{number}": "stay" for number in range(5)}
    found = sweep({"max_power_dbm": list(range(30, 42))}, labels, channels=1, episode_steps=1, **SMALL)
    tables = found.latex().split(r"\begin{table*}")[1:]
    assert len(tables) > 1
    assert sum(table.count(r"\raggedright a very long name") for table in tables) == 60
    assert all("Transmit" in table for table in tables)
