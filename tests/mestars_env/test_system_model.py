import numpy as np
import pytest
import torch

from mestars_env import Design, InputError, Instance, Scenario, SystemModel, channel, evaluate


def random_design(instance, seed=0):
    scenario, rng = instance.scenario, np.random.default_rng(seed)
    surface = np.exp(2j * np.pi * rng.random((2, scenario.n_elements))) / 2**0.5
    positions = instance.start_positions + 0.1 * rng.standard_normal((scenario.n_elements, 2))
    rows = channel.cascaded_channels(instance, positions, *surface).conj()
    beams = np.vstack([3 * rows[-1], rows]) / np.linalg.norm(rows[[-1, *range(len(rows))]], axis=1, keepdims=True)
    return [positions, *surface, beams / 3]


def exact(instance, parts):
    score = evaluate(instance, Design(*parts))
    return np.array([score.common_rates, score.private_rates])


MIXED = [
    Instance.draw(Scenario()),
    Instance.draw(Scenario(csi_error=0, max_power_dbm=45, direct_gain_db=-100, access="sdma")),
    Instance.draw(Scenario.from_file("random-users"), index=1),
    Instance.draw(Scenario.from_file("mobile").replace(inbound_paths=7)).at(0.3),
    Instance.from_channels(Scenario(), 1e-4 * Instance.draw(Scenario()).nlos, np.full((4, 16), 1e-2j)),
]
PARTS = [np.array(part) for part in zip(*map(random_design, MIXED), strict=True)]
EXACT = np.stack([exact(instance, random_design(instance)) for instance in MIXED], axis=1)


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_it_equals_evaluate_for_a_batch_and_for_one_instance(kind):
    rates = SystemModel(MIXED).rates(*map(kind, PARTS))
    assert type(rates[0]) is type(kind(0.0))
    assert EXACT.max() > 2
    np.testing.assert_allclose(np.array([np.asarray(one) for one in rates]), EXACT, atol=1e-8)
    for index, instance in enumerate(MIXED):
        model, own = SystemModel(instance), [kind(part[index]) for part in PARTS]
        np.testing.assert_allclose(model.rates(*own)[1], EXACT[1, index], atol=1e-8)
        wanted = channel.bs_channel(instance, PARTS[0][index]), channel.user_channels(instance, PARTS[0][index])
        for ours, theirs in zip(model.channels(own[0]), (*wanted, channel.direct_rows(instance)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_single_precision_stays_single_and_accurate():
    single = [torch.tensor(part).to(torch.cfloat if np.iscomplexobj(part) else torch.float) for part in PARTS]
    for given in (single, [PARTS[0], *single[1:]]):
        rates = torch.stack(SystemModel(MIXED).rates(*given))
        assert rates.dtype == torch.float32
        np.testing.assert_allclose(rates, EXACT, atol=1e-4)
    assert SystemModel(MIXED).rates(*(part.numpy() for part in single))[0].dtype == np.float32


def test_answers_stay_on_the_device():
    parts = [torch.tensor(part).to("meta") for part in PARTS]
    answers = (*SystemModel(MIXED).rates(*parts), *SystemModel(MIXED).channels(parts[0]))
    assert {answer.device.type for answer in answers} == {"meta"}


@pytest.mark.parametrize("model", ["paper", "multipath"])
def test_gradients_are_right_in_every_variable_and_finite_for_a_stream_that_is_off(model):
    instance = Instance.draw(Scenario(n_elements=3, n_antennas=2, channel_model=model, direct_gain_db=-110))
    parts = [torch.tensor(part, requires_grad=True) for part in random_design(instance)]
    assert torch.autograd.gradcheck(SystemModel(instance).rates, parts)
    off = (parts[3].detach() * torch.tensor([[0], [0], [1], [0], [1]])).requires_grad_()
    sum(SystemModel(instance).rates(*parts[:3], off)).sum().backward()
    assert all(one.grad.isfinite().all() and one.grad.any() for one in (*parts[:3], off))


def test_further_axes_hold_several_starts():
    starts = np.stack([PARTS[3], PARTS[3] / 2])
    private = SystemModel(MIXED).rates(*PARTS[:3], starts)[1]
    assert private.shape == (2, 5, 4)
    assert np.allclose(private[0], EXACT[1])
    assert private[1].sum() < private[0].sum()


@pytest.mark.parametrize(
    ("place", "wrong", "message"),
    [
        (0, PARTS[0][0], r"positions must have shape \(5, 16, 2\)"),
        (0, PARTS[0] + 0j, "positions must be real"),
        (1, PARTS[1][:, :8], r"reflection must have shape \(5, 16\)"),
        (2, "ones", "transmission must be an array of numbers"),
        (3, PARTS[3][:, 1:], r"precoders must have shape \(5, 5, 8\).* got \(5, 4, 8\)"),
    ],
)
def test_wrong_arrays_are_named(place, wrong, message):
    with pytest.raises(InputError, match=message):
        SystemModel(MIXED).rates(*PARTS[:place], wrong, *PARTS[place + 1 :])


def test_wrong_instances_are_refused():
    with pytest.raises(InputError, match="an Instance, or a list"):
        SystemModel(Scenario())
    with pytest.raises(InputError, match="same numbers of elements"):
        SystemModel([MIXED[0], Instance.draw(Scenario(n_elements=4))])


def test_tensors_are_taken_as_torch_leaves_them():
    ones = torch.ones((16, 4), dtype=torch.complex64) * 1j
    assert (Instance.from_channels(Scenario(n_antennas=4), ones, ones.mH).matrices[1] == -1j).all()
    assert (Design(torch.zeros(16, 2), ones[:, 0], ones[:, 0], ones[:5].requires_grad_()).precoders == 1j).all()


@pytest.mark.slow
def test_the_system_model_can_be_compiled():
    instance = Instance.draw(Scenario(n_elements=3, n_antennas=2, min_rate=0.2))
    model, surface = SystemModel(instance), torch.full((3,), 0.7 + 0j)
    design = torch.tensor(instance.start_positions), surface, surface, torch.full((5, 2), 0.2 + 0j)
    assert torch.allclose(torch.compile(model.rates, backend="eager")(*design)[1], model.rates(*design)[1])
