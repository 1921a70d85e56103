"""The tables of an analysis, from its sums."""

from typing import Any

import numpy as np
import pandas as pd

from errorstrata.ancova.sums import Sums
from errorstrata.arrays import Floats, ratio
from errorstrata.inference.distributions import f_tail, satterthwaite, t_tails


def combined(multiples: Floats, mean_squares: Floats, df: Floats) -> tuple[Floats, Floats]:
    """A combination of error mean squares for each response, and its df."""
    used = np.flatnonzero(multiples)
    shares = multiples[used] * mean_squares[used].T
    freedom = np.full(len(shares), df[used[0]]) if len(used) == 1 else satterthwaite(shares, df[used])
    return shares.sum(axis=1), freedom


def analysis_columns(sums: Sums) -> dict[str, Any]:
    """The columns of `Fit.table`. Those that depend on the response have a column for each response."""
    plan, responses = sums.plan, sums.responses
    errors, error_df = sums.mean_squares()
    raw, raw_df = sums.mean_squares(adjusted=False)
    denominators, den_df = errors.copy(), np.repeat(error_df[:, None], responses, axis=1)
    for stratum in np.flatnonzero(np.isnan(error_df)):
        # With no residual there is no slope, so the terms are unadjusted and their error must be too.
        multiples = sums.arrangement.expectations.denominators[stratum]
        if multiples.any():
            denominators[stratum], den_df[stratum] = combined(multiples, raw, raw_df)

    unknown = np.full(responses, np.nan)
    rows: list[tuple[int, str, int, float, Floats, Floats]] = []
    for line, products, rest in zip(plan.lines, sums.products, sums.rests, strict=True):
        regression = sums.regressions[line.stratum]
        if line.term is not None:
            share = np.full(responses, regression.efficiency(products, line.df)) if len(products.zz) else unknown
            rows.append(
                (
                    line.stratum,
                    plan.source(line),
                    line.df,
                    line.efficiency,
                    regression.adjusted(products, rest),
                    share,
                )
            )
            continue
        if regression.rank:
            rows.append((line.stratum, "Covariates", regression.rank, np.nan, regression.explained, unknown))
        if regression.df:
            share = ratio(raw[line.stratum], errors[line.stratum]) if len(products.zz) else unknown
            rows.append((line.stratum, "Residual", regression.df, np.nan, regression.ss, share))
    strata, sources, df, efficiency, ss, cov_ef = (np.array(column) for column in zip(*rows, strict=True))
    ss[ss <= sums.noise[:responses]] = 0
    ms = ss / df[:, None]
    tested = (sources != "Residual")[:, None]
    statistic = np.where(tested, ratio(ms, denominators[strata]), np.nan)
    against = np.where(tested, den_df[strata], np.nan)
    return {
        "stratum": np.array(plan.strata.names, dtype=object)[strata],
        "source": sources.astype(object),
        "df": df,
        "ss": ss,
        "ms": ms,
        "F": statistic,
        "den_df": against,
        "p": f_tail(statistic, df[:, None], against),
        "efficiency": efficiency,
        "cov_ef": cov_ef,
    }


def products_table(sums: Sums, names: list[str]) -> pd.DataFrame:
    plan, pairs = sums.plan, list(zip(*np.triu_indices(len(names)), strict=True))
    rows = []
    for line, products in zip(plan.lines, sums.products, strict=True):
        if df := sums.df(line):
            matrix, label = products.matrix(), (plan.strata.names[line.stratum], plan.source(line), df)
            rows += [(*label, names[first], names[second], matrix[first, second]) for first, second in pairs]
    return pd.DataFrame(rows, columns=["stratum", "source", "df", "first", "second", "value"])


def slopes_table(sums: Sums, covariates: list[str]) -> pd.DataFrame:
    rows = [
        (
            stratum,
            covariates[z],
            own.slopes[z, 0],
            np.sqrt(own.mean_square[0] * (own.root[:, z] ** 2).sum()),
            own.df,
        )
        for stratum, own in zip(sums.plan.strata.names, sums.regressions, strict=True)
        for z in own.kept
    ]
    table = pd.DataFrame(rows, columns=["stratum", "covariate", "estimate", "se", "df"])
    table = table.astype({"estimate": float, "se": float, "df": int})
    t = ratio(table["estimate"].to_numpy(), table["se"].to_numpy())
    return table.assign(t=t, p=t_tails(t, table["df"].to_numpy(float)))


def components_table(sums: Sums) -> pd.DataFrame:
    """Each component by the method of moments, and the test of its stratum against those below it."""
    strata, layout, expectations = sums.plan.strata, sums.plan.layout, sums.arrangement.expectations
    errors, df = sums.mean_squares()
    own = np.eye(len(strata))
    variances = expectations.combinations(own) @ np.nan_to_num(errors[:, 0])
    without = expectations.combinations(expectations.of_strata * (1 - own))
    mean = sums.centres[0] + sums.values[:, 0].mean()
    rows = []
    for stratum in np.flatnonzero(expectations.has_component & (np.array(strata.df) > 0)):
        error, statistic, den_df = errors[stratum, 0], np.nan, np.nan
        if without[stratum].any() and np.isfinite(without[stratum]).all():
            denominator, freedom = combined(without[stratum], errors, df)
            statistic, den_df = float(ratio(error, denominator[0])), float(freedom[0])
        se = np.sqrt(error * layout.size(strata.masks[stratum]) / layout.units)
        p = float(f_tail(statistic, df[stratum], den_df))
        cv = float(ratio(100 * se, abs(mean) if mean**2 > sums.noise[0] else 0))
        rows.append((strata.names[stratum], variances[stratum], statistic, df[stratum], den_df, p, se, cv))
    return pd.DataFrame(rows, columns=["stratum", "variance", "F", "df", "den_df", "p", "sd", "cv"])


def covariate_tests(sums: Sums) -> list[tuple[str, str, int, int, int, float, float]]:
    """Each term's F test with a covariate as the response: stratum, source, covariate, df, den_df, F, p."""
    plan, noise = sums.plan, sums.noise[sums.responses :]
    rows = []
    for line, products in zip(plan.lines, sums.products, strict=True):
        error, den_df = sums.errors[line.stratum], sums.error_df[line.stratum]
        for z in range(len(noise) if line.term is not None and den_df else 0):
            if error.zz[z, z] > noise[z]:
                statistic = max(products.zz[z, z], 0) / line.df / (error.zz[z, z] / den_df)
                p = float(f_tail(statistic, line.df, den_df))
                rows.append((plan.strata.names[line.stratum], plan.source(line), z, line.df, den_df, statistic, p))
    return rows
