import os
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numba
import pytest

from mestars_bench.report.board import Board
from mestars_bench.report.shell import shell_line
from mestars_env.files.storage import file_name, locked_output_folder
from mestars_env.host import clock, modules
from mestars_env.jit.compiled import compiled


def last_words(code, **variables):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True)
    return done.stderr.splitlines()[-1]


def test_commands_are_quoted_for_cmd(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    assert shell_line(["x", r"runs\logs", "a b\\", "R&D", "A{2}"]) == r'x runs\logs "a b\\" "R&D" "A{2}"'


def test_file_names_are_neither_reserved_nor_folded_together():
    assert not any(PureWindowsPath(file_name(label, ())).is_reserved() for label in ("aux", "CON", "nul", "com1"))
    labels = ["PPO", "ppo", "Ppo", "AO"]
    assert len({file_name(label).lower() for label in labels}) == 4
    assert len({file_name(label, labels).lower() for label in labels}) == 4
    assert file_name("AO", labels) == "AO"
    board = Board(Path("logs"))
    for label in labels:
        board.place(label)
    board.close()
    assert len({folder.name.lower() for folder in Path("logs").iterdir()}) == 4


@pytest.mark.slow
def test_numbas_debugging_switch_is_refused_by_name():
    code = "import gymnasium, mestars_env; gymnasium.make('MEStarsRSMA-v0').reset()"
    assert "InputError: mestars cannot run with NUMBA_DISABLE_JIT" in last_words(code, NUMBA_DISABLE_JIT="1")


@pytest.mark.slow
@pytest.mark.parametrize("package", ["agents", "baselines"])
def test_a_users_file_that_hides_a_package_is_named(package):
    Path(f"{package}.py").touch()
    said = last_words("import mestars_bench; mestars_bench.compare([], ['default'])")
    assert f"{package}.py hides the package {package}" in said


@pytest.mark.parametrize("decorator", [compiled, numba.njit])
def test_the_clock_stands_still_while_code_is_compiled(decorator, monkeypatch):
    """Here time passes only inside the compiler."""
    wall, compile_extra = [0.0], numba.core.compiler.compile_extra

    def slowly(*arguments, **options):
        wall[0] += 60
        return compile_extra(*arguments, **options)

    monkeypatch.setattr(clock, "time", type("Time", (), {"perf_counter": lambda: wall[0]}))
    monkeypatch.setattr(clock, "_pauses", clock._Pauses())
    monkeypatch.setattr(numba.core.compiler, "compile_extra", slowly)
    assert decorator(eval("lambda value: 3 * value"))(2) == 6
    assert wall[0] >= 60
    assert clock.now() == 0


def test_a_folder_without_locks_is_used_with_a_warning(monkeypatch):
    def no_flock(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr("filelock.FileLock.acquire", no_flock)
    with pytest.warns(UserWarning, match="cannot be locked"), locked_output_folder(Path("run"), "run.json", ()):
        assert Path("run").is_dir()


def test_a_project_inside_the_environments_folder_is_no_library(monkeypatch):
    monkeypatch.setattr("sys.prefix", "/home/env")
    monkeypatch.setattr("site.getsitepackages", lambda: ["/home/env", "/home/env/Lib/site-packages"])  # as on Windows
    monkeypatch.setattr(modules, "_library_folders", modules._library_folders.__wrapped__)
    is_users_file = modules.is_users_file.__wrapped__
    assert is_users_file("problem", "/home/env/problem.py")
    assert is_users_file("problem", "/home/envs/problem.py")
    assert not is_users_file("problem", "/home/env/Lib/site-packages/problem.py")
