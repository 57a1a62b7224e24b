"""Every public name documents its arguments, and has an example that gives what it shows."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import agents
import baselines
import mestars_bench
import mestars_env
from mestars_env.env.single import MEStarsEnv

EXPORTED = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (mestars_env, baselines, agents, mestars_bench)
    for name in package.__all__
}
PUBLIC = {name: value for name, value in EXPORTED.items() if callable(value)} | {"MEStarsEnv": MEStarsEnv}


def undocumented(function, docstring):
    names = set(inspect.signature(function).parameters) - {"self", "args", "kwargs"}
    return [name for name in names if not re.search(rf"^\s+\**{name}: |`{name}`", docstring, re.MULTILINE)]


def own_members(owner):
    """Those that implement another library's interface are documented there."""
    inherited = {name for base in owner.__mro__[1:] for name in vars(base)}
    return {
        name: getattr(owner, name)
        for name, value in vars(owner).items()
        if not name.startswith("_")
        and name not in inherited
        and isinstance(value, property | classmethod | type(undocumented))
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    value = PUBLIC[name]
    is_class = inspect.isclass(value)
    assert undocumented(value.__init__ if is_class else value, value.__doc__) == []
    for member, function in own_members(value).items() if is_class else ():
        assert function.__doc__, member
        assert isinstance(function, property) or undocumented(function, function.__doc__) == [], member


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert [name for name in EXPORTED if f":: {name}\n" not in page or f"\n- `{name}`: " not in page] == []
