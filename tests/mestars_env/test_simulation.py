import dataclasses
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mestars_env import (
    Design,
    InputError,
    Instance,
    NomaDesign,
    Scenario,
    TimeDivisionDesign,
    channel,
    evaluate,
    simulate,
)
from mestars_env.problem.system_model import constants_of
from mestars_env.scoring import simulation
from mestars_env.scoring.drawn_errors import DrawnErrors, Draws, PositionErrorChannels
from mestars_env.scoring.evaluation import rates_in
from mestars_env.scoring.streams import Streams
from mestars_env.users import reflected

ORIGIN, ON, OFF = np.zeros((1, 2)), np.ones(1), np.zeros(1)


def on_rows(rows, **fields):
    """The users' channels are `rows`, and the power and the noise are one."""
    users, antennas = np.shape(rows)
    fields = {"n_elements": 1, "n_antennas": antennas, "noise_dbm": 30, "max_power_dbm": 30, "min_rate": 0} | fields
    fields["users"] = [{"side": "reflect"}] * users
    return Instance.from_channels(fields, np.zeros((1, antennas)), np.zeros((users, 1)), np.array(rows, complex))


def aimed_design(instance, kind, seed):
    """Beams that partly null each other, with random powers."""
    rng, scenario = np.random.default_rng(seed), instance.scenario
    surface = np.exp(2j * np.pi * rng.random((2, scenario.n_elements))) / 2**0.5
    rows = channel.cascaded_channels(instance, instance.start_positions, *surface)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    beams = np.linalg.solve(rows.conj() @ rows.T + 0.05 * np.eye(len(rows)), rows.conj())
    beams = np.vstack([rows.conj().sum(axis=0), beams])[kind != "rsma" :]
    beams *= rng.uniform(0.2, 1, (len(beams), 1)) / np.linalg.norm(beams, axis=1, keepdims=True)
    beams *= scenario.max_power_w**0.5 / np.linalg.norm(beams)
    if kind == "oma":
        slots = surface[:, None].repeat(len(rows), axis=1)
        return TimeDivisionDesign(instance.start_positions, *slots, beams, rng.dirichlet(np.ones(len(rows))))
    parts = instance.start_positions, *surface, beams
    return Design(*parts) if kind == "rsma" else NomaDesign(*parts, rng.permutation(len(rows)))


def case(kind, seed, **fields):
    others = [
        {},
        {"objective": "max-min"},
        {"weights": [1, 3, 2]},
        {"channel_model": "multipath", "direct_gain_db": -99},
    ]
    scenario = Scenario(max_power_dbm=50, min_rate=0).replace(n_users=3, **others[seed % 4], **fields)
    instance = Instance.draw(scenario, seed)
    return instance, aimed_design(instance, kind, seed)


TASK_SPECS, SEEDS = st.sampled_from(["rsma", "noma", "oma"]), st.integers(0, 1000)


def test_one_user_under_gaussian_errors_has_a_rician_channel():
    instance = on_rows([[6, 8j]], csi_error=0.2, min_rate=6)
    design = Design(ORIGIN, ON, OFF, [[0, 0], [0.6, -0.8j]])
    found = simulate(instance, design, nmse_db=-10, draws=40_000)
    variance = 0.1 * 100 / 2
    power = stats.ncx2(2, 2 * 100 / variance, scale=variance / 2)
    assert found.promised == pytest.approx(np.log2(81))
    assert found.outage == pytest.approx(power.cdf(80), abs=0.01)
    assert found.delivered == pytest.approx(found.promised * (1 - found.outage))
    assert found.floor_outage == pytest.approx(power.cdf(63), abs=0.005)
    assert found.ergodic == pytest.approx(power.expect(lambda value: np.log2(1 + value)), abs=0.01)
    assert stats.kstest(2**found.each_achievable - 1, power.cdf).statistic < 0.01


def test_bounded_errors_are_uniform_on_the_sphere():
    """With one antenna the error only turns, so the power is under its estimate's for a known share of the turn."""
    design = Design(ORIGIN, ON, OFF, [[0], [1]])
    found = simulate(on_rows([[10]], csi_error=0), design, 20 * np.log10(0.5), "bounded", draws=40_000)
    assert found.outage == pytest.approx(np.arccos(0.25) / np.pi, abs=0.01)
    assert np.ptp(np.sqrt(2**found.each_achievable - 1)) == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize(
    "design",
    [Design(ORIGIN, ON, OFF, [[0.8], [0], [0.6]], [1, 0]), NomaDesign(ORIGIN, ON, OFF, [[0.8], [0.6]], [0, 1])],
)
def test_a_user_who_cannot_cancel_the_first_stream_loses_its_own_too(design):
    instance = on_rows([[30], [30]], csi_error=0)
    promise = evaluate(instance, design)
    streams = Streams.of(design, rates_in(promise))
    table = streams.table(instance.direct, instance.scenario.noise_w)
    np.testing.assert_array_equal(streams.received(table).total, promise.user_rates)
    table[1, 0] = 0.5  # the second user's rate for the first stream
    np.testing.assert_array_equal(streams.received(table).total, [promise.user_rates[0], 0])


