"""Goodput: the rates are chosen for a target outage, for every kind of design and objective."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from scipy.stats import ncx2

import baselines
from mestars_env import InputError, Instance, Problem, Scenario, evaluate, simulate

SMALL = Scenario(n_elements=6, n_antennas=4, min_rate=0.2).replace(n_users=3)
DESIGNS = {
    "paper": ("joint-fixed", {}, {}),
    "naive": ("joint-fixed", {}, {"csi_error": 0}),
    "bounded": ("joint-fixed", {}, {"csi_model": "bounded", "csi_nmse_db": -18}),
    "weighted": ("joint-fixed", {}, {"weights": [1, 0.3, 0.1], "min_rate": 0}),
    "max-min": ("joint-fixed", {}, {"objective": "max-min", "csi_model": "bounded", "csi_nmse_db": -20}),
    "sdma": ("joint-fixed", {}, {"access": "sdma", "csi_error": 0.001}),
    "noma": ("joint-fixed", {"access": "noma"}, {"csi_model": "bounded", "csi_nmse_db": -20}),
    "time division": ("oma-fixed", {}, {"csi_model": "bounded", "csi_nmse_db": -20}),
}


@functools.cache
def solved(name):
    method, options, fields = DESIGNS[name]
    instance = Instance.draw(SMALL.replace(**fields))
    return instance, baselines.solve(instance, method, budget=0.01, **options).design


@pytest.mark.parametrize("target", [0.01, 0.2])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_outage_meets_its_target_and_goodput_is_no_less_than_the_own_rates_deliver(name, target):
    draws = 4000
    found = simulate(*solved(name), nmse_db=-20, draws=draws, target_outage=target)
    assert found.goodput_outage <= target + 3 * (2 * target / draws) ** 0.5  # both sets of draws vary
    assert 0 < found.goodput <= found.ergodic
    if found.outage <= target:
        assert found.goodput >= 0.99 * found.delivered


def test_one_user_is_sent_the_quantile_of_its_rate():
    """Its signal's amplitude is Rician."""
    instance = Instance.draw(SMALL.replace(n_users=1, csi_error=0, access="sdma"))
    design = baselines.solve(instance, "joint-fixed", budget=0.01).design
    snr, error_variance = 2 ** evaluate(instance, design).sum_rate - 1, 0.1 / 4
    quantile = snr * error_variance / 2 * ncx2.ppf(0.01, 2, 2 / error_variance)
    found = simulate(instance, design, nmse_db=-10, draws=20_000, target_outage=0.01)
    assert found.goodput == pytest.approx(0.99 * np.log2(1 + quantile), rel=0.005)


def test_a_naive_design_loses_its_promise_but_not_its_goodput():
    found = simulate(*solved("naive"), nmse_db=-30)
    assert found.delivered < 0.5 * found.promised
    assert 0.7 * found.promised < found.goodput < found.promised


def test_the_rates_are_chosen_on_other_draws_than_those_that_score_them():
    outages = [simulate(*solved("naive"), nmse_db=-25, draws=200, seed=seed).goodput_outage for seed in range(30)]
    assert max(outages) > 0.05
    assert np.mean(outages) < 0.06


def test_without_errors_goodput_is_the_exact_rate():
    instance, design = solved("paper")
    exact = dataclasses.replace(instance, scenario=SMALL.replace(csi_error=0))
    found = simulate(instance, design, draws=1)
    assert found.goodput == pytest.approx(evaluate(exact, dataclasses.replace(design, common_shares=None)).sum_rate)
    assert found.goodput_outage == 0


class Backhaul(Problem):
    def __init__(self, capacity):
        self.capacity = capacity

    def constraints(self, x):
        return {"backhaul": self.capacity - x.user_rates.sum(-1)}


class Fairness(Problem):
    def objective(self, x):
        return torch.log(x.user_rates + 0.1).sum(-1)


def test_goodput_keeps_a_problems_limit_on_the_rates():
    instance, design = solved("paper")
    promised = evaluate(instance, design).sum_rate
    assert simulate(instance, design, nmse_db=-40).goodput > promised + 0.05
    assert simulate(instance, design, nmse_db=-40, problem=Backhaul(promised + 0.01)).goodput == pytest.approx(promised)


def test_goodput_is_of_a_problems_objective():
    instance, design = solved("bounded")
    found = simulate(instance, design, nmse_db=-25, problem=Fairness())
    assert found.outage == 0
    assert found.delivered < found.goodput < found.ergodic


@pytest.mark.parametrize("target", [0, 1, "low"])
def test_a_target_that_is_no_share_is_refused(target):
    with pytest.raises(InputError, match="target_outage must be"):
        simulate(*solved("paper"), nmse_db=-20, target_outage=target)
