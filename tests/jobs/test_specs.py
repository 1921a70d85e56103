"""Every file in specs/, and the spec format itself."""

import json
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner
from pytest import approx

import errorstrata as es
from errorstrata.cli import main

SPECS = Path(__file__).parents[2] / "specs"
STORED = Path(__file__).parents[1] / "stored"
OATS = 'format = 1\ndata = "example:oats"\nformula = "yield ~ variety"\nblocks = "block/variety"\n'


def output(path):
    result = CliRunner().invoke(main, ["run", str(path), "--format", "json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("path", sorted(SPECS.glob("*.toml")), ids=lambda path: path.stem)
def test_a_spec_gives_its_expected_values(path):
    spec = tomllib.loads(path.read_text("utf-8"))
    assert spec["source"] and all(entry["source"] for entry in spec["expect"])
    result = CliRunner().invoke(main, ["run", str(path)], catch_exceptions=False)
    assert "expected values hold" in result.output, result.output


def test_the_deepest_spec_has_96_error_lines_and_223_in_all():
    table = es.run_spec(SPECS / "deep.toml").table
    assert ((table.source == "Residual").sum(), len(table)) == (96, 223)


def assert_holds(found, stored):
    """Later releases may add keys, but must keep those that were stored."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"errorstrata", "notes"}:
            assert_holds(found[key], stored[key])
    elif isinstance(stored, list):
        for one, other in zip(found, stored, strict=True):
            assert_holds(one, other)
    else:
        assert found == (approx(stored, rel=1e-5, abs=1e-7) if isinstance(stored, float) else stored)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.toml")), ids=lambda path: path.stem)
def test_a_stored_spec_still_gives_its_stored_json(path):
    # This guards the two formats. Whether the numbers are right is for the other tests.
    found, stored = output(path), json.loads(path.with_suffix(".json").read_text("utf-8"))
    # The stored residuals were standardized without leverage. test_residuals.py holds the right values.
    named = {(row["stratum"], row["unit"]): row for row in found.get("large_residuals", [])}
    for row in stored.pop("large_residuals", []):
        again = named[row["stratum"], row["unit"]]
        assert again.keys() >= row.keys() and again["residual"] == approx(row["residual"], rel=1e-5)
    assert_holds(found, stored)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OATS + "covariate = 'z'", "unknown key 'covariate'. Did you mean 'covariates'"),
        (OATS + "ar1 = 'block'", "unknown key 'ar1'"),
        (OATS + "[[compare]]\nterm = 'variety'\nadjustment = 'tukey'", "Did you mean 'adjust'"),
        (OATS + "[[compare]]\nadjust = 'tukey'", "lacks the key 'term'"),
        (OATS + "ss_type = '3'", "a whole number"),
        (OATS.replace("format = 1", "format = 2"), "format 2.*Upgrade"),
        (OATS.replace("format = 1", ""), "format = 1"),
        (OATS + "[[", "is not a spec"),
        (OATS + "covariates = \"__import__('os')\"", "no meaning in a formula"),
        (OATS + "[[expect]]\ntable = 'table'\ncolumns = ['source', 'df']\nrows = [['variety', 3]]", "df is 2, not 3"),
        (OATS + "[[expect]]\ntable = 'table'\ncolumns = ['source', 'df']\nrows = [['block', 5]]", "0 rows match"),
    ],
    ids=range(11),
)
def test_a_faulty_spec_is_refused(tmp_path, text, message):
    (tmp_path / "spec.toml").write_text(text)
    with pytest.raises(es.InputError, match=message):
        es.run_spec(tmp_path / "spec.toml")


def test_data_are_found_beside_the_spec_and_never_overwritten(tmp_path, oats, oats_fit):
    oats.to_csv(tmp_path / "oats.txt", sep=";", decimal=",", index=False)
    (tmp_path / "spec.toml").write_text(OATS.replace("example:oats", "oats.txt") + "[read]\ndecimal = ','")
    assert es.run_spec(tmp_path / "spec.toml").table.F[1] == approx(oats_fit.table.F[1])
    result = CliRunner().invoke(main, ["run", str(tmp_path / "spec.toml"), "-o", str(tmp_path / "oats.txt")])
    assert result.exit_code == 2 and "is the input" in result.stderr
