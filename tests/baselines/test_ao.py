import itertools
from types import SimpleNamespace

import cvxpy
import numpy as np
import pytest

import baselines
from baselines.ao.active import recover_precoders, update_precoders
from baselines.ao.element import ALL_ORDERS, ElementModel, add_element, power_terms, set_phase_slopes
from baselines.ao.options import AOOptions
from baselines.ao.passive import passive_terms, recover_surface
from baselines.ao.position import fill_program, new_sweep, update_positions
from baselines.ao.relaxation import linearised, rank_one_candidates
from baselines.ao.start import starting_points, tracker_design
from baselines.ao.terms import active_matrices, weighting_matrices
from baselines.convex import fast
from baselines.convex.conic import ConicForm
from baselines.convex.programs import term_rates, traces
from baselines.convex.reference import ReferenceSolver, _CovarianceProblem, _PositionProblem
from baselines.solution import with_best_shares
from mestars_env import InputError, Instance, Scenario, evaluate
from mestars_env.tracker.link import channels_at, link_of, objective_of

TINY = Instance.draw(Scenario(n_elements=4, n_antennas=2, min_rate=0.3))
MODELS = ["paper", "multipath"]


def small(model, index=0, **fields):
    scenario = Scenario.from_file(model).replace(n_antennas=4, n_elements=8, region_wavelengths=4.0, **fields)
    return Instance.draw(scenario, index=index, split="validation")


def started(seed=0, start=0, model="paper", **fields):
    instance = Instance.draw(Scenario.from_file(model).replace(**fields), seed, split="validation")
    link = link_of(instance)
    return instance, link, starting_points(link, instance.start_positions.copy())[start]


def two_users(floor):
    return link_of(Instance.draw(Scenario(csi_error=0, min_rate=floor).replace(n_users=2))).rate_parameters


def lifted(vectors):
    return vectors[:, :, None] * vectors[:, None].conj()


def lifted_element(link, point, element, carry_phases=False):
    model = ElementModel.of(link, point, carry_phases)
    if carry_phases:
        set_phase_slopes(model, element)
    add_element(model, element, -1.0)
    return model


def programs(link, point):
    """One subproblem of each block, with the solver's method for it."""
    rate_parameters, (elements, antennas) = link.rate_parameters, link.waves.bound.shape
    for matrices, vectors, groups in (
        (
            active_matrices(rate_parameters, channels_at(link, point), point.precoders, True),
            point.precoders,
            np.zeros(antennas, np.int64),
        ),
        (passive_terms(link, point)[0], point.surface, np.arange(elements)),
    ):
        terms = traces(matrices, lifted(vectors)) + 1
        yield "covariances", linearised(matrices, np.ones(len(matrices)), terms, objective_of(rate_parameters), groups)
    sweep = new_sweep(link, point, False)
    fill_program(sweep, 0)
    yield "displacement", sweep.program


@pytest.mark.parametrize("csi_error", [0.0, 0.01, 0.05])
def test_every_blocks_power_terms_give_the_evaluated_rates(reference_cases, csi_error):
    instance = reference_cases[csi_error][0][0]
    link = link_of(instance)
    for point in starting_points(link, instance.start_positions.copy()):
        score = evaluate(instance, with_best_shares(instance, link, point))
        for terms in (
            traces(
                active_matrices(link.rate_parameters, channels_at(link, point), point.precoders, True),
                lifted(point.precoders),
            )
            + 1,
            traces(passive_terms(link, point)[0], lifted(point.surface)) + 1,
            power_terms(lifted_element(link, point, 3), 3, 0.0, 0.0, 1)[0],
        ):
            np.testing.assert_allclose(term_rates(terms), [*score.common_rates, *score.private_rates], atol=1e-8)


