"""The tables of an analysis, from its sums."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata.ancova.phases import Ancova
from errorstrata.ancova.regression import mean_squares
from errorstrata.arrays import Floats, ratio
from errorstrata.inference.components import Components
from errorstrata.inference.covariates import CovariateTest
from errorstrata.inference.distributions import f_tail, satterthwaite, t_tails
from errorstrata.inference.variances import quasi_f


class _Row(NamedTuple):
    """One line of the table. The arrays have an entry for each response."""

    stratum: int
    source: str
    df: int
    efficiency: float
    ss: Floats
    statistic: Floats
    num_df: Floats
    den_df: Floats
    cov_ef: Floats


def analysis_table(ancova: Ancova) -> pd.DataFrame:
    columns = analysis_columns(ancova)
    return pd.DataFrame({name: values.reshape(len(values)) for name, values in columns.items()}, copy=False)


def analysis_columns(ancova: Ancova) -> dict[str, Any]:
    """The columns of `Fit.table`. Those that depend on the response have a column for each response."""
    plan, rows = ancova.plan, []
    for test in ancova.tests:
        line = test.line
        label = line.stratum, plan.source(line), line.df, line.efficiency
        rows.append(_Row(*label, test.ss, test.statistic, test.num_df, test.den_df, test.covariance_efficiency))
    unknown = np.full(ancova.data.responses, np.nan)
    for stratum in range(len(plan.strata)):
        rows += _error_rows(ancova, stratum, unknown)
    rows.sort(key=lambda row: row.stratum)
    strata, sources, df, efficiency, ss, statistic, num_df, den_df, cov_ef = map(np.array, zip(*rows, strict=True))
    columns = {
        "stratum": np.array(plan.strata.names, dtype=object)[strata],
        "source": sources.astype(object),
        "df": df,
        "ss": ss,
        "ms": ss / df[:, None],
        "F": statistic,
        "den_df": den_df,
        "p": f_tail(statistic, num_df, den_df),
        "efficiency": efficiency,
        "cov_ef": cov_ef,
    }
    if (np.isfinite(statistic) & (num_df != df[:, None])).any():
        columns["num_df"] = num_df
    return columns


def _error_rows(ancova: Ancova, stratum: int, unknown: Floats) -> Iterator[_Row]:
    """An error line, as what its regression explains and what is left."""
    regression, data = ancova.regressions[stratum], ancova.data
    if regression.rank:
        ss = np.where(regression.explained <= data.noise[: data.responses], 0, regression.explained)
        statistic, den_df = ratio(ss / regression.rank, regression.mean_square), np.full(len(ss), float(regression.df))
        yield _Row(
            stratum,
            "Covariates",
            regression.rank,
            np.nan,
            ss,
            statistic,
            np.full(len(ss), float(regression.rank)),
            den_df,
            unknown,
        )
    if regression.df:
        gain = unknown
        if len(regression.slopes):
            before = (regression.ss + regression.explained) / (regression.df + regression.rank)
            gain = ratio(before, regression.mean_square)
        yield _Row(stratum, "Residual", regression.df, np.nan, regression.ss, unknown, unknown, unknown, gain)


def products_table(ancova: Ancova, names: list[str]) -> pd.DataFrame:
    plan, pairs = ancova.plan, list(zip(*np.triu_indices(len(names)), strict=True))
    rows = []
    for sums in sorted([*ancova.terms, *ancova.errors], key=lambda sums: sums.line.stratum):
        if sums.df:
            label = plan.strata.names[sums.line.stratum], plan.source(sums.line), sums.df
            matrix = sums.products.matrix()
            rows += [(*label, names[first], names[second], matrix[first, second]) for first, second in pairs]
    return pd.DataFrame(rows, columns=["stratum", "source", "df", "first", "second", "value"])


def slopes_table(ancova: Ancova, covariates: list[str]) -> pd.DataFrame:
    rows = [
        (
            stratum,
            covariates[z],
            regression.slopes[z, 0],
            np.sqrt(regression.mean_square[0] * (regression.root[:, z] ** 2).sum()),
            regression.df,
        )
        for stratum, regression in zip(ancova.plan.strata.names, ancova.regressions, strict=True)
        for z in regression.kept
    ]
    rows = sorted([*_shared_slopes(ancova, covariates), *rows], key=lambda row: ancova.plan.strata.names.index(row[0]))
    table = pd.DataFrame(rows, columns=["stratum", "covariate", "estimate", "se", "df"])
    table = table.astype({"estimate": np.dtype(float), "se": np.dtype(float), "df": np.dtype(int)})
    t = ratio(table["estimate"].to_numpy(), table["se"].to_numpy())
    return table.assign(t=t, p=t_tails(t, table["df"].to_numpy(float)))


def _shared_slopes(ancova: Ancova, covariates: list[str]) -> Iterator[tuple[str, str, float, float, int]]:
    """The shared slopes of the strata that hold treatments and have no error line. The df are rounded down."""
    tested = {test.line.stratum for test in ancova.tests}
    for shared in ancova.synthetic:
        for z in (z for z in range(len(covariates)) if z not in shared.left_out):
            loading = shared.covariance[0] @ shared.root[:, z]
            parts = (
                (shared.information @ loading)
                @ loading
                / np.where(shared.mean_squares[0] > 0, shared.mean_squares[0], np.inf)
            )
            df = int(np.nan_to_num(satterthwaite(parts, shared.df[0]), nan=1))
            for stratum in sorted(tested.intersection(shared.strata)):
                slope = shared.slopes[0] @ shared.root[:, z]
                yield ancova.plan.strata.names[stratum], covariates[z], slope, np.sqrt(parts.sum()), df


def components_table(ancova: Ancova) -> pd.DataFrame:
    """Each component by the method of moments, and the test of its stratum against those below it."""
    strata, layout, expectations = ancova.plan.strata, ancova.plan.layout, ancova.arrangement.expectations
    errors, df = mean_squares(ancova.regressions)
    each = np.eye(len(strata))
    variances = expectations.combinations(each) @ np.nan_to_num(errors[:, 0])
    without = expectations.combinations(expectations.of_strata * (1 - each))
    mean = ancova.data.centres[0] + ancova.data.values[:, 0].mean()
    rows = []
    for stratum in np.flatnonzero(expectations.has_component & (np.array(strata.df) > 0)):
        error, statistic, num_df, den_df = errors[stratum, 0], np.nan, df[stratum], np.nan
        if df[stratum] > 0 and without[stratum].any() and np.isfinite(without[stratum]).all():
            used = np.flatnonzero(without[stratum])
            test = quasi_f(errors[stratum, :1], df[stratum], without[stratum, used], errors[used, :1].T, df[None, used])
            statistic, num_df, den_df = test.statistic[0], test.num_df[0], test.den_df[0]
        se = np.sqrt(error * layout.size(strata.masks[stratum]) / layout.units)
        p = float(f_tail(statistic, num_df, den_df))
        cv = float(ratio(100 * se, abs(mean) if mean**2 > ancova.data.noise[0] else 0))
        rows.append((strata.names[stratum], variances[stratum], statistic, df[stratum], den_df, p, se, cv, num_df))
    table = pd.DataFrame(rows, columns=["stratum", "variance", "F", "df", "den_df", "p", "sd", "cv", "num_df"])
    table = table if (table["num_df"] > table["df"]).any() else table.drop(columns="num_df")
    return table.assign(**components_of(ancova).limits())


def components_of(ancova: Ancova) -> Components:
    strata, expectations = ancova.plan.strata, ancova.arrangement.expectations
    errors, df = mean_squares(ancova.regressions)
    shown, known = np.flatnonzero(expectations.has_component & (np.array(strata.df) > 0)), expectations.has_residual
    multiples = expectations.combinations(np.eye(len(strata)))[np.ix_(shown, known)]
    return Components([strata.names[stratum] for stratum in shown], multiples, errors[known, 0], df[known])


def covariate_tests(ancova: Ancova) -> list[CovariateTest]:
    plan, noise = ancova.plan, ancova.data.noise[ancova.data.responses :]
    rows = []
    for term in (term for term in ancova.terms if not plan.effects.is_of_covariate(term.line.term or 0)):
        error = ancova.errors[term.line.stratum]
        label = plan.strata.names[term.line.stratum], plan.source(term.line)
        for z, error_ss in enumerate(error.products.zz.diagonal()):
            if error.df and error_ss > noise[z]:
                statistic = max(term.products.zz[z, z], 0) / term.df / (error_ss / error.df)
                rows.append(
                    CovariateTest(*label, z, term.df, error.df, statistic, float(f_tail(statistic, term.df, error.df)))
                )
    return rows
