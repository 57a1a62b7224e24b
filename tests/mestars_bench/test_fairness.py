"""No number flatters a method, or is older than its inputs."""

import csv
import dataclasses
import io
import itertools
import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import agents
import baselines
from baselines import methods
from mestars_bench import BaselineCallback, compare
from mestars_bench.contestants.parsing import agent_entries, parse_method
from mestars_bench.runs.tasks import Task
from mestars_bench.selection import Request, check_entries
from mestars_env import BLIND_ID, ENV_ID, MOBILE_ID, InputError, Instance, Scenario, User
from mestars_env.files.channels.channel_set import write_channels
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.scenario import field_names
from mestars_env.tasks.rules import EPISODE_RULES, rules_for
from mestars_env.tasks.specs import TASK_SPECS

TINY = Scenario(n_elements=3, n_antennas=2, min_rate=0.2)
MOVING = TINY.replace(channel_model="multipath", user_speed_mps=0.1)
SIZES = "--set n_elements=3 --set n_antennas=2 --set min_rate=0.2"
SHORT = {"n_steps": 4, "batch_size": 4, "n_epochs": 1, "seed": 0}


def words(text):
    return " ".join(str(text).split())


def test_a_live_or_saved_model_is_flagged_on_the_rows_that_it_trained_on():
    write_channels(Path("set.npz"), [Instance.draw(TINY, 7, index=index) for index in range(10)])
    model = PPO("MlpPolicy", gym.make(ENV_ID, scenario=TINY, channel_file="set.npz", split="train"), **SHORT)
    model.save("model.zip")
    whole = compare([], {"live": model, "saved": "model.zip"}, channel_file="set.npz", jobs=1)
    assert [text[:50] for text in whole.summary["cautions"]] == [
        f"{name} was trained or tuned on 8 of these 10 channels, so"[:50] for name in ("live", "saved")
    ]
    tested = compare([], model, channel_file="set.npz", split="test", jobs=1)
    assert not tested.summary["cautions"]
    assert [row["instance_digest"] for row in tested.rows] == [Instance.draw(TINY, 7, index=9).digest]


def test_the_callback_says_if_its_channels_are_trained_on():
    np.save("draws.npy", [Instance.draw(TINY, index=index).nlos for index in range(10)])
    model = PPO("MlpPolicy", gym.make(ENV_ID, scenario=TINY, channel_file="draws.npy"), **SHORT)
    with pytest.warns(UserWarning, match="not held out"):
        model.learn(4, BaselineCallback([], channels=2, jobs=1))


@pytest.mark.parametrize("scenario", [TINY, MOVING])
def test_a_channel_is_known_under_other_settings_and_from_no_other(scenario):
    instance = Instance.draw(scenario)
    changed = scenario.replace(n_elements=5, n_antennas=4, max_power_dbm=20, layout="grid")
    assert channel_fingerprint(Instance.draw(changed)) == channel_fingerprint(instance)
    assert len({channel_fingerprint(Instance.draw(scenario, index=index)) for index in range(200)}) == 200
    if instance.nlos is not None:
        rescaled = dataclasses.replace(instance, nlos=(1e-4 * instance.nlos).astype(np.complex64))
        assert channel_fingerprint(rescaled) == channel_fingerprint(instance)


def test_an_export_takes_the_split_of_a_stream_or_of_a_file(mestars):
    mestars(f"channels export {SIZES} --split train --channels 10 --out train.npz")
    digests = [Instance.draw(TINY, index=index, split="train").digest for index in range(10)]
    assert list(np.load("train.npz")["instance_digest"]) == digests
    mestars("channels export --channel-file train.npz --split validation --out part.npz")
    assert list(np.load("part.npz")["instance_digest"]) == digests[8:9]
    assert (
        "1 channels in its test part" in mestars("solve --channel-file train.npz --split test --channel 1", code=2).err
    )
    tuned_on = [one.digest for one in Request(channel_file="train.npz", split="test").select().validation]
    assert tuned_on == [digests[8], *digests[:8]]


def test_a_failure_ranks_below_every_legal_episode():
    def broken(instance):
        raise RuntimeError("no design")

    def teleporting(instance):
        return baselines.solve(instance, "joint-free", episode_steps=2, budget=0.01).schedule

    entries = {"broken": broken, "teleporting": teleporting, "stay": "stay"}
    result = compare(entries, channels=2, scenario=MOVING, episode_steps=2, max_power_dbm=-10, jobs=1)
    means = {one["method"]: one["score"]["mean"] for one in result.summary["methods"]}
    worst = -10 * 4 * 0.2 - 2 * 0.25 * 2**0.5
    assert means["broken"] == means["teleporting"] == pytest.approx(worst)
    assert worst < means["stay"] < 0
    assert result.summary["answer"].startswith("stay")
    assert "counts as -8.71" in words(result)


