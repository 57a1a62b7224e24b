import csv
import gc
import json
import multiprocessing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

from mestars_bench.cli import main
from mestars_env import Instance, Paths, Scenario

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# SB3's subprocesses then share one import of torch.
multiprocessing.set_forkserver_preload(["stable_baselines3"])

DATA = Path(__file__).parent / "data"


def pytest_collection_finish():
    """The garbage collector need not scan the objects of torch, Numba and cvxpy again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def one_worker(monkeypatch):
    """For examples that take every core. Each worker spends seconds on importing torch."""
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("MESTARS_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def data():
    return DATA


@pytest.fixture(scope="session")
def package_names():
    return "mestars_env", "baselines", "agents", "mestars_bench"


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


@pytest.fixture(scope="session")
def variant_cases():
    """name -> four (instance, stored design and objective) pairs, from a separate implementation."""
    stored = _read_cases("variant-cases.json")

    def instance(case, name):
        scenario = Scenario().replace(**{} if name == "noma" else stored["settings"][name])
        direct = case["direct"] if name == "direct" else None
        return Instance(scenario, case["nlos"], case["start_positions"], direct=direct)

    return {
        name: [(instance(case, name), case["variants"][name]) for case in stored["cases"]]
        for name in stored["settings"]
    }


@pytest.fixture(scope="session")
def error_cases():
    """For each of four models of the errors: four instances, and the values of a separate implementation."""
    stored = _read_cases("error-cases.json")
    scenarios = [Scenario(csi_model=one["csi_model"], csi_nmse_db=one["csi_nmse_db"]) for one in stored["error_models"]]
    return [
        ([Instance(scenario, **channel) for channel in stored["instances"]], values)
        for scenario, values in zip(scenarios, stored["error_models"], strict=True)
    ]


_DRAWN_USERS = [
    {"side": "reflect", "distance_m": [10, 15], "azimuth_deg": [-60, 60]},
    {"side": "transmit", "distance_m": 4, "azimuth_deg": [120, 240], "elevation_deg": [-40, -20]},
    {"side": "transmit", "distance_m": [3, 5], "azimuth_deg": 200, "min_rate": 0.8},
]
_COMBINATIONS = {
    "weighted-halves": {"weights": [3, 1, 0.5, 1], "surface": "two-halves", "phase_bits": 2},
    "fair-modes": {"objective": "max-min", "surface": "mode-switching", "phase_bits": 1, "users": _DRAWN_USERS},
    "coupled-direct": {"surface": "coupled-phases", "phase_bits": 3, "direct_gain_db": -105, "weights": [1, 2, 1, 1]},
    "fair-sdma": {"objective": "max-min", "access": "sdma", "surface": "coupled-phases", "direct_gain_db": -100},
    "weighted-sdma": {"weights": [1, 1, 9], "access": "sdma", "surface": "mode-switching", "users": _DRAWN_USERS},
}
for _name, _model in (("weighted-halves", "gaussian"), ("coupled-direct", "bounded")):
    _COMBINATIONS[_name] |= {"csi_model": _model, "csi_nmse_db": -22}


@pytest.fixture(params=_COMBINATIONS)
def combination(request):
    """Small scenario fields that use every setting beyond the paper at least once."""
    return {"n_elements": 7, "n_antennas": 4, "region_wavelengths": 3, "min_rate": 0.2, **_COMBINATIONS[request.param]}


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
