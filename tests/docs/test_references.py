"""The manual names only what exists, and its references leave nothing out."""

import ast
import inspect
import re
import tomllib

import pytest
import typer.main

import cvvb
from cvvb.cli import _application
from cvvb.study import schema as keys
from docs.pages import PAGES, ROOT, blocks, read, spans

APPLICATION = typer.main.get_command(_application())
FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")
COMMAND_LINE = re.compile(r"\s*(?:\$ )?(?:\S*/)?cvvb +(.*)")
every_page = pytest.mark.parametrize(
    "page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix()
)


def flags(command):
    return {name for option in command.params for name in option.opts if name.startswith("--")}


def faults(text):
    """The commands and flags that `text` uses and cvvb lacks."""
    shell = [code for language, code in blocks(text) if language in ("", "sh", "bash", "console")]
    lines = [line for code in shell for line in code.replace("\\\n", " ").splitlines()]
    found = []
    for used in filter(None, map(COMMAND_LINE.fullmatch, lines + spans(text))):
        arguments = re.split(r" [#|>]| &&", used[1])[0]
        name = arguments.split()[0]
        command = APPLICATION if re.match("-|COMMAND", name) else APPLICATION.commands.get(name)
        if command is None:
            found.append(name)
        else:
            found += sorted(set(FLAG.findall(arguments)) - flags(command) - {"--help"})
    return found


def test_a_wrong_command_or_flag_is_noticed():
    text = "Try `cvvb rnu x`.\n```console\n$ scripts/cvvb run s.toml \\\n  --out a --fast\n```\n"
    assert faults(text) == ["--fast", "rnu"]


@every_page
def test_commands_and_flags_exist(page):
    assert faults(page.read_text(encoding="utf-8")) == []


@every_page
def test_examples_parse(page):
    parsers = {"toml": tomllib.loads, "python": ast.parse}
    for language, code in blocks(page.read_text(encoding="utf-8")):
        if language in parsers:
            assert parsers[language](code)


def test_the_command_reference_has_exactly_the_commands_and_their_flags():
    usages = [code for _, code in blocks(read("commands.md"))]
    documented = {usage.split()[1]: set(FLAG.findall(usage)) for usage in usages}
    assert documented == {name: flags(command) for name, command in APPLICATION.commands.items()}


def test_the_api_reference_has_exactly_the_public_names():
    assert set(re.findall(r"`cvvb\.(\w+)", read("api.md"))) == set(cvvb.__all__)


def test_the_api_reference_has_each_signature():
    documented = spans(read("api.md"))
    for name in cvvb.__all__:
        if inspect.isfunction(function := getattr(cvvb, name)):
            parameters = inspect.signature(function).parameters.values()
            bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
            assert f"cvvb.{name}{bare}".replace("'", '"') in documented


@pytest.mark.parametrize("name", ["Results", "Fit", "Recovery"])
def test_the_api_reference_has_each_attribute(name):
    (row,) = (line for line in read("api.md").splitlines() if line.startswith(f"| `cvvb.{name}`"))
    kind = getattr(cvvb, name)
    public = {x for x in [*vars(kind), *inspect.get_annotations(kind)] if not x.startswith("_")}
    assert public <= set(spans(row))


def test_every_figure_is_listed():
    called = {span.split("(")[0] for span in spans(read("report.md"))}
    assert set(cvvb.figures.__all__) <= called


def test_every_study_key_is_listed():
    tables = [x for x in vars(keys).values() if isinstance(x, type) and hasattr(x, "model_fields")]
    names = {field.alias or name for table in tables for name, field in table.model_fields.items()}
    listed = {
        word
        for span in spans(read("study.md") + read("data.md"))
        for word in re.findall(r"\w+", span)
    }
    assert {"rt_unit", "target_se"} <= names
    assert names - listed == set()


def test_the_paths_on_the_contributors_pages_exist():
    homes = [ROOT / x for x in ("", "cvvb_core", "pipeline", "pipeline/cvvb", "tests")]
    homes += [ROOT / "cvvb_core" / "families", ROOT / "tests" / "released"]
    text = read("architecture.md") + read("contributing.md")
    paths = {span for span in spans(text) if re.fullmatch(r"\w[\w/.]*(/|\.py|\.xz)", span)}
    outside = {"site/", "studies/", "reference/", "cases/"}
    assert "vi/" in paths
    assert [x for x in paths - outside if not any((home / x).exists() for home in homes)] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {cvvb.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
