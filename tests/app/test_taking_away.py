"""The page's files, spec, command and Python against the command itself."""

import json
import re
import shlex
import shutil
import zipfile
from base64 import b64decode
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import errorstrata as es
from errorstrata.app.choices import Choices
from errorstrata.app.examples import EXAMPLES
from errorstrata.app.formulas import formulas_of
from errorstrata.app.recipes import as_command, as_python, stem_of
from errorstrata.app.reopening import choices_from
from errorstrata.app.screens import TASKS
from errorstrata.app.specs import spec_of
from errorstrata.cli import main
from errorstrata.report.write import FORMATS

SPECS = Path(__file__).parents[2] / "specs"
# The second page opens plans, and neither page takes a second file.
OTHERS = re.compile(r'method = "allocate"|^\[?known\b', re.M)
ANALYSES = [path for path in sorted(SPECS.glob("*.toml")) if not OTHERS.search(path.read_text("utf-8"))]
OATS = Choices(data="example:oats", **EXAMPLES["oats"].choices)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(choices, ending):
    (message,) = TASKS["download"](replace(choices, format=ending))
    path = Path(message["file"]["name"])
    path.write_bytes(b64decode(message["file"]["base64"]))
    return path


def by_command(*arguments):
    result = CliRunner().invoke(main, [*map(str, arguments), "--format", "json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def tables_of(whole):
    return {key: value for key, value in whole.items() if key not in ("title", "call")}


def assert_all_agree(choices):
    """The page's JSON is that of its spec, its command and its Python."""
    shown, spec = json.loads(saved(choices, ".json").read_text("utf-8")), spec_of(choices, formulas_of(choices))
    assert by_command("run", saved(choices, ".toml")) == shown
    assert tables_of(by_command(*shlex.split(as_command(spec))[1:-2])) == tables_of(shown)
    names = {"print": lambda *_: None}
    exec(as_python(spec), names)
    if "table" in shown:
        expected = pd.DataFrame(shown["table"])["F"].astype(float).tolist()
        assert names["fit"].table["F"].tolist() == pytest.approx(expected, nan_ok=True)
    return shown


@pytest.mark.parametrize("path", ANALYSES, ids=lambda path: path.stem)
def test_every_spec_opens_and_gives_the_numbers_that_the_command_gives(path):
    choices = Choices(**choices_from(path.read_bytes(), path.name))
    if choices.data and not choices.is_example:
        file = Path(shutil.copy(SPECS / choices.data, "."))
        choices = replace(choices, data=file.name, upload="key", content=file.read_bytes())
    assert tables_of(assert_all_agree(choices)) == tables_of(by_command("run", path))


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_has_the_structure_of_its_published_analysis(name):
    choices = Choices(data=f"example:{name}", **EXAMPLES[name].choices)
    published = es.run_spec(SPECS / f"{name}.toml").table["F"].dropna().tolist()
    shown = pd.DataFrame(assert_all_agree(choices)["table"])["F"].dropna().tolist()
    assert shown == pytest.approx(published)


def test_tables_with_different_options_send_the_command_by_way_of_the_spec():
    letters = [{"term": "nitrogen", "adjust": "tukey"}]
    for adjust, start in [("tukey", "errorstrata anova"), ("holm", "errorstrata run oats.toml")]:
        choices = replace(OATS, options={"letters": letters, "compare": [{"term": "variety", "adjust": adjust}]})
        assert as_command(spec_of(choices, formulas_of(choices))).startswith(start)
        assert_all_agree(choices)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "reml", "variance": "diag(nitrogen)", "blups": ["block"], "means": ["variety"], "ss_type": 2},
        {"method": "glmm", "family": "binomial", "total": 200, "letters": [{"term": "nitrogen", "scale": "response"}]},
        {"compare": [{"term": "nitrogen", "by": "variety", "control": "0", "alternative": "less", "alpha": 0.1}]},
        {"effect_sizes": {}, "contrast": [{"term": "nitrogen"}]},
        {"simple_effects": [{"term": "nitrogen", "by": "variety"}], "permutation_test": [{"seed": 1}]},
        {"manuscript": [{"adjust": "tukey"}]},
    ],
)
def test_each_kind_of_option_reaches_the_spec_the_command_and_python(options):
    assert_all_agree(replace(OATS, options=options))


