"""`power`, `sample_size` and `plot_power`."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import pandas as pd

from errorstrata.api.calls import raising_notes
from errorstrata.api.design import Design
from errorstrata.api.results import require_record
from errorstrata.errors import InputError, listing, require_alpha
from errorstrata.formula.model import read_factors
from errorstrata.formula.terms import factors_of
from errorstrata.formula.tokens import Names
from errorstrata.planning.power import power_table
from errorstrata.planning.sample_size import sample_sizes
from errorstrata.report.pictures.power import power_figure
from errorstrata.treatments.skeleton import PlannedAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


@raising_notes
def sample_size(
    design: Design,
    components: Mapping[str, float],
    *,
    means: Any,
    replicate: str | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The fewest replicates at which each term's test has enough power.

    Parameters
    ----------
    design, components, means, alpha
        As for `power`. Terms that `means` gives no effect are left out.
    replicate : str
        The block factor whose number of levels is sought. Its levels in the design are repeated in turn. If there are
        no blocks, leave it out: a replicate is then one unit of each treatment, or the fewest that keep their shares.
    power : float
        The chance of a significant result that is wanted.

    Returns
    -------
    DataFrame
        `stratum source replicates power`.

    Examples
    --------
    >>> variances = {"block": 200, "block.variety": 100, "Units": 180}
    >>> es.sample_size(fit.design, variances, means={"variety": [0, 0, 20]}, replicate="block").replicates.tolist()
    [7]
    """
    require_alpha(alpha)
    if isinstance(power, bool) or not isinstance(power, Real) or not alpha < power < 1:
        raise InputError(f"power cannot be {power!r}. Give a fraction between alpha and 1, such as 0.8.")
    record = require_record(design, PlannedAnalysis, "sample_size", "a Design (for a fit, pass fit.design)")
    structure = record.plan.structure
    choices = [name for name in factors_of(structure.groupings) if name not in structure.fixed_factors]
    named = read_factors("replicate", replicate, Names(choices, "block factor"))
    if len(named) != bool(structure.groupings):
        raise InputError(
            f"replicate must name the one block factor that is to have more levels: {listing(choices, 9, 'or')}."
        )
    return sample_sizes(record, components, means, next(iter(named), None), float(power), alpha)


def plot_power(sizes: pd.DataFrame) -> "Figure":
    """Each term's power against the number of replicates.

    Parameters
    ----------
    sizes : DataFrame
        As `sample_size` gave it.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> variances = {"block": 200, "block.variety": 100, "Units": 180}
    >>> sizes = es.sample_size(fit.design, variances, means={"variety": [0, 0, 20]}, replicate="block")
    >>> es.plot_power(sizes).savefig("power.png")
    """
    if not getattr(sizes, "attrs", {}).get("curve"):
        raise InputError("plot_power needs the table that sample_size gave.")
    return power_figure(sizes)
