"""An option, a table, a structure or a family is declared in one place, and then works everywhere."""

import inspect
import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from made_up import correlated, decay, numbered_grid

import errorstrata as es
from errorstrata.app.choices import Choices
from errorstrata.app.recipes import as_command, as_python
from errorstrata.app.screens import TASKS
from errorstrata.cli.commands import analysis_command
from errorstrata.jobs.options import FUNCTIONS, Option, options_of
from errorstrata.jobs.table_kind import TableKind
from errorstrata.jobs.tables import TABLES
from errorstrata.mixed.covariance.structure import STRUCTURES, CovarianceStructure
from errorstrata.mixed.families.distributions import Poisson
from errorstrata.mixed.families.family import FAMILIES
from errorstrata.mixed.families.links import LINKS, Linearized, Link

OATS = {"format": 1, "method": "anova", "data": "example:oats", "formula": "yield ~ variety*nitrogen"}


@pytest.fixture(autouse=True)
def forget_toys():
    before = [(known, dict(known)) for known in (STRUCTURES, TABLES, FAMILIES, LINKS)]
    yield
    for known, entries in before:
        known.clear()
        known.update(entries)


def page(method, **options):
    typed = {"response": "yield", "treatments": "variety*nitrogen", "blocks": "block", "covariates": ""}
    messages = TASKS["results"](Choices(data="example:oats", typed=typed, options={"method": method, **options}))
    return "".join(part for message in messages for part in message["parts"].values())


@pytest.mark.parametrize("method", FUNCTIONS)
def test_the_declared_options_are_the_functions_own(method):
    parameters = inspect.signature(getattr(es, FUNCTIONS[method])).parameters.values()
    assert set(options_of(method)) == {one.name for one in parameters if one.kind is one.KEYWORD_ONLY}


def test_a_toy_table_has_its_flag_spec_key_json_form_and_python(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(es.Fit, "best", lambda fit, term, top=1: fit.means(term).nlargest(top, "mean"), raising=False)
    options = Option("term", (str,), choices="terms", label="Best of"), Option("top", (int,), "How many.", label="Top")
    TABLES["best"] = TableKind("fit.best", "The best {term}", options, help="The best levels.", form="The winners")

    words = ["example:oats", OATS["formula"], "--best", "nitrogen", "--top", "2", "--format", "json"]
    printed = json.loads(CliRunner().invoke(analysis_command("anova"), words, catch_exceptions=False).stdout)
    assert [row["nitrogen"] for row in printed["best"]["nitrogen"]] == [0.6, 0.4]

    spec = OATS | {"best": [{"term": "nitrogen", "top": 2}]}
    assert "--best nitrogen --top 2" in as_command(spec)
    exec(as_python(spec))
    assert "123.388889" in capsys.readouterr().out
    assert "The winners" in page("anova") and "The best nitrogen" in page("anova", best=spec["best"])
    (tmp_path / "spec.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in OATS.items())
        + "best = {term = 'variety'}\n"
        + "expect = {table = 'best variety', columns = ['variety', 'n'], rows = [['Marvellous', 24]]}"
    )
    assert isinstance(es.run_spec(tmp_path / "spec.toml"), es.Fit)


def test_a_toy_option_has_its_flag_and_control(monkeypatch):
    declared = replace(options_of("reml")["slopes"], name="tilt", label="Tilt of the field")
    monkeypatch.setattr("errorstrata.jobs.options.ANALYSIS_OPTIONS", [*options_of("reml").values(), declared])
    assert "--tilt" in CliRunner().invoke(analysis_command("reml"), ["--help"]).stdout
    assert "Tilt of the field" in page("reml")
    assert "tilt='common'" in as_python(OATS | {"method": "reml", "tilt": "common"})


def test_a_toy_structure_is_fitted_tested_predicted_and_drawn(tmp_path):
    class Decay(CovarianceStructure):
        """ar1 again, from the defaults for a small dense matrix."""

        keyword, over_time, words, is_serial, has_scale = "decay", "dies away", "a decay", True, False

        @classmethod
        def build(cls, factor, setting):
            structure = cls(factor, 1)
            structure.apart = np.abs(factor.scores()[:, None] - factor.scores())
            structure.lower[:], structure.upper[:] = -0.99, 0.99
            return structure

        def start(self, variances, table):
            return np.array([0.3])

        def matrix(self, parameters):
            return parameters[0] ** self.apart

        def derivative(self, parameters, direction):
            return direction[0] * self.apart * parameters[0] ** np.maximum(self.apart - 1, 0)

        def reported(self, parameters, scale):
            return {f"rho[{self.name}]": parameters[0]}

    rng, field = np.random.default_rng(1), numbered_grid(row=8, col=6)
    field["gen"] = np.concatenate([rng.permutation(12) for _ in range(4)])
    field["y"] = rng.normal(size=12)[field.gen] + correlated(rng, decay(field.row, 0.6) * decay(field.col, 0.4))
    plain, toy, real = (
        es.reml("y ~ gen", field, random="gen", variance=model)
        for model in (None, "decay(row).decay(col)", "ar1(row).ar1(col)")
    )
    assert toy.parameters.estimate.tolist() == pytest.approx(real.parameters.estimate.tolist(), rel=1e-4)
    assert es.compare_fits(plain, toy).p[1] == pytest.approx(es.compare_fits(plain, real).p[1], rel=1e-4)
    assert toy.heritability("gen") == pytest.approx(real.heritability("gen"), rel=1e-4)
    assert "variogram" in es.write_report(toy, tmp_path / "toy.html").read_text("utf-8")
    assert "dies away (decay)" in page("reml")


def test_a_toy_family_and_link_are_fitted_printed_and_offered(oats):
    class Root(Link):
        name = "root"

        def of(self, mu):
            return np.sqrt(mu)

        def inverse(self, eta):
            return eta**2

        def linearized(self, eta):
            return Linearized(eta, eta**2, 1 - eta**2, 2 * eta)

    class Tally(Poisson):
        name, title, summary, links = "tally", "tally", "a tally", ("root",)

    fit = es.glmm("yield ~ nitrogen", oats, family="tally", dispersion="none")
    assert fit.means("nitrogen", scale="response")["mean"].tolist() == pytest.approx(
        oats.groupby("nitrogen")["yield"].mean().tolist()
    )
    assert str(fit).startswith("Tally mixed model") and "root link" in str(fit)
