"""`power`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from errorstrata.api.design import Design
from errorstrata.api.results import require_record
from errorstrata.errors import require_alpha
from errorstrata.planning.power import power_table
from errorstrata.treatments.skeleton import PlannedAnalysis


def power(
    design: Design,
    components: Mapping[str, float],
    *,
    means: Any = None,
    analysed_as: Design | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Each test's chance of rejecting.

    Parameters
    ----------
    design : Design
        For a fit, pass `fit.design`.
    components : mapping
        The variance component of every stratum, by name.
    means : array or mapping, optional
        Each unit's expectation, or each term's effects, as in {"A": [0, 0, 1.5]}. Without it, power is the
        Type I error rate.
    analysed_as : Design, optional
        Another design on the same rows. The data arise as `design` says, but are tested as this one says.
    alpha : float
        The level of the tests.

    Returns
    -------
    DataFrame
        `stratum source df den_df power exact`. Only a quasi-F's power is not `exact`.

    Examples
    --------
    >>> variances = {"block": 200, "block.variety": 100, "Units": 180}
    >>> es.power(fit.design, variances, means={"variety": [0, 0, 20]}).power.round(2).tolist()
    [0.72, 0.05, 0.05]
    """
    require_alpha(alpha)
    truth, analysis = (
        require_record(given, PlannedAnalysis, "power", "a Design (for a fit, pass fit.design)")
        for given in (design, design if analysed_as is None else analysed_as)
    )
    return power_table(truth, analysis, components, means, alpha)
