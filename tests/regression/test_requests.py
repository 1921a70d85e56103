"""The regression tables from the command, from specs and from exported Python, and the grammar under any text."""

import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import numbered_grid
from numpy.testing import assert_allclose

import errorstrata as es
from errorstrata.app.recipes import as_python, as_toml
from errorstrata.cli import main

QUADRATIC = "yield ~ variety + nitrogen + I(nitrogen**2)"


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_commands_flags_give_the_numbers_of_a_plain_quadratic():
    flags = "-b block --format json --means variety --at nitrogen=0,100 --optimum nitrogen --price-ratio 0.01"
    flags += " --effective-dose nitrogen --reaching 8 --predict variety=Alder,Birch --predict nitrogen=100"
    flags += " --check lack-of-fit --check vcov --check fitted --derived error=V[Units]"
    found = json.loads(run("anova", "example:nitrogen", QUADRATIC, *flags.split()))
    data = es.load_example("nitrogen")
    c, b, a = np.polyfit(data.nitrogen, data["yield"], 2)
    means = pd.DataFrame(found["means_at"]["variety"]).groupby("nitrogen")["mean"].mean()
    assert_allclose(means, np.polyval([c, b, a], [0, 100]))
    assert_allclose(pd.DataFrame(found["predict"])["mean"].mean(), means[100])
    assert_allclose(found["optimum"]["nitrogen"][0]["estimate"], (0.01 - b) / (2 * c))
    assert_allclose(found["effective_dose"]["nitrogen"][0]["estimate"], np.roots([c, b, a - 8]).min())
    assert_allclose([row["estimate"] for row in found["coefficients"][-2:]], [b, c])
    assert [len(found[key]) for key in ("lack_of_fit", "vcov", "fitted", "derived")] == [1, 5, 56, 1]


def test_a_spec_and_its_python_give_the_same_curve(tmp_path, capsys):
    curve = {"x": "nitrogen", "model": "quadratic-plateau", "fixed": "join=180", "slope": 0, "responses": "8"}
    spec = {
        "format": 1,
        "method": "anova",
        "data": "example:nitrogen",
        "formula": "yield ~ nitrogen",
        "blocks": "block",
    }
    spec |= {"curve": [curve], "coefficients": {}}
    (tmp_path / "spec.toml").write_text(as_toml(spec))
    found = json.loads(run("run", tmp_path / "spec.toml", "--format", "json"))
    assert found["curve_optimum"]["nitrogen"][0]["estimate"] == pytest.approx(180)
    exec(as_python(spec))
    assert f"{found['curve_effective_dose']['nitrogen'][0]['estimate']:.6f}"[:-1] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "caption"),
    [
        (["example:nitrogen", QUADRATIC], "The fitted response, with 95%"),
        (["example:baking", "volume ~ temp*time + I(temp**2) + I(time**2)"], "The fitted response."),
        (
            ["example:nitrogen", "yield ~ nitrogen", "--curve", "nitrogen", "--model", "mitscherlich"],
            "The fitted curve",
        ),
        (["example:npk", "yield ~ N*P*K", "--check", "lenth-test"], "The sizes of the effects"),
    ],
)
def test_a_report_has_the_picture(words, caption, tmp_path):
    run("anova", *words, "-o", tmp_path / "report.html")
    assert caption in (tmp_path / "report.html").read_text("utf-8")


DATA = numbered_grid(A=3, x=5, g=3).assign(y=np.random.default_rng(0).normal(size=45), z=np.linspace(-1, 7, 45) ** 2)
ATOMS = st.sampled_from(
    [
        "A",
        "x",
        "z",
        "g",
        "0",
        "1",
        "I(x**2)",
        "log(x)",
        "poly(x,2)",
        "bs(z,df=4)",
        "cr(x,3)",
        "C(x)",
        "I(x*z)",
        "scale(z)",
        "I(1/x)",
        "(1|g)",
        "(x||g)",
    ]
)
FORMULAS = st.recursive(
    ATOMS,
    lambda inner: st.tuples(inner, st.sampled_from([*"+++*:/-"]), inner).map("".join) | inner.map("({})^2".format),
    max_leaves=5,
)
PIECES = [
    *"Axzg+-*/.:^()|,= 1209",
    "**",
    "||",
    "df=",
    "degree=",
    "I(",
    "log(",
    "poly(",
    "bs(",
    "cr(",
    "C(",
    "scale(",
    "1e300",
]


@settings(max_examples=6 * settings().max_examples)
@given(FORMULAS | st.lists(st.sampled_from(PIECES), max_size=12).map("".join), st.sampled_from([es.anova, es.reml]))
def test_any_text_gives_a_model_or_an_input_error(text, method):
    with suppress(es.InputError):
        fit = method(f"y ~ {text}", DATA, covariates="z" if len(text) % 2 else None)
        assert str(fit) and len(fit.coefficients)
        assert_allclose(fit.predict(DATA)["mean"], fit.fitted, atol=1e-7)
