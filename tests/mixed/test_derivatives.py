"""The search trusts each structure's gradient, so each is held to differences of the deviance, alone and in
products."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from trials import grid

import errorstrata as es
from errorstrata.mixed import fitting
from errorstrata.mixed.covariance import factor_analytic
from errorstrata.mixed.solver.equations import Solution

pytestmark = pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
OVER_TIME = ["ar1(T)", "ar1h(T)", "csh(T)", "toep(T)", "ante(T)", "exp(T)", "us(T)", "fa(T, 2)", "diag(T)"]
VARIANCES = [
    *(f"E.G.{structure}" for structure in OVER_TIME),
    *(f"G.ar1(E).{structure}" for structure in OVER_TIME),
    *(f"fa(E, {order}).{other}" for order in (1, 2, 3) for other in ("G", "known(G)", "G.ar1(T)")),
    *("linear(T).G", "slope(T).G", "spline(E).G", "spline(E, T)", "overlay(G, T)", "at(T).G.ar1(E)"),
]


class Started(Exception):
    """Carries the solution at the start of the search."""


@pytest.mark.parametrize("variance", VARIANCES)
def test_the_gradient_is_that_of_the_deviance(variance, monkeypatch):
    def stop(solution, bounds):
        raise Started(solution)

    data, rng = grid(E=20, G=4, T=5), np.random.default_rng(0)
    data = data.assign(y=rng.normal(size=len(data)))[rng.random(len(data)) > 0.05]
    known = {"known": {"G": pd.DataFrame(np.eye(4) + 0.3)}} if "known" in variance else {}
    monkeypatch.setattr(fitting, "newton_search", stop)
    with pytest.raises(Started) as started:
        es.reml("y ~ 1", data, variance=variance, **known)
    equations, start = started.value.args[0].equations, started.value.args[0].parameters
    at, directions = start * rng.uniform(0.8, 1, len(start)), 1e-6 * rng.normal(size=(3, len(start))) * ~equations.held
    changes = [Solution(equations, at + step).deviance - Solution(equations, at - step).deviance for step in directions]
    assert_allclose(2 * directions @ Solution(equations, at).gradient, changes, rtol=1e-4)


@pytest.mark.parametrize("order", [2, 3])
def test_several_factors_over_many_levels_give_the_tables_of_the_dense_form(order, monkeypatch):
    data, rng = grid(E=20, G=60, R=2), np.random.default_rng(7)
    effects = rng.normal(0.5, 1, (20, order)) @ rng.normal(size=(order, 60)) + rng.normal(size=(20, 60))
    data = data.assign(y=effects[data.E, data.G] + 0.5 * rng.normal(size=len(data))).query("(E + G) % 7 > 0")

    def tables():
        fit = es.reml("y ~ E*G", data, random="G", variance=f"fa(E, {order}).G")
        found = fit.parameters, fit.table, fit.means("E"), fit.blups("G"), fit.blups("E.G"), fit.covariance("E")
        return [pd.DataFrame({"fit": [fit.loglik, fit.heritability("G")]}), *found]

    in_sparse_form = tables()
    monkeypatch.setattr(factor_analytic, "_MANY_LEVELS", 100)
    for found, expected in zip(in_sparse_form, tables(), strict=True):
        # The two forms keep the specific variances from zero by different shares, at most 1e-4 of the common ones.
        pd.testing.assert_frame_equal(found, expected, rtol=2e-3, atol=2e-3)
