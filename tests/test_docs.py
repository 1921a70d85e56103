"""Every example in the README, the manual and the docstrings, and the manual's lists of names."""

import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import errorstrata as es
from errorstrata import limits
from errorstrata.api.each import Series
from errorstrata.api.interaction import Biplot
from errorstrata.api.regression import Curve
from errorstrata.cli import main
from errorstrata.formula.expressions import FUNCTIONS

TOP = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]}
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def text_of(name):
    return PAGES[name].read_text("utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(name), re.M | re.S)


def pages_with(language):
    return pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, language)])


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    for folder in ("docs", "specs"):
        shutil.copytree(TOP / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)


def run_doctest(text, name, **names):
    # An empty line would end the expected output.
    test = doctest.DocTestParser().get_doctest(re.sub(r"\n+", "\n", text), names, name, None, 0)
    with pd.option_context("display.width", 200, "display.max_columns", 30):
        failed, attempted = doctest.DocTestRunner(optionflags=FLAGS).run(test)
    assert attempted and not failed


@pages_with("pycon")
def test_python_examples_print_what_the_page_shows(name):
    run_doctest("".join(blocks(name, "pycon")), name)


def public_members():
    for kind in (Curve, Series, Biplot):
        yield from ((f"{kind.__name__}.{name}", getattr(kind, name)) for name in dir(kind) if name[0] != "_")
    for name in es.__all__:
        member = getattr(es, name)
        if inspect.isclass(member) and issubclass(member, Exception):
            continue
        if inspect.isfunction(member) or member is es.Design:
            yield name, member
        if inspect.isclass(member):
            yield from ((f"{name}.{inner}", getattr(member, inner)) for inner in dir(member) if inner[0] != "_")


HELP = {inspect.getdoc(member): name for name, member in public_members()}


@pytest.mark.parametrize("text", HELP, ids=HELP.values())
def test_help_has_an_example_that_holds(text, oats, oats_fit, sp2):
    mixed = es.reml("yield ~ variety*nitrogen", oats, blocks="block/variety")
    dose = es.anova("yield ~ variety + nitrogen + I(nitrogen**2)", oats, blocks="block/variety")
    curve = oats_fit.curve("nitrogen", "quadratic-plateau") if "curve." in text else None
    names = {"fit": oats_fit, "adjusted": sp2, "mixed": mixed, "dose": dose, "curve": curve}
    if "trials." in text:
        names["trials"] = es.fit_each("anova", "yield ~ gen", es.load_example("series"), by="env", blocks="rep")
    if re.search(r"axes[.,]", text):
        names["axes"] = es.ammi(es.anova("yield ~ env*gen", es.load_example("series"), blocks="env.rep"), "gen", "env")
    run_doctest(text.partition("Examples\n")[2], HELP[text], es=es, oats=oats, **names)


def test_help_describes_every_parameter_and_the_result():
    for name, member in public_members():
        text = inspect.getdoc(member)
        described = re.findall(r"^(\w[\w, ]*)(?: :.*)?$", text.partition("Parameters\n")[2], re.M)
        parameters = inspect.signature(member).parameters if callable(member) else []
        assert set(parameters) - {"self"} <= set(", ".join(described).split(", ")), name
        assert "Returns\n" in text or inspect.isclass(member), name


@pages_with("console")
def test_commands_succeed_and_print_what_the_page_shows(name):
    for example in re.split(r"^\$ ", "".join(blocks(name, "console")).replace("\\\n", ""), flags=re.M)[1:]:
        command, _, shown = example.partition("\n")
        result = CliRunner().invoke(main, shlex.split(command)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert doctest.OutputChecker().check_output(shown or "...", result.stdout, FLAGS), result.stdout


def test_the_readmes_first_command_analyses_the_oats(oats_fit):
    arguments = shlex.split(blocks("README", "sh")[0].split("&&")[-1])[1:]
    assert CliRunner().invoke(main, arguments).stdout == f"{oats_fit}\n"


@pages_with("toml")
def test_the_example_spec_runs(name):
    Path("spec.toml").write_text(blocks(name, "toml")[0])
    assert "expected values hold" in CliRunner().invoke(main, ["run", "spec.toml"]).stdout


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_a_file_and_a_heading(name):
    for target, heading in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text_of(name)):
        path = PAGES[name].parent / target
        assert path.exists(), target
        assert not heading or f"# {heading.replace('-', ' ')}\n" in path.read_text("utf-8").lower()


def test_the_manual_lists_every_public_name_flag_function_and_limit():
    members = [name for kind in (es.Fit, es.RemlFit, es.Design) for name in dir(kind) if not name.startswith("_")]
    flags = [
        option.opts[0] for command in main.commands.values() for option in command.params if option.opts[0][0] == "-"
    ]
    sizes = [f"| {value:,} |" for name, value in vars(limits).items() if name.isupper()]
    assert [name for name in es.__all__ + members if f"`{name}" not in text_of("python")] == []
    assert [flag for flag in flags if f"`{flag}" not in text_of("command") + text_of("data")] == []
    assert [name for name in FUNCTIONS if f"`{name}`" not in text_of("formulas")] == []
    assert [size for size in sizes if size not in text_of("limits")] == []
