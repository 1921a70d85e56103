"""`glmm`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.api.mixed import prepare_mixed, read_column, read_options
from errorstrata.api.reml import RemlFit
from errorstrata.data.table import Table
from errorstrata.errors import DataError, InputError, require_choice
from errorstrata.formula.model import Texts, read_model
from errorstrata.formula.scales import Scale
from errorstrata.formula.tokens import Names
from errorstrata.mixed.families import DISPERSIONS, FAMILIES, Counts, require_counts
from errorstrata.mixed.glmm import CountAnalysis, fit_glmm, without_extremes


def glmm(
    formula: str,
    data: Any,
    *,
    family: str,
    total: str | int | None = None,
    exposure: str | None = None,
    link: str | None = None,
    dispersion: str = "units",
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    ss_type: int = 3,
    slopes: str = "stratum",
    df_method: str = "kenward-roger",
    ar1: str | None = None,
    variance: str | None = None,
    known: Mapping[str, pd.DataFrame] | None = None,
    unit_weights: str | None = None,
) -> RemlFit:
    """A mixed model for counts or proportions, by restricted pseudo-likelihood.

    Parameters
    ----------
    formula, data, blocks, covariates, random, ss_type, slopes, df_method, ar1, variance, known
        As for `reml`. The response is a count: of events, or of successes.
    family : {"poisson", "binomial"}
    total : str or int, optional
        For the binomial: a column with the number of trials, or one number. Without it the data must be 0 or 1.
    exposure : str, optional
        For the Poisson: a column, such as area or time, to which the expected count is proportional.
    link : {"log", "logit", "probit", "cloglog"}, optional
        The Poisson has the log. The binomial's default is the logit.
    dispersion : {"units", "scale", "none"}
        How units vary beyond the family's own variance: by a variance on the link scale like any other stratum's,
        by a multiple of that variance, or not at all. 0/1 data always have "none".
    unit_weights : str, optional
        A column by which each unit's Poisson or binomial variance is divided.

    Returns
    -------
    RemlFit
        On the link scale. `scale="response"` gives rates, proportions, and their ratios or odds ratios.

    Examples
    --------
    >>> counted = es.glmm("yield ~ variety*nitrogen", oats, family="poisson", blocks="block/variety")
    >>> counted.means("nitrogen", scale="response")["mean"].round().tolist()
    [78.0, 97.0, 113.0, 122.0]
    """
    require_choice("family", family, list(FAMILIES))
    require_choice(f"The link of the {family}", link, (None, *FAMILIES[family]))
    require_choice("dispersion", dispersion, DISPERSIONS)
    if (exposure if family == "binomial" else total) is not None:
        raise InputError("total goes with family='binomial', and exposure with family='poisson'.")
    options, table, link = read_options(ss_type, slopes, df_method), Table(data), link or FAMILIES[family][0]
    model = read_model(formula, Names(table.names), blocks, covariates, random)
    size = total if family == "binomial" else exposure
    extra = None if size is None else ("total" if family == "binomial" else "exposure", size)
    ready = prepare_mixed(table, model, options, variance, known, ar1, extra)
    counts = Counts(family, link, ready.response, np.ones(len(ready.response)) if ready.extra is None else ready.extra)
    require_counts(counts, model.response.name, None if size is None else str(size), ready.name_rows)
    if counts.is_binary and dispersion == "scale":
        raise InputError(
            "0/1 data cannot show a dispersion. Leave out dispersion, or count the successes in each plot."
        )
    dispersion = "none" if counts.is_binary else dispersion
    if unit_weights is not None:
        weights = read_column(ready.prepared.table, "unit_weights", unit_weights)[
            slice(None) if ready.rows is None else ready.rows
        ]
        if len(wrong := np.flatnonzero(~(weights > 0))):
            raise DataError(f"The weight {unit_weights} is not positive in {ready.name_rows(wrong)}. Correct it.")
        counts = replace(counts, values=counts.values * weights, sizes=counts.sizes * weights)
    fitted = fit_glmm(
        ready.mixed, ready.fixed, *without_extremes(ready.mixed, counts), dispersion, options.kenward_roger
    )
    call: dict[str, Any] = {
        "family": family,
        "total": total,
        "exposure": exposure,
        "link": link,
        "dispersion": dispersion,
    }
    call |= {"blocks": blocks, "covariates": covariates, "random": random, "ss_type": ss_type, "slopes": slopes}
    call |= {"df_method": df_method, "ar1": ar1, "variance": variance, "known": known, "unit_weights": unit_weights}
    origin = replace(ready.prepared.origin("glmm", formula, **call), scale=Scale(((link, 0),)))
    extremes = without_extremes(ready.mixed, counts)[1]
    analysis = CountAnalysis(
        model, origin, (), fitted, ready.hypotheses, options, ready.rows, None, counts, extremes, dispersion
    )
    return RemlFit(ready.finished(analysis, analysis.count_notes()))