@pytest.mark.parametrize("channel_model", MODELS)
@pytest.mark.parametrize("carry_phases", [False, True])
def test_position_derivatives_match_finite_differences_of_the_full_channel(carry_phases, channel_model):
    _, link, point = started(start=-1, model=channel_model, csi_error=0.01)
    model = lifted_element(link, point, 2, carry_phases)
    weights = weighting_matrices(link.rate_parameters, channels_at(link, point), point.precoders)
    assert model.phase_slopes.any() == carry_phases

    def terms(step):
        positions, surface = point.positions.copy(), point.surface.copy()
        positions[2] += step
        surface[:, 2] *= np.exp(1j * model.phase_slopes @ step)
        channels = np.tile(channels_at(link, point._replace(positions=positions, surface=surface)), (4, 1))
        return np.einsum("ia,iab,ib->i", channels, weights, channels.conj()).real + 1

    np.testing.assert_allclose(power_terms(model, 2, 0.3, -0.2, 1)[0], terms(np.array([0.3, -0.2])), rtol=1e-10)
    derivatives = power_terms(model, 2, 0.0, 0.0, ALL_ORDERS).T
    gradients, hessians = derivatives[:, 1:3], derivatives[:, [[3, 4], [4, 5]]]
    steps = 1e-4 * np.eye(2)
    for a, first in enumerate(steps):
        np.testing.assert_allclose(gradients[:, a], (terms(first) - terms(-first)) / 2e-4, rtol=1e-4, atol=1e-4)
        for b, second in enumerate(steps):
            numeric = terms(first + second) - terms(first - second) - terms(second - first) + terms(-first - second)
            np.testing.assert_allclose(hessians[:, a, b], numeric / 4e-8, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("carry_phases", [False, True])
def test_the_position_block_gains_and_keeps_a_crowded_layout_legal(carry_phases, model):
    instance, link, point = started(model=model, region_wavelengths=2.2, min_rate=0.3)
    after = update_positions(link, point, fast.FastSolver(), AOOptions(carry_phases=carry_phases))
    old, new = (evaluate(instance, with_best_shares(instance, link, each)) for each in (point, after))
    assert old.feasible
    assert new.feasible
    assert new.sum_rate > old.sum_rate
    assert np.array_equal(after.surface, point.surface) != carry_phases


def test_the_position_block_is_the_same_inside_a_kernel_and_solve_by_solve():
    _, link, point = started(model="multipath", n_elements=5)
    inside, outside = fast.FastSolver(), fast.FastSolver()
    stepwise = SimpleNamespace(counts=outside.counts, displacement=outside.displacement)
    first, second = (update_positions(link, point, solver, AOOptions()) for solver in (inside, stepwise))
    np.testing.assert_allclose(first.positions, second.positions, atol=1e-9)
    assert inside.counts == outside.counts
    assert inside.counts["solves"] > 5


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
    arguments = (blocks, two_users(floor=1.0), 10 * np.eye(2, dtype=complex))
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
    tuned, reference = fast.FastSolver(), ReferenceSolver()
    for solve, program in programs(link, point):
        ours, theirs = (program.value(getattr(solver, solve)(program)) for solver in (tuned, reference))
        assert ours == pytest.approx(theirs, abs=1e-4)
    assert tuned.counts["fallbacks"] == 0


def test_clarabel_gets_the_data_that_cvxpy_would_give_it():
    for solve, program in programs(*started(start=-1, model="multipath", n_elements=4, n_antennas=4)[1:]):
        if solve == "covariances":
            built = _CovarianceProblem(np.ones(program.matrices.shape[:2], bool), program.groups, program.objective)
        else:
            built = _PositionProblem(len(program.curvatures), len(program.normals), program.objective)
        values = built.values(program)
        matrix, offsets = built.form.data(values)
        for parameter in built.problem.parameters():
            parameter.value = values[parameter.id]
        theirs = built.problem.get_problem_data(cvxpy.CLARABEL)[0]
        for ours, expected in (
            (matrix.toarray(), theirs["A"].toarray()),
            (offsets, theirs["b"]),
            (built.form.cost, theirs["c"]),
        ):
            np.testing.assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize("solver", [ReferenceSolver, fast.FastSolver])
def test_the_active_block_leaves_no_stream_faintly_on(solver):
    _, link, point = started(start=-1)
    arguments = (solver(), AOOptions(), np.random.default_rng(0))
    precoders = point.precoders
    for _ in range(3):
        precoders = update_precoders(link.rate_parameters, True, channels_at(link, point), precoders, *arguments)
        powers = np.sum(np.abs(precoders) ** 2, axis=1)
        assert powers[powers > 0].min() > 1e-6
    assert not powers.all()


@pytest.mark.parametrize(("gain", "stays_on"), [(1e2, False), (1e6, True)])
def test_a_faint_stream_stays_on_only_if_it_carries_data(gain, stays_on):
    blocks = lifted(np.array([[0, 0], [1, 0], [0, 1e-4]], complex))
    channels = gain * np.eye(2, dtype=complex)
    precoders, _ = recover_precoders(blocks, two_users(floor=0.0), channels, 0, np.random.default_rng(0))
    assert precoders[2].any() == stays_on


def test_an_uncertified_answer_falls_back_to_clarabel_and_is_counted(monkeypatch):
    expected = baselines.solve(TINY, "ao-fixed", max_rounds=1)
    honest = fast.solve_covariances

    def spoiled(*arguments):
        blocks, *rest = honest(*arguments)
        return 0.9 * blocks, *rest

    monkeypatch.setattr(fast, "solve_covariances", spoiled)
    result = baselines.solve(TINY, "ao-fast-fixed", max_rounds=1)
    assert result.diagnostics["fallbacks"] > 0.8 * result.diagnostics["solves"]
    assert result.evaluation.sum_rate == pytest.approx(expected.evaluation.sum_rate, abs=1e-3)


@pytest.mark.parametrize(("failures", "reason"), [((0, 1, 2, 0, 3), "max_rounds"), ((3,), "solver_failure")])
def test_solver_failures_are_survived_and_counted(monkeypatch, failures, reason):
    """Subproblems take turns to fail this many of their three attempts, so no block loses all its solves by chance."""
    baselines.solve(TINY, "ao", max_rounds=1, start="tracker")  # the warm-up must not take a turn
    turns, plan, solve = itertools.cycle(failures), [], ConicForm.solve

    def flaky(form, data, settings):
        if not plan or plan[-1][0] is not data:
            plan.append((data, next(turns), itertools.count()))
        if next(plan[-1][2]) < plan[-1][1]:
            raise type("PanicException", (BaseException,), {})
        return solve(form, data, settings)

    monkeypatch.setattr(ConicForm, "solve", flaky)
    result = baselines.solve(TINY, "ao", max_rounds=1, tolerance=1e-9)
    failed = np.array([count for _, count, _ in plan])
    assert result.diagnostics["solves"] == len(failed)
    assert result.diagnostics["solver_failures"] == np.sum(failed == 3) > 0
    assert result.diagnostics["retries"] == np.minimum(failed, 2).sum()
    assert result.stop_reason == reason
    assert result.evaluation.feasible


@pytest.mark.parametrize("model", MODELS)
def test_clarabel_and_the_fast_solvers_follow_one_path(model):
    instance = Instance.draw(Scenario.from_file(model).replace(n_elements=4, n_antennas=2, min_rate=0.3))
    slow, quick = (baselines.solve(instance, method, max_rounds=2) for method in ("ao", "ao-fast"))
    np.testing.assert_allclose(slow.history, quick.history, atol=0.01)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("csi_error", [0.0, 0.01, 0.05])
def test_ao_never_ends_below_staying(model, csi_error):
    instance = small(model, csi_error=csi_error, min_rate=0.3)
    stay = baselines.solve(instance, "stay")
    assert stay.evaluation.feasible
    assert tracker_design(instance) == stay.design
    for method in ("ao-fast", "ao-fast-fixed"):
        score = baselines.solve(instance, method, max_rounds=3).evaluation
        assert score.feasible
        assert score.sum_rate >= stay.evaluation.sum_rate


@pytest.mark.parametrize("model", MODELS)
def test_the_trackers_start_has_no_common_stream_for_sdma(model):
    result = baselines.solve(small(model, csi_error=0.0, min_rate=0.3), "ao-fast", access="sdma", start="tracker")
    assert result.evaluation.feasible
    assert result.diagnostics["shortfalls"][0] == 0
    assert not result.design.precoders[0].any()


def test_running_every_start_to_convergence_never_loses():
    instance = Instance.draw(Scenario(n_elements=2, n_antennas=2, min_rate=0.0, users=Scenario().users[-2:]))
    plain, converged = (baselines.solve(instance, method) for method in ("ao-fast", "ao-fast-converged"))
    tracked = baselines.solve(instance, "ao-fast-converged", start="tracker")
    assert converged.stop_reason == "converged"
    assert converged.history[-1] - converged.history[-2] <= 1e-5
    assert converged.evaluation.sum_rate >= max(plain.evaluation.sum_rate, tracked.evaluation.sum_rate)
    assert converged.diagnostics["rounds_of_all_starts"] > plain.diagnostics["rounds_of_all_starts"]


@pytest.mark.slow
def test_reference_rates_and_monotone_histories(reference_cases):
    means = {}
    for method in ("ao-fast-fixed", "ao-fast", "ao-fast-carry"):
        results = [baselines.solve(instance, method) for instance, _ in reference_cases[0.05]]
        for result in results:
            met = np.array(result.history)[np.array(result.diagnostics["shortfalls"]) == 0]
            assert result.evaluation.feasible
            assert np.diff(met).min() >= 0
            assert met[-1] == result.evaluation.sum_rate
        means[method] = np.mean([result.evaluation.sum_rate for result in results])
    assert 12.35 <= means["ao-fast-fixed"] < means["ao-fast"] < means["ao-fast-carry"]
    assert means["ao-fast"] >= 12.5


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
