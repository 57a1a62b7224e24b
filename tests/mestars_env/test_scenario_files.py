import json
from pathlib import Path

import gymnasium as gym
import pytest

from mestars_env import ENV_ID, InputError, Instance, Scenario, User

TOML = '# Größe, 5 °\nn_elements = 12\n[[users]]\nside = "reflect"\ndistance_m = 4\nazimuth_deg = 10\n'
USERS = [{"side": "reflect", "distance_m": 4, "azimuth_deg": 10}]
EXPECTED = Scenario(n_elements=12, users=[User("reflect", 4, 10)])


def load(content, name="scenario.toml"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Scenario.from_file(name)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437"]
)
def test_encodings_and_line_ends_make_no_difference(encoding, newline):
    assert load(TOML.replace("\n", newline).encode(encoding)) == EXPECTED
    assert load(json.dumps({"n_elements": 12, "users": USERS}).encode(encoding), "scenario.json") == EXPECTED


def test_spelling_of_keys_and_numbers_makes_no_difference():
    users = [{"Side": " Reflect", "DISTANCE_M ": "4", "azimuth-deg": 1e1}]
    assert load(json.dumps({" N_Elements ": 12.0, "Users": users}), "scenario.JSON") == EXPECTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("n_elemets = 3", "Did you mean 'n_elements'"),
        ("n_elements = 3\nN_ELEMENTS = 4", "given twice"),
        ('{"n_elements": 3, "n_elements": 4}', "given twice"),
        ("csi_error = 0,05", "line 1.*decimals with a point"),
        ("layout = “grid”", "straight quotes"),
        ("csi_error = nan", "must be finite"),
        ('{"n_elements": 1', "not valid JSON"),
        ("format_version = 2\nnew_field = 1", "newer than this release"),
        ("", "empty"),
        ('layout = "grün"'.encode("cp1252"), "unknown code page"),
        (TOML.encode("utf-16")[:-1], "truncated"),
    ],
)
def test_a_bad_file_names_itself_and_the_cause(content, cause):
    with pytest.raises(InputError, match=f"scenario.toml.*{cause}"):
        load(content)


def test_the_examples_load_by_name():
    assert Scenario.from_file("paper") == Scenario()
    assert len(Instance.draw(Scenario.from_file("dense")).scenario.users) == 8
    assert gym.make(ENV_ID, scenario="small").action_space.shape == (16,)


def test_a_shorthand_in_the_constructor_says_what_to_write():
    with pytest.raises(InputError, match=r"Write Scenario\(...\).replace\(n_users=2\)"):
        Scenario(n_users=2)