@given(TASK_SPECS, SEEDS)
def test_without_an_error_the_promise_of_perfect_knowledge_is_delivered(kind, seed):
    instance, design = case(kind, seed, csi_error=0)
    found, wanted = simulate(instance, design, draws=2), evaluate(instance, design).objective
    assert (found.delivered, found.ergodic, found.outage) == pytest.approx((wanted, wanted, 0))


@given(TASK_SPECS, SEEDS, st.floats(-40, -12), st.booleans())
def test_no_error_inside_a_models_set_causes_an_outage(kind, seed, nmse_db, bounded):
    size = 10 ** (nmse_db / 20)
    fields = {"csi_model": "bounded", "csi_nmse_db": nmse_db} if bounded else {"csi_error": 2 * size + size**2}
    instance, design = case(kind, seed, **fields)
    for inside in (0, 6):
        found = simulate(instance, design, nmse_db - inside, "bounded", draws=300, seed=seed)
        assert found.outage == 0
        assert found.delivered == pytest.approx(evaluate(instance, design).objective)


@given(TASK_SPECS, SEEDS, st.floats(-20, -3))
def test_the_ergodic_rate_keeps_the_gaussian_promise(kind, seed, nmse_db):
    instance, design = case(kind, seed, csi_model="gaussian", csi_nmse_db=nmse_db)
    assert simulate(instance, design, nmse_db, draws=5000).ergodic >= 0.998 * evaluate(instance, design).objective


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize("kind", ["rsma", "oma"])
def test_misplaced_elements_have_the_channel_of_their_true_places(kind, seed):
    instance, design = case(kind, seed)
    offsets = np.random.default_rng(0).normal(0, 0.1, (2, 16, 2))
    parts = design.reflection, design.transmission
    wanted = [channel.cascaded_channels(instance, design.positions + one, *parts) for one in offsets]
    coefficients = np.where(reflected(instance.scenario.users), *parts)
    found = PositionErrorChannels(constants_of(instance), design.positions, coefficients).channels(offsets)
    np.testing.assert_allclose(found, wanted, atol=1e-6 * np.abs(wanted).max())


def test_a_position_error_has_its_deviation_on_each_axis():
    """One element and one path turn the channel by 2π k·offset, whose mean phasor is exp(-2π²σ²‖k‖²)."""
    instance = Instance.draw(Scenario(n_elements=1, rician_factor=1e30))
    design, paths = Design(ORIGIN, ON, ON, np.zeros((5, 8))), channel.plane_waves(instance)
    errors = DrawnErrors(None, "gaussian", 0.2, 20_000)
    drawn = np.concatenate([batch for batch, _ in simulation.true_channels(instance, design, errors, Draws(errors, 0))])
    turns = drawn[..., 0] / channel.cascaded_channels(instance, ORIGIN, ON, ON)[:, 0]
    waves = paths.inbound_directions - paths.outbound_directions[:, 0]
    np.testing.assert_allclose(turns.mean(axis=0), np.exp(-2 * (np.pi * 0.2) ** 2 * (waves**2).sum(axis=1)), atol=0.02)


def test_a_seed_fixes_the_draws_however_many_are_taken_at_once(monkeypatch):
    instance, design = case("rsma", 0)
    first, other = (simulate(instance, design, -15, "gaussian", 0.02, 20, seed) for seed in (0, 1))
    monkeypatch.setattr(simulation, "_ENTRIES_AT_ONCE", 1)
    fewer = simulate(instance, design, -15, "gaussian", 0.02, 7)
    np.testing.assert_allclose(fewer.each_achievable, first.each_achievable[:7], rtol=1e-6)
    assert not np.allclose(other.each_achievable, first.each_achievable)


def test_memory_grows_only_by_each_draws_values(monkeypatch):
    monkeypatch.setattr("mestars_env.scoring.sending_rates._MOST_DRAWS", 20_000)  # on which the rates are chosen
    peaks, (instance, design) = [], case("rsma", 0)
    for draws in (20_000, 60_000):
        tracemalloc.start()
        simulate(instance, design, -20, draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 50 * 40_000


def test_only_the_hardwares_limits_are_violations():
    instance, design = case("rsma", 0, min_rate=50)
    assert simulate(instance, design, -20, draws=5).violations == ()
    (fault,) = simulate(instance, dataclasses.replace(design, precoders=2 * design.precoders), draws=1).violations
    assert fault.startswith("power")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nmse_db": "low"}, "nmse_db must be a number"),
        ({"nmse_db": -20, "error": "uniform"}, "unknown error"),
        ({"error": "bounded"}, "needs nmse_db"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"position_error_wavelengths": -1}, "position_error_wavelengths must be between"),
        ({"position_error_wavelengths": 0.1}, "matrices do not change with position"),
        ({"told": Scenario()}, "cannot be told another n_antennas"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        simulate(on_rows([[1]]), Design(ORIGIN, ON, OFF, [[0], [1]]), **arguments)


def test_floors_play_no_part_in_the_ergodic_rate():
    instance, design = case("rsma", 0, csi_error=0)
    scenarios = (instance.scenario.replace(weights=[1, 1, 3], min_rate=floor) for floor in (0, 5))
    without, with_floors = (simulate(dataclasses.replace(instance, scenario=one), design, -20) for one in scenarios)
    assert with_floors.ergodic == without.ergodic