def test_a_released_run_keeps_its_zeros_and_says_what_they_do(mestars, results, data):
    shutil.copytree(data / "format-1" / "failed-episodes", "old")
    stored = [float(row["score"]) for row in results("old")]
    assert mestars("report old").out.startswith("In this run a failed episode counts as zero")
    assert [float(row["score"]) for row in results("old")] == pytest.approx(stored, abs=1e-9)
    assert 0 in stored


def test_a_run_of_format_2_opens_with_its_failures_score(mestars, results, data):
    shutil.copytree(data / "format-2" / "failed-episodes", "old")
    stored = [float(row["score"]) for row in results("old")]
    mestars("report old")
    assert [float(row["score"]) for row in results("old")] == pytest.approx(stored, abs=1e-9)
    assert min(stored) < -8


def test_a_study_over_time_draws_each_slots_net_rate(mestars, results):
    Path("cost.toml").write_text(
        f'env = "{BLIND_ID}"\nmethods = ["random", "gradient/rest=0"]\n'
        'series = { field = "episode_steps", values = [2, 3] }\nscenario = { move_cost = 20 }\n'
        'claims = [{ kind = "converges", method = "random" }]'
    )
    text = words(mestars(f"reproduce cost.toml {SIZES} --channels 2 --jobs 1 --out run").out)
    assert text.startswith("gradient/rest=0 is not blind")
    assert "slots, not rounds" in text
    drawn = list(csv.DictReader(Path("run/figures/cost.csv").read_text().splitlines()))[:6]
    net = [float(row["net_rate"]) for row in results("run") if row["method"] == "random"]
    assert [row["slot"] for row in drawn] == ["1", "2", "3"] * 2
    assert drawn[2]["rate_when_feasible"] == ""
    assert np.mean([float(row["rate_when_feasible"]) for row in drawn[3:]]) == pytest.approx(np.mean(net[1::2]))


def test_identical_channels_count_once(mestars):
    result = compare(["stay"], channels=3, channel_file="canyon", layout="grid", n_elements=4, jobs=1)
    assert result.summary["methods"][0]["sum_rate"]["low"] is None
    assert "2 of the 3 channels are identical" in words(result)
    Path("study.toml").write_text('methods = ["stay"]\nx = { field = "layout", values = ["grid", "random"] }')
    mestars("reproduce study.toml --channel-file canyon --set n_elements=4 --set min_rate=0 --channels 3 --out run")
    grid, scattered = csv.DictReader(Path("run/figures/study.csv").read_text().splitlines())
    assert grid["low"] == ""
    assert float(scattered["low"]) < float(scattered["high"])


@pytest.mark.parametrize(("method", "sighted"), [("gradient/first_step=1", True), ("probe/step=0.2", False)])
def test_solve_says_if_a_method_is_not_blind(mestars, method, sighted):
    line = f"solve --env {BLIND_ID} {SIZES} --set episode_steps=2 --method {method}"
    assert ("is not blind: it knows worth near each element" in words(mestars(line).out)) == sighted


def other_than(name, value):
    others = {"access": "sdma", "start": "tracker", "layout": "grid", "side": "transmit"}
    others |= {"objective": "max-min", "surface": "two-halves", "phase_bits": 2}
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value + 1
    return others[name] if name in others else (value or 0.0) + 0.01


def key(contestant, rules=None, scenario=MOVING):
    return Task(contestant.under_rules(rules or rules_for(MOBILE_ID)), Instance.draw(scenario)).key


@pytest.mark.parametrize("method", methods.ALL_METHODS)
def test_every_option_of_a_method_changes_its_key(method):
    tried = 0
    for env in TASK_SPECS:
        try:
            options = methods.ALL_METHODS[method].settings({}, rules := rules_for(env))
        except InputError:
            continue
        texts = [method, *(f"{method}/{name}={other_than(name, value)}" for name, value in options.items())]
        assert len({key(parse_method(text), rules) for text in texts}) == len(texts)
        tried += 1
    assert tried


