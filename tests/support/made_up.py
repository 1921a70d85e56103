"""Small made-up trials, and dense arithmetic on them. Shares no code with errorstrata."""

import itertools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import errorstrata as es


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "errorstrata", *map(str, arguments)], capture_output=True, text=True)


def numbered_grid(**sizes):
    levels = [range(1, size + 1) for size in sizes.values()]
    return pd.MultiIndex.from_product(levels, names=list(sizes)).to_frame(index=False)


def decay(places, rho):
    places = np.asarray(places)
    return rho ** np.abs(places[:, None] - places[None, :])


def correlated(rng, covariance):
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))


def estimate(fit, stratum, parameter="variance"):
    return fit.parameters.set_index(["stratum", "parameter"]).estimate[stratum, parameter]


def predictions(y, x, own, rest):
    """The BLUP, unit by unit, of the term whose covariance is `own`."""
    inverse = np.linalg.inv(own + rest)
    fixed = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
    return own @ inverse @ (y - x @ fixed)


def single_plots(seed=11):
    """80 lines with one plot each, on a patchy field, and their kinship."""
    rng = np.random.default_rng(seed)
    field = numbered_grid(row=10, col=8)
    names = [f"L{i:02d}" for i in range(80)]
    markers = rng.binomial(2, 0.4, (80, 40)).astype(float)
    markers -= markers.mean(axis=0)
    kinship = pd.DataFrame(markers @ markers.T / (markers**2).sum(axis=1).mean(), names, names)
    merit = pd.Series(markers @ rng.normal(0, 0.25, 40), names)
    field["gen"] = rng.permutation(names)
    soil = correlated(rng, 2 * decay(field.row, 0.8) * decay(field.col, 0.8))
    field["y"] = (30 + merit[field.gen].to_numpy() + soil).round(2)
    return field, kinship


def soil_covariance(fit, field):
    down, across = (estimate(fit, "row.col", f"rho[{name}]") for name in ("row", "col"))
    return estimate(fit, "row.col") * decay(field.row, down) * decay(field.col, across)


def notes_or_refusal(call):
    """The refusal of a call, or else its warnings and notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            notes = list(call().notes)
        except es.InputError as error:
            return str(error)
    return " ".join([*notes, *(str(warning.message) for warning in caught)])


def refusal(call):
    """The message of a refusal, or None if the call is answered."""
    try:
        call()
    except es.InputError as error:
        return str(error)
    return None


def traps():
    rng = np.random.default_rng(6)
    counts = numbered_grid(block=4, bait=3).assign(days=rng.integers(3, 15, 12))
    return counts.assign(moths=rng.poisson(2 * counts.days))


def grid_of(**levels):
    values = [range(v) if isinstance(v, int) else v for v in levels.values()]
    return pd.DataFrame(itertools.product(*values), columns=list(levels))


def class_effects(rng, data, term, sd=1.0):
    """A random effect for each class of a term, on the rows."""
    codes = data.groupby(term.split(".")).ngroup().to_numpy()
    return rng.normal(0, sd, codes.max() + 1)[codes]


def warned(work):
    """The result (None if it is refused), and the text of its warnings or of the refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = work()
        except es.InputError as error:
            return None, str(error)
    return result, " ".join(str(w.message) for w in caught if issubclass(w.category, es.AnalysisWarning))


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]).astype(float), y, rcond=None)[0]


def agree(column):
    values = np.asarray(column)
    return (values[:, None] == values) * 1.0


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def restricted(y, x, v):
    """The log likelihood of orthonormal contrasts that are free of x."""
    root = np.linalg.cholesky(v)
    a, b = (linalg.solve_triangular(root, m, lower=True) for m in (x, np.asarray(y, float)))
    left = b - a @ np.linalg.lstsq(a, b, rcond=None)[0]
    logdets = 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(a.T @ a)[1] - np.linalg.slogdet(x.T @ x)[1]
    return -(left @ left + logdets + (len(b) - x.shape[1]) * np.log(2 * np.pi)) / 2


def dense_reml(y, x, covariance, start):
    """REML with n x n matrices: the greatest log likelihood, and the parameters that give it."""
    options = {"xatol": 1e-6, "fatol": 1e-9, "maxiter": 5000, "maxfev": 5000}
    found = optimize.minimize(lambda p: -restricted(y, x, covariance(p)), start, method="Nelder-Mead", options=options)
    return -found.fun, found.x


def named_as_large(fit):
    """The printout's section on large residuals, if it has one."""
    return "".join(str(fit).split("large residuals")[1:]).split("\nMeans")[0]


def apart(column):
    values = np.asarray(column, float)
    return np.abs(values[:, None] - values)


def gls(y, x, v):
    """The fixed effects, their covariance, and the residuals times the inverse of v."""
    y, vx = np.asarray(y, float), np.linalg.solve(v, x)
    cov = np.linalg.inv(x.T @ vx)
    beta = cov @ vx.T @ y
    return beta, cov, np.linalg.solve(v, y - x @ beta)


def random_lines(data, group, time, x):
    """Each group's predicted departure in intercept and slope, and the fixed effects."""
    z = np.c_[np.ones(len(data)), data[time]]

    def between(p):
        root = np.array([[p[0], 0], [p[1], p[2]]])
        return root @ root.T

    def covariance(p):
        return agree(data[group]) * (z @ between(p) @ z.T) + np.exp(p[3]) * np.eye(len(data))

    loglik, p = dense_reml(data.y, x, covariance, [1, 0.1, 0.5, -1])
    beta, _, weighted = gls(data.y, x, covariance(p))
    return loglik, beta, dummies(data[group]).T @ (z * weighted[:, None]) @ between(p)


def off_the_lines(predicted, intercepts, slopes):
    """How far the predictions are from the lines, at the one value of x that suits them best."""
    rest = np.asarray(predicted) - intercepts
    return np.abs(rest - slopes * (slopes @ rest) / (slopes @ slopes)).max()
