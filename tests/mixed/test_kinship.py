"""VanRaden's matrix, and a large kinship fitted by one eigendecomposition, held to dense matrices."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from dense import kenward_roger, model_matrix, same
from dense_reml import assert_is_the_maximum, derivatives_of, estimates
from numpy.testing import assert_allclose

import errorstrata as es
from errorstrata.cli import main

LINES, WITH_DATA = 250, 240


def markers(count):
    return pd.DataFrame(np.random.default_rng(1).binomial(2, 0.3, (LINES, count)))


def test_kinship_is_vanradens_whatever_the_coding():
    counts = markers(2500).astype(float)
    counts.iloc[3, 5], counts[7] = np.nan, 2
    rates = counts.mean() / 2
    centred = (counts - 2 * rates).fillna(0).to_numpy()
    for coded in (counts, counts - 1, counts.to_numpy(), counts.rename(index=str).reset_index()):
        assert_allclose(es.kinship(coded), centred @ centred.T / (2 * rates @ (1 - rates)), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.mask(table.index.to_series() == 4, 9, axis=0), "marker 0 is 9 for 4"),
        (lambda table: table.assign(last="AA"), "last does not hold numbers"),
        (lambda table: table.rename(index={1: 0}), "line 0 has several rows"),
        (lambda table: 0 * table, "No marker differs"),
    ],
)
def test_markers_that_cannot_be_used_are_named(change, message):
    with pytest.raises(es.DataError, match=message):
        es.kinship(change(markers(5)))


@pytest.mark.parametrize(
    ("count", "copies", "options"), [(600, 0, {}), (100, 150, {"blocks": "B", "unit_weights": "w"})]
)
def test_a_large_kinship_gives_the_dense_fit_tests_and_predictions(count, copies, options):
    """The second is singular, and has unequal replication, blocks and weights. Ten lines have no data."""
    matrix, rng = es.kinship(markers(count)), np.random.default_rng(2)
    data = pd.DataFrame({"G": np.append(np.arange(WITH_DATA), rng.integers(WITH_DATA, size=copies))})
    data = data.assign(
        A=rng.integers(3, size=len(data)), B=rng.integers(5, size=len(data)), w=rng.uniform(1, 3, len(data))
    )
    merit = (markers(count) - 0.6) @ rng.normal(size=count) / np.sqrt(0.42 * count)
    data["y"] = merit.to_numpy()[data.G] + rng.normal(size=5)[data.B] * bool(copies) + rng.normal(size=len(data))
    fit = es.reml("y ~ A + G", data, random="G", variance="known(G) + Units", known={"G": matrix}, **options)
    assert fit._record.fitted.rotation is not None
    with_data, y, x = matrix.to_numpy()[:, data.G], data.y.to_numpy(), model_matrix(data, [["A"]])

    def variance(p):
        blocks = p[0] * same(data, "B") if copies else 0
        return blocks + p[-2] * with_data[data.G] + p[-1] * np.diag(1 / data.w if copies else np.ones(len(data)))

    projector, found = assert_is_the_maximum(fit, y, x, variance), estimates(fit)
    expected = kenward_roger(y, x, variance(found), derivatives_of(variance, found), np.eye(3)[1:])
    assert_allclose(fit.table[["F", "den_df"]].iloc[0], expected, rtol=1e-5)
    errors, blups = found[-2] * matrix.to_numpy() - found[-2] ** 2 * with_data @ projector @ with_data.T, fit.blups("G")
    assert_allclose(blups.effect, found[-2] * with_data @ projector @ y, atol=1e-7)
    assert_allclose(blups.se**2, errors.diagonal(), rtol=1e-6)
    centring = np.pad(np.eye(WITH_DATA) - 1 / WITH_DATA, (0, LINES - WITH_DATA))
    assert fit.heritability("G") == pytest.approx(1 - np.vdot(centring, errors) / np.vdot(centring, found[-2] * matrix))
    assert_allclose(fit.residuals.iloc[:, -1], found[-1] * projector @ y / (data.w if copies else 1), atol=1e-7)


def test_a_large_matrix_that_is_no_covariance_is_refused():
    matrix = es.kinship(markers(300)) - 0.3 * np.eye(LINES)
    data = pd.DataFrame({"G": range(LINES), "y": np.random.default_rng(0).normal(size=LINES)})
    with pytest.raises(es.DataError, match="not positive semidefinite: its least eigenvalue is -0.3"):
        es.reml("y ~ G", data, random="G", variance="known(G) + Units", known={"G": matrix})


def test_the_command_takes_markers(tmp_path):
    table, rng = markers(40).iloc[:30].add_prefix("m"), np.random.default_rng(3)
    data = pd.DataFrame({"G": np.arange(60) // 2, "y": table.m0.to_numpy().repeat(2) + rng.normal(size=60)})
    table.to_csv(tmp_path / "markers.csv", index_label="line")
    data.to_csv(tmp_path / "trial.csv", index=False)
    words = [
        str(tmp_path / "trial.csv"),
        "y ~ 1",
        "--variance",
        "known(G)",
        "--known",
        f"G=markers:{tmp_path / 'markers.csv'}",
    ]
    printed = json.loads(CliRunner().invoke(main, ["reml", *words, "--format", "json"]).stdout)
    assert printed["fit"][0]["loglik"] == pytest.approx(
        es.reml("y ~ 1", data, variance="known(G)", known={"G": es.kinship(table)}).loglik
    )