@pytest.mark.parametrize("entry", ["lookahead", "joint", "mobile"])
def test_every_rule_and_scenario_field_changes_the_key(entry):
    (contestant,) = agent_entries([entry]) if entry == "mobile" else [parse_method(entry)]
    defaults, user = vars(rules_for(MOBILE_ID)), MOVING.users[0]
    rules = [rules_for(MOBILE_ID, **{name: other_than(name, defaults[name])}) for name in EPISODE_RULES]
    fields = [
        name for name in field_names(Scenario) if name not in ("users", "channel_model", "csi_model", "csi_nmse_db")
    ]
    scenarios = [TINY, MOVING, *(MOVING.replace(**{name: other_than(name, getattr(MOVING, name))}) for name in fields)]
    models = itertools.product(("bounded", "gaussian"), (-20, -21))
    scenarios += [MOVING.replace(csi_model=model, csi_nmse_db=size) for model, size in models]
    for name in field_names(User):
        changed = dataclasses.replace(user, **{name: other_than(name, getattr(user, name))})
        scenarios.append(MOVING.replace(users=[changed, *MOVING.users[1:]]))
    keys = [key(contestant, one) for one in rules] + [key(contestant, scenario=one) for one in scenarios]
    assert len(set(keys)) == len(keys)


def test_models_with_equal_weights_and_other_settings_have_other_keys():
    def entry(policy, env=None, **options):
        model = PPO(policy, env or gym.make(ENV_ID, scenario=TINY), policy_kwargs=options, **SHORT)
        return key(agent_entries([model])[0], rules_for())

    shifted = gym.wrappers.RescaleAction(gym.make(ENV_ID, scenario=TINY), np.float32(0), np.float32(2))
    keys = [entry(agents.SharedPPOPolicy, slides=slides) for slides in (False, True)]
    keys += [entry("MlpPolicy"), entry("MlpPolicy", activation_fn=torch.nn.ELU), entry("MlpPolicy", shifted)]
    assert len(set(keys)) == 5
    assert entry("MlpPolicy") == keys[2]


def test_a_study_notices_an_edited_file_of_layouts(mestars):
    Path("power.toml").write_text('methods = ["stay"]\nx = { field = "max_power_dbm", values = [35] }')
    np.save("z.npy", [Instance.draw(TINY).nlos])
    line = (
        f"reproduce power.toml {SIZES} --channel-file z.npy --positions-file q.npy --position-unit wavelength --out run"
    )
    np.save("q.npy", Instance.draw(TINY, 1).start_positions)
    mestars(line)
    np.save("q.npy", Instance.draw(TINY, 2).start_positions)
    assert "different settings (channels)" in mestars(line, code=2).err


def test_without_the_cache_no_time_comes_from_it():
    def seconds(**options):
        return compare(["stay"], channels=1, scenario=TINY, jobs=1, **options).rows[0]["seconds"]

    cached = seconds()
    assert seconds(out="copy") == cached
    assert cached not in (seconds(no_cache=True), seconds(no_cache=True, out="copy"))


def test_the_size_guard_counts_paths():
    with pytest.raises(InputError, match="exceed the limit"):
        check_entries([MOVING.replace(n_users=64, n_paths=4095)], 100)


def test_notes_name_every_overridden_setting(mestars):
    Path("s.toml").write_text(
        'methods = ["stay"]\nx = { field = "max_power_dbm", values = [35] }\nscenario = { min_rate = 0.1 }'
    )
    noted = mestars(f"reproduce s.toml {SIZES} --set max_power_dbm=10 --channels 1").err
    assert "--set gives for min_rate, max_power_dbm" in noted
    rules = "--set episode_steps=2 --set max_step_wavelengths=0.1 --set tracker_restarts=true"
    text = words(mestars(f"benchmark {SIZES} {rules} --methods stay --agent default --channels 1").out)
    assert "--set episode_steps=16 --set max_step_wavelengths=0.25 --set tracker_restarts=false" in text


def test_the_environment_follows_the_agent_and_blind_methods_outlast_a_hidden_gradient():
    result = compare(["probe/step=0.2"], ["mobile", "blind"], 1, scenario=TINY, episode_steps=2, observe_gradient=False)
    assert result.summary["env"] == MOBILE_ID
    assert all(row["feasible"] for row in result.rows)


def test_a_comparison_prints_on_a_legacy_stream(monkeypatch):
    result = compare({"δ": "stay"}, channels=1, scenario=TINY, jobs=1)
    assert json.dumps(result.report.text.replace("δ", ""), ensure_ascii=False).isascii()
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252", write_through=True))
    print(result)
    assert written.getvalue().startswith(rb"\u03b4 scores")
