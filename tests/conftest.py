import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

from mestars_bench.cli import main
from mestars_env import Instance, Paths, Scenario

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).parent / "data"


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("MESTARS_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def data():
    return DATA


def _read_cases(name):
    def decode(table):
        return np.array(table["re"]) + 1j * np.array(table["im"]) if set(table) == {"re", "im"} else table

    return json.loads((DATA / name).read_text(), object_hook=decode)


@pytest.fixture(scope="session")
def multipath_cases():
    """Four (instance, stored values) pairs on path lists, from a separate implementation."""
    return [
        (Instance.from_paths(Scenario(), Paths(**case["paths"]), case["start_positions"]), case)
        for case in _read_cases("multipath-cases.json")["cases"]
    ]


@pytest.fixture(scope="session")
def reference_cases():
    """csi_error -> four (instance, stored values) pairs, from a separate implementation of the equations."""

    cases = {}
    for case in _read_cases("reference-cases.json"):
        for level in case["levels"]:
            instance = Instance(Scenario(csi_error=level["csi_error"]), case["nlos"], case["start_positions"])
            cases.setdefault(level["csi_error"], []).append((instance, level))
    return cases


@pytest.fixture
def mestars(capsys):
    """Runs the command in this process, and checks its exit code."""

    def run(line, *more, code=0):
        try:
            returned = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            returned = stop.code
        out, err = capsys.readouterr()
        assert returned == code, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def results():
    def read(folder, without=()):
        with Path(folder, "results.csv").open(encoding="utf-8", newline="") as file:
            return [{name: value for name, value in row.items() if name not in without} for row in csv.DictReader(file)]

    return read
