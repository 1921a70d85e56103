"""`missing` and `order` as flags and as keys of a spec."""

import json

import pytest
from click.testing import CliRunner

import errorstrata as es
from errorstrata.cli import main

TEXT = 'N,y\nhigh,7\nnone,1\n"low, wet",4\nhigh,9\nnone,n.d.\n"low, wet",-999\nnone,3\n'


def test_the_flags():
    flags = ["--missing", "-999,n.d.", "--order", 'N=none,"low, wet",high', "--format", "json"]
    means = json.loads(CliRunner().invoke(main, ["anova", "-", "y ~ N", *flags], input=TEXT).stdout)["means"]["N"]
    assert {row["N"]: row["mean"] for row in means} == pytest.approx({"none": 2, "low, wet": 4, "high": 8})
    assert [row["N"] for row in means] == ["none", "low, wet", "high"]


def test_a_mark_with_a_decimal_comma_does_not_make_zeros_missing():
    result = CliRunner().invoke(main, ["anova", "-", "y ~ N", "--missing", "-999,0"], input=TEXT)
    assert result.exit_code == 2 and "reads two ways" in result.output


def test_the_keys(tmp_path):
    (tmp_path / "trial.csv").write_text(TEXT)
    read = '[read]\nmissing = ["n.d.", -999]\norder.N = ["none", "low, wet", "high"]'
    (tmp_path / "spec.toml").write_text(f'format = 1\nformula = "y ~ N"\ndata = "trial.csv"\n{read}')
    assert es.run_spec(tmp_path / "spec.toml").means("N")["mean"].tolist() == pytest.approx([2, 4, 8])
