import cvxpy
import numpy as np
import pytest

import baselines
from baselines.ao.active import active_matrices, recover_precoders
from baselines.ao.options import AOOptions
from baselines.ao.passive import passive_matrices, recover_surface
from baselines.ao.position import ElementModel, position_program, update_positions
from baselines.ao.relaxation import linearised, rank_one_candidates, weighting_matrices
from baselines.ao.start import starting_points
from baselines.convex import fast
from baselines.convex.programs import term_rates, traces
from baselines.convex.reference import ReferenceSolver
from baselines.outcome import with_best_shares
from mestars_env import InputError, Instance, Scenario, evaluate
from mestars_env.tracker.link import channels_at, link_of

TINY = Instance.draw(Scenario(n_elements=4, n_antennas=2, min_rate=0.3))


def started(seed=0, start=0, **fields):
    instance = Instance.draw(Scenario(**fields), seed, split="validation")
    link = link_of(instance)
    return instance, link, starting_points(link, instance.start_positions.copy(), True)[start]


def lifted(vectors):
    return vectors[:, :, None] * vectors[:, None].conj()


def element_model(link, point, element, carry_phases=False):
    weights = weighting_matrices(point.precoders, link.service.csi_error)
    return ElementModel(link, point, element, channels_at(link, point), weights, carry_phases)


@pytest.mark.parametrize("csi_error", [0.0, 0.01, 0.05])
def test_every_blocks_power_terms_give_the_evaluated_rates(reference_cases, csi_error):
    instance = reference_cases[csi_error][0][0]
    link = link_of(instance)
    for point in starting_points(link, instance.start_positions.copy(), True):
        score = evaluate(instance, with_best_shares(instance, link, point))
        for terms in (
            traces(active_matrices(channels_at(link, point), csi_error, True), lifted(point.precoders)) + 1,
            traces(passive_matrices(link, point), lifted(point.surface)) + 1,
            element_model(link, point, 3).terms(np.zeros(2)),
        ):
            np.testing.assert_allclose(term_rates(terms), [*score.common_rates, *score.private_rates], atol=1e-8)


@pytest.mark.parametrize("carry_phases", [False, True])
def test_position_derivatives_match_finite_differences_of_the_full_channel(carry_phases):
    _, link, point = started(start=-1, csi_error=0.01)
    model, weights = element_model(link, point, 2, carry_phases), weighting_matrices(point.precoders, 0.01)

    def terms(step):
        positions, surface = point.positions.copy(), point.surface.copy()
        positions[2] += step
        surface[:, 2] *= np.exp(1j * model.carry @ step)
        channels = np.tile(channels_at(link, point._replace(positions=positions, surface=surface)), (4, 1))
        return np.einsum("ia,iab,ib->i", channels, weights, channels.conj()).real + 1

    _, gradients, hessians = model.derivatives()
    steps = 1e-4 * np.eye(2)
    for a, first in enumerate(steps):
        np.testing.assert_allclose(gradients[:, a], (terms(first) - terms(-first)) / 2e-4, rtol=1e-4, atol=1e-4)
        for b, second in enumerate(steps):
            numeric = terms(first + second) - terms(first - second) - terms(second - first) + terms(-first - second)
            np.testing.assert_allclose(hessians[:, a, b], numeric / 4e-8, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("carry_phases", [False, True])
def test_the_position_block_gains_and_keeps_a_crowded_layout_legal(carry_phases):
    instance, link, point = started(region_wavelengths=2.2, min_rate=0.3)
    after = update_positions(link, point, fast.FastSolver(), AOOptions(carry_phases=carry_phases))
    old, new = (evaluate(instance, with_best_shares(instance, link, each)) for each in (point, after))
    assert old.feasible and new.feasible and new.sum_rate > old.sum_rate
    assert np.array_equal(after.surface, point.surface) != carry_phases


def test_recovery_randomises_only_above_rank_one():
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(2, 3, 2)).view(complex)[..., 0]
    (only,) = rank_one_candidates(lifted(vectors), 50, rng)
    np.testing.assert_allclose(lifted(only), lifted(vectors), atol=1e-12)
    assert len(list(rank_one_candidates(lifted(vectors) + np.eye(3), 50, rng))) == 51


def test_randomisation_beats_the_eigenvector_on_higher_rank_solutions():
    rng, (_, link, point) = np.random.default_rng(0), started(n_elements=6, min_rate=0)
    # Two orthogonal users: the eigenvector of a full-rank common covariance reaches only one of them.
    blocks = np.array([np.diag([0.51, 0.49]), np.zeros((2, 2)), np.zeros((2, 2))], complex)
    arguments = (blocks, 10 * np.eye(2, dtype=complex), 0.0, np.ones(2))
    precoders, merit = recover_precoders(*arguments, 100, rng)
    assert recover_precoders(*arguments, 0, rng)[1] < 0 < 5.5 < merit
    assert np.sum(np.abs(precoders) ** 2) == pytest.approx(1)

    blocks = np.array([np.diag(np.linspace(0.4, 0.5, 6))] * 2, complex)
    best, merit = recover_surface(blocks, link, point, 100, rng)
    assert merit > recover_surface(blocks, link, point, 0, rng)[1] + 1
    assert np.linalg.norm(best.surface, axis=0).max() <= 1 + 1e-12


