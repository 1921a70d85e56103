"""Breeders' trials: single plots, kinships and their files."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from made_up import command, correlated, decay, estimate, numbered_grid, predictions, single_plots, soil_covariance

import errorstrata as es


def test_unreplicated_lines_are_predicted_and_not_the_soil():
    field, _ = single_plots()
    fit = es.reml("y ~ gen", field, random="gen", variance="ar1(row).ar1(col) + gen")
    own = estimate(fit, "gen") * np.eye(80)
    right = predictions(field.y.to_numpy(), np.ones((80, 1)), own, soil_covariance(fit, field))
    table = fit.blups("gen")
    assert "gen" in table.columns
    assert table.set_index("gen").effect[field.gen].to_numpy() == pytest.approx(right, abs=1e-4)


def test_genomic_predictions_do_not_depend_on_the_order_of_the_terms():
    field, kinship = single_plots()
    fit = es.reml("y ~ gen", field, random="gen", variance="ar1(row).ar1(col) + known(gen)", known={"gen": kinship})
    own = estimate(fit, "gen") * kinship.loc[field.gen, field.gen].to_numpy()
    right = predictions(field.y.to_numpy(), np.ones((80, 1)), own, soil_covariance(fit, field))
    assert np.sort(fit.blups("gen").effect) == pytest.approx(np.sort(right), abs=1e-3)


def test_heritability_does_not_depend_on_the_order_of_the_terms():
    field, kinship = single_plots()
    first, last = (
        es.reml("y ~ gen", field, random="gen", variance=model, known={"gen": kinship}).heritability("gen")
        for model in ("known(gen) + ar1(row).ar1(col)", "ar1(row).ar1(col) + known(gen)")
    )
    assert last == pytest.approx(first, abs=1e-3)


def test_a_random_factor_is_fitted_or_its_loss_is_noted():
    field, _ = single_plots()
    fit = es.reml("y ~ gen", field, random="gen", variance="ar1(row).ar1(col)")
    assert "gen" in set(fit.components.stratum) or any(re.search(r"\bgen\b", note) for note in fit.notes)


def test_correlations_keep_their_decimals_when_yield_is_in_kilograms():
    rng = np.random.default_rng(2)
    field = numbered_grid(row=12, col=8)
    field["gen"] = np.concatenate([rng.permutation(24) for _ in range(4)])
    soil = correlated(rng, decay(field.row, 0.7) * decay(field.col, 0.35))
    field["kg"] = (7000 + 500 * rng.normal(size=24)[field.gen] + 1200 * soil).round()
    fit = es.reml("kg ~ gen", field, random="gen", variance="ar1(row).ar1(col)")
    for name in ("rho[row]", "rho[col]"):
        printed = float(re.search(re.escape(name) + r"\s+(\S+)", str(fit)).group(1))
        assert printed == pytest.approx(estimate(fit, "row.col", name), abs=0.006)


def test_an_ordinary_check_is_not_an_outlier(tmp_path):
    rng = np.random.default_rng(3)
    merit = pd.Series(rng.normal(size=150), [f"L{i}" for i in range(150)])
    merit = pd.concat([merit, pd.Series({"CheckA": 1.6, "CheckB": -1.4, "CheckC": 0.2})])
    trial = pd.DataFrame({"gen": [*merit.index[:150], *list(merit.index[150:]) * 12]})
    trial["y"] = (10 + merit[trial.gen].to_numpy() + rng.normal(size=len(trial))).round(2)
    fit = es.reml("y ~ gen", trial, random="gen")
    table = fit.blups("gen").set_index("gen").loc[merit.index[150:]]
    assert (table.effect.abs() / np.sqrt(estimate(fit, "gen") - table.se**2)).max() < 2.5
    es.write_report(fit, tmp_path / "fit.json")
    named = json.loads((tmp_path / "fit.json").read_text()).get("large_residuals", [])
    assert [row for row in named if row["stratum"] == "gen" and "Check" in row["unit"]] == []


def test_a_kinship_file_may_hold_lines_without_markers(tmp_path):
    rng = np.random.default_rng(4)
    names = [f"Oat{i:02d}" for i in range(24)]
    typed = [name for name in names if name not in ("Oat06", "Oat17")]
    markers = rng.binomial(2, 0.4, (22, 200)).astype(float)
    markers -= markers.mean(axis=0)
    kinship = pd.DataFrame(np.eye(24), names, names)
    kinship.loc[typed, typed] = markers @ markers.T / (markers**2).sum(axis=1).mean()
    kinship.to_csv(tmp_path / "kinship.tsv", sep="\t", index_label="line")
    trial = numbered_grid(block=3, entry=24).assign(gen=names * 3)
    trial["y"] = (20 + np.tile(rng.normal(size=24), 3) + rng.normal(size=72)).round(2)
    trial.to_csv(tmp_path / "trial.csv", index=False)
    right = es.reml("y ~ gen", trial, blocks="block", random="gen", variance="known(gen)", known={"gen": kinship})
    done = command(
        "reml", tmp_path / "trial.csv", "y ~ gen", "-b", "block", "--random", "gen", "--variance", "known(gen)",
        "--known", f"gen={tmp_path / 'kinship.tsv'}", "--format", "json",
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["fit"][0]["loglik"] == pytest.approx(right.loglik, abs=1e-4)


@pytest.mark.parametrize("seed", [3, 56])
def test_correlated_rows_and_columns_are_fitted_on_an_even_field(seed):
    rng = np.random.default_rng(seed)
    field = numbered_grid(row=8, col=6)
    field["rep"] = (field.row > 4) + 1
    field["gen"] = np.concatenate([rng.permutation(24) for _ in range(2)])
    field["y"] = (5 + rng.normal(size=24)[pd.factorize(field.gen)[0]] + rng.normal(size=48)).round(2)
    plain = es.reml("y ~ gen", field, blocks="rep", random="gen")
    fit = es.reml("y ~ gen", field, blocks="rep", random="gen", variance="ar1(row) + ar1(col)")
    assert fit.loglik >= plain.loglik - 1e-4