def test_a_spec_that_names_a_second_file_is_refused_and_the_file_is_not_read():
    pd.DataFrame(np.eye(6), columns=["I", "II", "III", "IV", "V", "VI"]).to_csv("kin.csv", index=False)
    options = {"method": "reml", "variance": "known(block)", "known": {"block": "kin.csv"}}
    with pytest.raises(es.InputError, match="also needs kin.csv"):
        saved(replace(OATS, options=options), ".json")


def test_awkward_names_and_options_of_reading_reach_the_command_and_python_as_they_are(oats):
    file = Path("it's $HOME `id`.csv")
    oats.rename(columns={"yield": 'yield "dry" (t/ha)', "block": "Rep №"}).to_csv(
        file, sep=";", decimal=",", index=False
    )
    varieties = ["Victory", "Marvellous", "Golden Rain"]
    choices = Choices(
        file.name,
        "key",
        file.read_bytes(),
        read={
            "decimal": ",",
            "labels": ["Rep №"],
            "header": 1,
            "missing": ["-99", "n.d."],
            "order": {"variety": varieties},
        },
        roles={"Rep №": "group", "variety": "treatment", 'yield "dry" (t/ha)': "response"},
        answers={"restarts Rep №": ["none"], "repeated": ["samples"], 'kind of yield "dry" (t/ha)': ["measured"]},
    )
    assert assert_all_agree(choices)["table"][1]["F"] == pytest.approx(893.18056 / 601.33056)


@pytest.mark.parametrize("ending", FORMATS)
def test_each_format_is_saved_with_the_tests_in_it(ending):
    path = saved(OATS, ending)
    assert path.name == f"oats-report{'.zip' if ending == '.tex' else ending}"
    if ending == ".xlsx":
        assert pd.read_excel(path, "table", engine="openpyxl")["F"].max() == pytest.approx(37.68565)
    elif part := {".docx": "word/document.xml", ".tex": "oats-report.tex"}.get(ending):
        with zipfile.ZipFile(path) as archive:
            assert b"37.69" in archive.read(part)
    else:
        assert "37.6" in path.read_text("utf-8")


def test_the_page_shows_the_report_that_it_saves_and_its_tables_come_before_the_pictures():
    *_, early, whole = (message["parts"].get("report") for message in TASKS["results"](OATS))
    page = saved(OATS, ".html").read_text("utf-8")
    tables, pictures = re.compile("<table>.*?</table>", re.S), re.compile("<img .*?>")
    assert tables.findall(early) == tables.findall(whole) == tables.findall(page) != []
    assert pictures.findall(whole) == pictures.findall(page) and len(pictures.findall(early)) == 1


def test_the_options_of_another_method_are_kept_but_not_used():
    choices = replace(OATS, options={"method": "anova", "df_method": "satterthwaite"})
    assert "df_method" not in spec_of(choices, formulas_of(choices))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('formula = "y ~ A"', "which format"),
        ("format = 1", "lacks the key 'formula'"),
        ('format = 1\nformula = "y ~ A"\nslopes = "common"', "anova does not take"),
        ('format = 1\nformula = "y ~ A"\nblocks = 3', "must be text"),
    ],
)
def test_a_spec_that_the_command_refuses_is_refused(text, cause):
    with pytest.raises(es.InputError, match=cause):
        choices_from(text.encode(), "spec.toml")


def test_saved_files_are_named_after_the_data_and_hold_no_folder():
    assert [stem_of({"data": name}) for name in ("../a/b.csv", "c:\\d\\e f.xlsx", "<>.csv")] == ["b", "e f", "analysis"]
