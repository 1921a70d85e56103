"""One model for each trial and trait."""

import json
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from trials import grid, with_data

import errorstrata as es
from errorstrata.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")


@pytest.fixture
def season():
    return with_data(grid(site=4, rep=3, gen=6), 1, [["site", "rep"], ["gen"], ["site", "gen"]], ("y", "z"))


def each(data, method="anova", **options):
    return es.fit_each(method, "gen", data, by="site", responses=["y", "z"], blocks="rep", **options)


def test_the_summary_of_complete_blocks_is_as_by_hand(season):
    row = each(season).summary.query("site == 2 and response == 'z'").iloc[0]
    table = season.query("site == 2").pivot(index="gen", columns="rep", values="z").to_numpy()
    residuals = table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()
    error, between = (residuals**2).sum() / 10, 3 * table.mean(axis=1).var(ddof=1)
    expected = [18, table.mean(), 100 * error**0.5 / table.mean(), (2 * error / 3) ** 0.5, 1 - error / between]
    assert row[["n", "mean", "cv", "sed", "heritability"]].tolist() == pytest.approx(expected)
    random = each(season, "reml", random="gen").summary.query("site == 2 and response == 'z'")
    assert random.heritability.item() == pytest.approx(1 - error / between, rel=1e-5)


def test_weights_are_the_diagonal_of_the_inverse_covariance(season):
    variances = es.reml("y ~ gen", season.query("site == 0"), blocks="rep").components.variance.to_numpy()
    covariance = (variances[0] + variances[1] * np.eye(6)) / 3
    found = each(season, "reml").means("gen").query("site == 0 and response == 'y'")
    assert found.weight.to_numpy() == pytest.approx(np.linalg.inv(covariance).diagonal(), rel=1e-5)


@pytest.mark.parametrize("method", ["anova", "reml"])
def test_traits_with_different_gaps_are_fitted_as_they_would_be_alone(season, method):
    season.loc[[3, 40], "y"] = season.loc[[5], "z"] = np.nan
    series = each(season, method)
    for (site, response), means in series.means("gen").groupby(["site", "response"]):
        alone = getattr(es, method)(f"{response} ~ gen", season[season.site == site], blocks="rep")
        assert means[["mean", "se"]].to_numpy() == pytest.approx(alone.means("gen")[["mean", "se"]].to_numpy())
        pd.testing.assert_frame_equal(series.fits[site, response].table, alone.table)


def test_a_trial_that_fails_is_named_and_stops_no_other(season):
    season.loc[season.site == 1, "z"] = np.nan
    with pytest.warns(es.AnalysisWarning, match=r"1 of the 8 fits failed.*site 1, z"):
        series = each(season)
    assert (series.summary.n == 0).tolist() == [False] * 3 + [True] + [False] * 4
    assert series.summary.note[3] in str(series).replace("\n", " ")
    assert (1, "z") not in series.fits and len(series.fits) == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [({"blocs": "rep"}, "Did you mean"), ({"workers": 0}, "whole number"), ({"term": "height"}, "height")],
)
def test_a_mistake_in_the_request_is_refused_once(season, options, message):
    with pytest.raises(es.InputError, match=message):
        es.fit_each("anova", "y ~ gen", season, by="site", **options)


def test_later_edits_of_the_data_change_nothing(season):
    series = each(season)
    before = series.fits[0, "y"].table
    season["y"] = season.y.to_numpy()[::-1]
    pd.testing.assert_frame_equal(series.fits[0, "y"].table, before)


def test_results_do_not_depend_on_the_workers(season):
    alone = each(season, "reml", workers=1)
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2, get_context("spawn")) as spawned:
        for machines in ({"workers": 3}, {"executor": threads}, {"executor": spawned}):
            other = each(season, "reml", **machines)
            pd.testing.assert_frame_equal(other.summary, alone.summary, check_exact=True)
            pd.testing.assert_frame_equal(other.means("gen"), alone.means("gen"), check_exact=True)


def test_a_dask_cluster_gives_the_same(season):
    distributed = pytest.importorskip("distributed")
    with warnings.catch_warnings(action="ignore"):
        cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with cluster, distributed.Client(cluster) as client:
            found = each(season, executor=client.get_executor())
    pd.testing.assert_frame_equal(found.summary, each(season).summary)


class Fatal:
    """Ends any other process that receives it."""

    def __reduce__(self):
        return os._exit, (9,)


@pytest.mark.parametrize("has_executor", [False, True])
def test_a_worker_that_dies_loses_only_its_own_fits(season, has_executor):
    season["remark"] = [Fatal() if site == 0 else "" for site in season.site]
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        series = each(season, **({"executor": pool} if has_executor else {"workers": 2}))
    assert series.summary.note.str.contains("died").tolist() == [True] * 2 + [False] * 6
    assert series.notes[0].code == "failed-fits"


def test_the_command_and_a_spec_give_the_summary_and_a_report_that_leads_to_each_trial(season, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    season.to_csv("season.csv", index=False)
    command = ["anova", "season.csv", "y ~ gen", "-b", "rep", "--each", "site", "--more-responses", "z", "-o"]
    (tmp_path / "spec.toml").write_text(
        'format = 1\ndata = "season.csv"\nformula = "y ~ gen"\nblocks = "rep"\neach = "site"\nmore_responses = ["z"]\n'
    )
    for arguments in ([*command, "a.json"], [*command, "a.html"], ["run", "spec.toml", "-o", "b.json"]):
        assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
    for name in ("a.json", "b.json"):
        rows = json.loads((tmp_path / name).read_text())["summary"]
        assert [row["sed"] for row in rows] == pytest.approx(each(season).summary.sed.tolist())
    page = (tmp_path / "a.html").read_text()
    assert "site 3, z" in page and page.count('href="#') >= 8


@pytest.mark.parametrize("method", ["anova", "reml"])
def test_the_cv_is_that_of_a_plot_and_not_of_its_samples(season, method):
    samples = pd.concat([season.assign(y=season.y + change) for change in (-0.01, 0.01)], ignore_index=True)
    found = es.fit_each(method, "y ~ gen", samples, by="site", blocks="rep/gen").summary.cv
    plots = es.fit_each(method, "y ~ gen", season, by="site", blocks="rep").summary.cv
    assert found.tolist() == pytest.approx(plots.tolist(), rel=1e-4)


def test_lost_plots_are_not_taken_for_a_mistyped_label():
    data = with_data(grid(rep=3, gen=14), 0).drop(index=[11, 32, 33])
    assert "mistyped-label" not in [note.code for note in es.anova("y ~ gen", data, blocks="rep").notes]
