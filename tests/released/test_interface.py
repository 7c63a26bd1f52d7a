"""Programs written for the release keep working."""

import ast
import inspect
import re
from operator import attrgetter

import pytest

import cvvb
from released import program
from support.released import EXPECTED

PUBLIC = EXPECTED["public"]
SOURCE = inspect.getsource(program)
SLOW = {"demonstrating", "drawing", "recovering", "reporting"}
PARTS = [
    pytest.param(part, id=name, marks=[pytest.mark.slow] if name in SLOW else [])
    for name, part in vars(program).items()
    if inspect.isfunction(part) and list(inspect.signature(part).parameters) == ["client"]
]


@pytest.mark.parametrize("part", PARTS)
def test_the_program_runs(part, artefacts, client):
    part(client)


@pytest.mark.parametrize("name", PUBLIC["arguments"])
def test_arguments_keep_their_places_and_defaults(name):
    today = inspect.signature(attrgetter(name)(cvvb)).parameters
    released = {argument: (kind, default) for argument, kind, default in PUBLIC["arguments"][name]}
    for place, (argument, (kind, default)) in enumerate(released.items()):
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(today)[place], today[argument].kind.name) == (argument, kind)
        assert default is None or repr(today[argument].default) == default
    required = {argument for argument, found in today.items() if found.default is found.empty}
    assert required <= released.keys()


def test_the_program_leaves_nothing_out():
    nodes = list(ast.walk(ast.parse(SOURCE)))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    keys = {
        key.value
        for node in nodes
        if isinstance(node, ast.Dict)
        for key in node.keys
        if isinstance(key, ast.Constant)
    }
    assert set(PUBLIC["keys"]) - keys == set()
    for name, arguments in PUBLIC["arguments"].items():
        own = [call for call in calls if ast.unparse(call.func) in (name, f"cvvb.{name}")]
        named = {keyword.arg for call in own for keyword in call.keywords}
        # `**options` passes a dict's keys.
        named |= keys if None in named else set()
        assert {argument for argument, *_ in arguments} - named == set(), name
    lines = [ast.unparse(call) for call in calls if ast.unparse(call.func) == "command"]
    for name, flags in PUBLIC["flags"].items():
        used = " ".join(line for line in lines if line.startswith(f"command('{name} "))
        assert used and set(flags) - set(re.findall(r"--[\w-]+", used)) == set(), name