@pytest.mark.parametrize("power", [10, 35, 45])
@pytest.mark.parametrize("csi_error", [0.0, 0.02, 0.2])
@pytest.mark.parametrize(("elements", "antennas"), [(3, 2), (9, 4)])
def test_fast_optima_match_clarabels(elements, antennas, csi_error, power):
    _, link, point = started(
        power, -1, n_elements=elements, n_antennas=antennas, csi_error=csi_error, max_power_dbm=power
    )
    active = active_matrices(channels_at(link, point), csi_error, True)
    offsets = point.positions[0] - point.positions[1:]
    tuned, reference = fast.FastSolver(), ReferenceSolver()
    for solve, program in (
        ("covariances", linearised(active, lifted(point.precoders), link.service.floors, np.zeros(antennas, np.int64))),
        (
            "covariances",
            linearised(passive_matrices(link, point), lifted(point.surface), link.service.floors, np.arange(elements)),
        ),
        ("displacement", position_program(link, point.positions[0], offsets, element_model(link, point, 0))[0]),
    ):
        ours, theirs = (program.value(getattr(solver, solve)(program)) for solver in (tuned, reference))
        assert ours == pytest.approx(theirs, abs=1e-4)
    assert tuned.counts["fallbacks"] == 0


def test_an_uncertified_answer_falls_back_to_clarabel_and_is_counted(monkeypatch):
    expected = baselines.solve(TINY, "ao-fixed", max_rounds=1)
    honest = fast.solve_covariances
    monkeypatch.setattr(fast, "solve_covariances", lambda *program: (0.9 * honest(*program)[0], honest(*program)[1]))
    result = baselines.solve(TINY, "ao-fast-fixed", max_rounds=1)
    assert result.diagnostics["fallbacks"] > 0.8 * result.diagnostics["solves"]
    assert result.evaluation.sum_rate == pytest.approx(expected.evaluation.sum_rate, abs=1e-3)


@pytest.mark.parametrize(("working_share", "reason"), [(0.4, "max_rounds"), (0.0, "solver_failure")])
def test_solver_failures_are_survived_and_counted(monkeypatch, working_share, reason):
    rng, solve = np.random.default_rng(0), cvxpy.Problem.solve

    def flaky(*args, **options):
        if rng.random() >= working_share:
            raise cvxpy.SolverError
        return solve(*args, **options)

    monkeypatch.setattr(cvxpy.Problem, "solve", flaky)
    result = baselines.solve(TINY, "ao", max_rounds=1)
    assert result.diagnostics["solver_failures"] > 0 and result.diagnostics["retries"] > 0
    assert result.stop_reason == reason and result.evaluation.feasible


def test_clarabel_and_the_fast_solvers_follow_one_path():
    slow, quick = (baselines.solve(TINY, method, max_rounds=2) for method in ("ao", "ao-fast"))
    np.testing.assert_allclose(slow.history, quick.history, atol=0.01)


def test_reference_rates_and_monotone_histories(reference_cases):
    means = {}
    for method in ("ao-fast-fixed", "ao-fast", "ao-fast-carry"):
        results = [baselines.solve(instance, method) for instance, _ in reference_cases[0.05]]
        for result in results:
            met = np.array(result.history)[np.array(result.diagnostics["shortfalls"]) == 0]
            assert result.evaluation.feasible and np.diff(met).min() >= 0 and met[-1] == result.evaluation.sum_rate
        means[method] = np.mean([result.evaluation.sum_rate for result in results])
    assert 12.35 <= means["ao-fast-fixed"] < means["ao-fast"] < means["ao-fast-carry"] and means["ao-fast"] >= 12.5


@pytest.mark.parametrize(
    ("angle", "rsma", "sdma", "capacity"),
    [(np.pi / 9, 11.6864, 9.8683, 12.5851), (4 * np.pi / 9, 15.2511, 15.2504, 15.2765)],
)
def test_precoders_reach_the_published_two_user_rates(angle, rsma, sdma, capacity):
    """The setting of Mao, Clerckx and Li (2018), as a public reproduction computes it."""
    channels = np.exp(1j * np.outer([0, angle], np.arange(4)))
    for access, rate in (("rsma", rsma), ("sdma", sdma)):
        result = baselines.optimize_precoders(channels, power=100.0, noise=1.0, access=access)
        assert rate - 0.005 <= result.sum_rate < capacity
        assert np.sum(np.abs(result.precoders) ** 2) <= 100 + 1e-9
    assert not result.precoders[0].any()


def test_a_size_that_clarabel_cannot_hold_is_refused():
    with pytest.raises(InputError, match="ao-fast"):
        baselines.solve(Instance.draw(Scenario(n_elements=400, region_wavelengths=30)), "ao")
