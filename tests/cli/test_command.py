"""The command, as a user runs it."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy import stats
from trials import grid, with_data

import errorstrata as es
from errorstrata.cli import main

OATS = "example:oats 'yield ~ variety*nitrogen' --blocks block/variety/nitrogen"
PLAN = "'y ~ A*B' -b Block/A/B -f Block=4 -f A=dry,wet -f B=0,50,100"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(arguments, status=0, stdin=None):
    result = CliRunner().invoke(main, shlex.split(arguments), input=stdin, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def stored(arguments, **options):
    return json.loads(run(f"{arguments} --format json", **options).stdout)


def test_the_text_is_what_python_prints(oats_fit):
    assert run(f"anova {OATS}").stdout == f"{oats_fit}\n"


def test_standard_input_is_read(oats):
    found = stored("anova - 'yield ~ variety + Error(block/variety)'", stdin=oats.to_csv(sep=";", decimal=","))
    assert found["table"][1]["F"] == approx(1.485, abs=5e-4)


def test_every_kind_of_comparison_can_be_asked_for(oats_fit):
    found = stored(
        f"anova {OATS} --compare nitrogen --letters nitrogen --by variety --adjust tukey --sed variety.nitrogen "
        "--lsd-method cochran-cox --poly variety.nitrogen --contrast nitrogen:some=-3,1,1,1 --alpha 0.1 "
        "--check expected-mean-squares --means variety"
    )
    family = {"by": "variety", "adjust": "tukey", "alpha": 0.1}
    expected = {
        ("compare", "nitrogen"): oats_fit.compare("nitrogen", **family),
        ("letters", "nitrogen"): oats_fit.letters("nitrogen", **family),
        ("sed", "variety.nitrogen"): oats_fit.sed("variety.nitrogen", df_method="cochran-cox", alpha=0.1),
        ("contrast", "nitrogen"): oats_fit.contrast("nitrogen", {"some": [-3, 1, 1, 1]}),
    }
    for (kind, term), table in expected.items():
        assert found[kind][term] == table.to_dict("records")
    assert [row["num_df"] for row in found["contrast"]["variety.nitrogen"]] == [2, 2, 2]
    assert list(found["means"]) == ["variety"] and len(found["expected_mean_squares"]) == 6


def test_dunnetts_control_may_be_a_number():
    rows = stored(f"anova {OATS} --compare nitrogen --adjust dunnett --control 0")["compare"]["nitrogen"]
    assert [(row["nitrogen_1"], row["nitrogen_2"]) for row in rows] == [(0.2, 0), (0.4, 0), (0.6, 0)]


def test_every_check_can_be_asked_for_in_text_and_json():
    checks = ["among_within", "covariate_effects", "slope_homogeneity", "manova"]
    arguments = "anova example:cabbages 'VitC ~ Cult*Date' -c HeadWt --check " + " --check ".join(checks)
    found, text = stored(arguments.replace("_", "-")), run(arguments.replace("_", "-")).stdout
    assert [len(found[check]) for check in checks] == [3, 3, 3, 3]
    assert "not for routine use" in text


def test_wide_repeated_measures_are_stacked_and_checked():
    wide = es.load_example("repeated_measures").pivot(index=["Subject", "Treat"], columns="Time", values="Y")
    wide.to_csv("wide.csv")
    found = stored(
        "anova wide.csv 'Y ~ Treat*Time' -b Subject/Time --stack T1,T2,T3 --into Time,Y --repeated-measures Subject"
    )
    assert found["repeated_measures"][0]["epsilon_gg"] == approx(0.9351, abs=5e-5)


def test_reml_takes_its_own_options():
    found = stored("reml example:orthodont 'distance ~ Sex*age' -b Subject/age --ar1 age --df-method satterthwaite")
    assert found["call"]["df_method"] == "satterthwaite" and found["rho"][0]["factor"] == "age"


def test_a_field_book_is_read_back_once_it_is_filled_in(tmp_path):
    assert "--seed 7" in run(f"design {PLAN} --seed 7 -o book.csv").stdout
    book = pd.read_csv("book.csv")
    assert book.columns.tolist() == ["unit", "Block", "A_position", "A", "B_position", "B", "y"]
    assert "No row has a value for y" in run("anova book.csv 'y ~ A*B' -b Block/A/B", 2).stderr
    book.assign(y=np.random.default_rng(0).random(24)).to_csv("book.csv", index=False)
    lines = [(row["stratum"], row["source"], row["df"]) for row in stored(f"design {PLAN}")["skeleton"]]
    found = stored("anova book.csv 'y ~ A*B' -b Block/A/B")["table"]
    assert [(row["stratum"], row["source"], row["df"]) for row in found] == lines
    assert "may hold results" in run(f"design {PLAN} --seed 7 -o book.csv", 2).stderr


def test_a_field_books_labels_are_not_run_by_a_spreadsheet(tmp_path):
    run("design A -b Block -f Block=2 -f A=-N,=1+1 -o book.csv")
    assert set(pd.read_csv("book.csv").A) == {"'-N", "'=1+1"}
    assert set(es.read_table("book.csv").A) == {"-N", "=1+1"}


def test_a_key_makes_a_latin_square():
    found = stored("design T -b Row*Col -f Row=4 -f Col=4 -f T=4 --key T=Row+Col --seed 1")
    assert [row["df"] for row in found["skeleton"]] == [3, 3, 3, 6] and len(found["plan"]) == 16


def test_power_can_be_asked_for():
    found = stored(f"design {PLAN} --component Block=1 --component Block.A=1 --component Block.A.B=1 --effect A=0,2")
    assert found["power"][0]["power"] == approx(stats.ncf.sf(stats.f.isf(0.05, 1, 3), 1, 3, 24 / 4))


def test_many_responses_go_to_a_table():
    with_data(grid(Block=3, A=4), 0, columns=["gene1", "gene2", "height", "other"]).to_csv("many.csv", index=False)
    run("anova many.csv A -b Block --responses 'gene*,height' -o tests.csv")
    assert pd.read_csv("tests.csv").dropna(subset="q").response.tolist() == ["gene1", "gene2", "height"]
    assert "Analysis of 2 responses" in run("anova many.csv A -b Block --responses 'gene*'").stdout


@pytest.mark.parametrize(
    ("ending", "start"), [("html", b"<!DOCTYPE"), ("xlsx", b"PK"), ("md", b"# "), ("json", b"{"), ("txt", b"Analysis")]
)
def test_the_ending_chooses_the_format(tmp_path, ending, start):
    assert run(f"anova {OATS} --means variety -o report.{ending}").stdout == ""
    assert (tmp_path / f"report.{ending}").read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("anova absent.csv 'y ~ A'", "Check the path"),
        ("anova bad.txt 'y ~ A'", "'12o' in line 5"),
        ("anova bad.txt 'y ~ A' -o bad.txt", "is the input"),
        (f"anova {OATS} -o report.doc", "names no format"),
        (f"anova {OATS} --adjust tukey", "does nothing alone"),
        (f"anova {OATS} --means variety --alpha 0.01", "--alpha does nothing alone"),
        (f"anova {OATS} --lsd-method cochran-cox", "--lsd-method does nothing alone. Add --sed"),
        (f"reml {OATS} --weights equal", "--weights does nothing alone"),
        (f"anova {OATS} --contrast nitrogen:a=1,x", "numbers separated by commas"),
        (f"anova {OATS} --contrast nitrogen:a=1,1/0", "numbers separated by commas"),
        (f"anova {OATS} --check manova", "needs a covariate"),
        ("design A*B -f A=2", "no column 'B'"),
        ("design A", "--factor"),
        ("run bad.txt", "is not a spec"),
    ],
)
def test_bad_input_gives_status_2_and_a_message(tmp_path, arguments, message):
    (tmp_path / "bad.txt").write_text(content := "Trial\nA,y\na,1\na,2\nb,12o\nb,4\n")
    result = run(arguments, 2)
    assert message in result.stderr and result.stdout == ""
    assert [path.read_text() for path in tmp_path.iterdir()] == [content]


def test_a_contrast_takes_fractions_and_shows_which_level_got_each_weight(oats):
    means = oats.groupby("variety")["yield"].mean()
    text = run(f"anova {OATS} --contrast 'variety:rest=1/2,1/2,-1' --compare variety --control Victory").stdout
    assert f"{(means['Golden Rain'] + means['Marvellous']) / 2 - means['Victory']:.2f}" in text
    assert "weight in rest Golden Rain 0.5000 Marvellous 0.5000 Victory -1.0000" in " ".join(text.split())
    assert "(against Victory)" in text and "no contrast" not in text
    assert "no contrast" in run(f"anova {OATS} --contrast nitrogen:some=-1,.33,.33,.33").stdout


def test_the_oats_analysis_imports_no_heavy_library():
    code = f"from errorstrata.cli import main; main({['anova', *shlex.split(OATS)]}, standalone_mode=False)"
    # Older versions of scipy.special import scipy.sparse themselves.
    code = f"import sys, scipy.special; before = set(sys.modules); {code}; print(*set(sys.modules) - before)"
    added = set(subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1].split())
    assert "pandas" in added and not {"scipy.stats", "scipy.sparse", "matplotlib", "patsy", "tqdm"} & added


def test_progress_shows_on_a_terminal_alone(oats, capsys, monkeypatch):
    monkeypatch.setattr("errorstrata.progress.DELAY_SECONDS", 0)
    for terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        es.anova_many(["yield"], "variety", oats)
        es.reml("yield ~ variety", oats, blocks="block")
        shown = capsys.readouterr().err
        assert ("Analysing" in shown, "REML" in shown) == (terminal, terminal)


def as_json(*arguments):
    result = CliRunner().invoke(main, [*arguments, "--format", "json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_the_reporting_flags_give_the_tables_of_the_python_methods(oats):
    flags = (
        "--split nitrogen=1 --split variety:c=1,1,-2 --trends nitrogen --degree 2 --simple-effects nitrogen --by "
        "variety"
    )
    flags += " --compare nitrogen --scale response --alternative less --check effect-sizes --seed 3 --permutations 99"
    found = as_json("anova", "example:oats", "log(yield) ~ variety*nitrogen", "-b", "block/variety", *flags.split())
    fit = es.anova("log(yield) ~ variety*nitrogen", oats, blocks="block/variety")
    for rows, table, column in [
        (found["split"], fit.split({"nitrogen": 1, "variety": {"c": [1, 1, -2]}}), "ss"),
        (found["trends"]["nitrogen"], fit.trends("nitrogen", by="variety", degree=2), "estimate"),
        (found["simple_effects"]["nitrogen"], fit.simple_effects("nitrogen", by="variety"), "F"),
        (
            found["compare"]["nitrogen"],
            fit.compare("nitrogen", by="variety", scale="response", alternative="less"),
            "upper",
        ),
        (found["response_means"]["variety"], fit.means("variety", scale="response"), "mean"),
        (found["effect_sizes"], es.effect_sizes(fit), "partial_eta2"),
        (found["assumptions"], es.assumptions(fit), "p"),
        (found["permutation_test"], es.permutation_test(fit, permutations=99, seed=3), "p"),
    ]:
        assert [row[column] for row in rows] == pytest.approx(table[column].tolist())


def test_a_kinship_file_serves_the_command_and_a_spec_and_is_never_replaced(tmp_path):
    labels = [f"G{number:02}" for number in range(1, 43)]
    kinship = pd.DataFrame(0.5 * np.eye(42) + 0.5 * np.kron(np.eye(14), np.ones((3, 3))), labels, labels)
    kinship.to_csv(path := tmp_path / "kinship.txt")
    variance = "known(gen) + ar1(row).ar1(col)"
    fit = es.reml(
        "yield ~ gen", es.load_example("field_trial"), random="gen", variance=variance, known={"gen": kinship}
    )
    command = [
        "reml",
        "example:field_trial",
        "yield ~ gen",
        "--random",
        "gen",
        "--variance",
        variance,
        "--known",
        f"gen={path}",
    ]
    (tmp_path / "spec.toml").write_text(f"""
        format = 1
        method = "reml"
        data = "example:field_trial"
        formula = "yield ~ gen"
        random = "gen"
        variance = "{variance}"
        known = {{gen = "kinship.txt"}}
        blups = "gen"
        covariance = ["row"]
        compare_fits = {{variance = "known(gen)"}}
    """)
    for found in (
        as_json(*command, "--blups", "gen", "--covariance", "row", "--compare-fits", "known(gen)"),
        as_json("run", str(tmp_path / "spec.toml")),
    ):
        assert [row["effect"] for row in found["blups"]["gen"]] == pytest.approx(fit.blups("gen").effect.tolist())
        assert found["compare_fits"][1]["df"] == 2 and len(found["covariance"]["row"]) == 78
        assert found["heritability"]["gen"][0]["heritability"] == pytest.approx(fit.heritability("gen"))
    assert CliRunner().invoke(main, [*command, "-o", str(path)]).exit_code == 2
    assert CliRunner().invoke(main, [*command, "-o", str(tmp_path / "field.html")]).exit_code == 0
    page = (tmp_path / "field.html").read_text("utf-8")
    assert all(
        words in page
        for words in ("variogram", "The field: the data, the fitted trend", "first-order autoregression over row")
    )


@pytest.mark.parametrize("ending", ["html", "xlsx", "md", "json", "docx", "tex"])
def test_a_glmm_with_infinite_df_goes_into_every_format(tmp_path, ending):
    command = [
        "glmm",
        "example:aphids",
        "infested ~ spray",
        "--family",
        "binomial",
        "--total",
        "40",
        "--dispersion",
        "none",
    ]
    result = CliRunner().invoke(
        main, [*command, "--letters", "spray", "--adjust", "Tukey", "-o", str(tmp_path / f"a.{ending}")]
    )
    assert result.exit_code == 0 and (tmp_path / f"a.{ending}").stat().st_size > 2000


def test_only_the_head_of_a_long_table_is_printed(tmp_path):
    pd.DataFrame({"T": np.arange(400) // 2, "y": np.sin(np.arange(400) ** 2)}).to_csv(tmp_path / "a.csv", index=False)
    command = ["anova", str(tmp_path / "a.csv"), "y ~ T", "--compare", "T"]
    text = CliRunner().invoke(main, command).stdout
    assert (
        "first 100 of 19,900 rows" in text and len(text) < 20_000 and len(as_json(*command)["compare"]["T"]) == 19_900
    )
