"""The user's own contrasts, and the split of a term by polynomials in its numeric factors."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.arrays import Floats, ratio
from errorstrata.errors import InputError, listing, warn
from errorstrata.formula.terms import term_name
from errorstrata.inference.distributions import f_tail, pooled_df
from errorstrata.inference.estimates import Estimates, LinearFunctions
from errorstrata.treatments.margins import Margin, Margins

_DEGREES = ("", "linear", "quadratic", "cubic", "quartic", "quintic")
_HIGHEST_DEGREE = 10
_COLUMNS = ["contrast", "estimate", "se", "df", "t", "p", "ss", "F", "num_df"]


def written_contrasts(margin: Margin, estimates: Estimates, weights: Mapping[Any, Any]) -> pd.DataFrame:
    size, term = len(margin.codes), term_name(margin.factors)
    rows = []
    for name, given in weights.items():
        try:
            row = np.array(given, dtype=float)
        except (TypeError, ValueError):
            row = np.array([np.nan])
        if row.ndim != 1 or not np.isfinite(row).all() or not row.any():
            raise InputError(f"The weights of {name!r} must be a list of numbers, not all zero.")
        if len(row) != size:
            raise InputError(
                f"{name!r} has {len(row)} weights, but {term} has {size} means. "
                f"Give one for each row of means({term!r}), in that order."
            )
        if abs(row.sum()) > tolerances.NEGLIGIBLE * np.abs(row).sum():
            warn(
                f"The weights of {name!r} add up to {row.sum():.3g}, not 0, so it is no contrast: its estimate and "
                "test include that multiple of the general level. Check the weights, and do not round them."
            )
        rows.append(row)
    found = estimates.combined(np.array(rows)).singly()
    lines = [_line(str(name), found, slice(at, at + 1), estimates) for at, name in enumerate(weights)]
    return pd.DataFrame(lines, columns=_COLUMNS)


def _line(name: str, found: LinearFunctions, rows: slice, estimates: Estimates) -> tuple[Any, ...]:
    """The test of some uncorrelated contrasts. They have a sum of squares if one mean square serves them all."""
    value, parts, t = found.value[rows], found.parts[rows], found.t[rows]
    one_error = estimates.errors.df is not None and np.count_nonzero(parts.any(axis=0)) == 1
    ss = float(ratio(value**2, parts.sum(axis=1)).sum()) if one_error else np.nan
    statistic, df = float((t**2).mean()), pooled_df(found.df[rows])
    single = (value[0], found.se[rows][0], t[0]) if len(value) == 1 else (np.nan,) * 3
    return name, *single[:2], df, single[2], float(f_tail(statistic, len(t), df)), ss, statistic, len(t)


def polynomial_contrasts(margins: Margins, margin: Margin, estimates: Estimates) -> pd.DataFrame:
    """Each degree is what it adds to lower ones, by generalized least squares on the means.

    So the parts are uncorrelated and add up to the test of the whole term, whatever the spacing,
    replication or covariates.
    """
    from scipy.linalg import null_space

    term = term_name(margin.factors)
    if len(margin.codes) ** 2 > 2 * limits.PAIRS:
        raise InputError(f"{term} has too many means to split by polynomials. Give your own weights.")
    known = np.isfinite(estimates.singly().value)
    blocks = list(_blocks(margins, margin))
    of_term = np.zeros((0, len(known)))
    if known.any():
        within = null_space(_marginal_columns(margins, margin)[known].T).T
        of_term = np.zeros((len(within), len(known)))
        of_term[:, known] = within
    if not len(of_term):
        raise InputError(f"{term} has no contrasts that can be estimated, so it cannot be split.")
    contrasts = estimates.combined(of_term)
    errors = estimates.errors.values
    used = contrasts.singly().parts.any(axis=0)
    usable = np.count_nonzero(used) > 1 and (errors[used] >= 0).all() and errors[used].all()
    in_use = None if usable or estimates.errors.df is None else np.ones(len(errors))
    try:
        whitened = np.linalg.solve(np.linalg.cholesky(contrasts.covariance(in_use)), of_term)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The contrasts of {term} have no positive variance, so it cannot be split. Try reml."
        ) from None
    names, weights = [], []
    earlier = np.empty((len(of_term), 0))
    for name, columns in blocks:
        trend = whitened @ columns
        scale = np.linalg.norm(whitened) * np.linalg.norm(columns)
        for _ in range(2):
            trend = trend - earlier @ (earlier.T @ trend)
        axes, sizes, _ = np.linalg.svd(trend, full_matrices=False)
        axes = axes[:, sizes > tolerances.ACCUMULATED * scale]
        if axes.size:
            names.append(name)
            # A single column is scaled to give the polynomial's leading coefficient.
            weights.append((trend / (trend**2).sum() if columns.shape[1] == 1 else axes).T @ whitened)
            earlier = np.hstack([earlier, axes])
    found = estimates.combined(np.vstack(weights)).singly()
    ends = np.cumsum([0, *map(len, weights)])
    lines = [_line(name, found, slice(*ends[at : at + 2]), estimates) for at, name in enumerate(names)]
    return pd.DataFrame(lines, columns=_COLUMNS)


def _marginal_columns(margins: Margins, margin: Margin) -> Floats:
    """Indicators, on the table's rows, of the mean and of the model's terms that are marginal to it."""
    layout = margins.layout
    whole = layout.mask(margin.factors)
    columns = [np.ones((len(margin.codes), 1))]
    for mask in map(layout.mask, margins.terms):
        if layout.nests(mask, whole) and not layout.nests(whole, mask):
            classes = layout.partition(mask)
            columns.append(np.zeros((len(margin.codes), classes.size)))
            columns[-1][margin.rows, classes.codes] = 1
    return np.hstack(columns)


def _blocks(margins: Margins, margin: Margin) -> Iterator[tuple[str, Floats]]:
    """Products of one polynomial for each numeric factor with the indicators of the others, by degree."""
    factors = [margins.layout.factors[name] for name in margin.factors]
    scores = [factor.scores() for factor in factors]
    if all(values is None for values in scores):
        raise InputError(
            f"Polynomials need numeric levels, and {listing(margin.factors)} has none. Store the levels as "
            "numbers (name stacked columns 0, 2, 4 and so on), or give your own weights."
        )
    choices = [
        [(0, factor.name, np.eye(len(factor.levels)))] if values is None else _polynomials(values)
        for factor, values in zip(factors, scores, strict=True)
    ]
    for chosen in sorted(product(*choices), key=lambda chosen: sum(part[0] for part in chosen)):
        columns = np.ones((len(margin.codes), 1))
        for (_, _, values), codes in zip(chosen, margin.codes.T, strict=True):
            columns = (columns[:, :, None] * values[codes][:, None, :]).reshape(len(codes), -1)
        yield term_name(part[1] for part in chosen if part[1]), columns


def _polynomials(scores: Floats) -> list[tuple[int, str, Floats]]:
    """Monic polynomials, each orthogonal to those before it so that high degrees keep their digits."""
    centred = scores - scores.mean()
    found, column = [], np.ones(len(scores))
    units = np.empty((len(scores), 0))
    for degree in range(min(len(scores), _HIGHEST_DEGREE + 1)):
        for _ in range(2):
            column = column - units @ (units.T @ column)
        found.append((degree, _DEGREES[degree] if degree < len(_DEGREES) else f"degree {degree}", column[:, None]))
        units = np.column_stack([units, column / np.linalg.norm(column)])
        column = column * centred
    if len(scores) > len(found):
        found.append((len(found), "deviations", np.eye(len(scores))))
    return found
