"""`ammi`, `gge`, `stability` and `plot_biplot`: what the table of genotypes by environments says."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from errorstrata.api.calls import raising_notes
from errorstrata.api.inference import Inference, analysis_of
from errorstrata.api.results import Result, record_of
from errorstrata.errors import InputError, require_choice
from errorstrata.formula.model import Texts
from errorstrata.inference.analysis import Analysis
from errorstrata.notes import announce
from errorstrata.report.documents.series import cells_table, scores_table, winners_table
from errorstrata.report.pictures.biplots import BIPLOTS, biplot_figure
from errorstrata.series.axes import Axes, axes_of
from errorstrata.series.stability import stability_table
from errorstrata.series.two_way import two_way

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Biplot(Result[Axes]):
    """The result of `ammi` or `gge`. In the examples, `axes` is the AMMI analysis of the example "series"."""

    @property
    def table(self) -> pd.DataFrame:
        """A test of every axis.

        Returns
        -------
        DataFrame
            `axis df ss share F den_df p p_remainder`. `ss` is on the basis of the fit's rows, and `share` is a
            fraction. `p` is from Gollob's test or, without replicates, Forkman and Piepho's bootstrap. `p_remainder` is
            Cornelius's safer test of that axis and all later ones together.

        Examples
        --------
        >>> axes.table.df.tolist()
        [32, 30, 28, 26]
        """
        return self._record.tests.copy()

    @property
    def scores(self) -> pd.DataFrame:
        """Of the genotypes and then the environments. Each side has the root of the singular value.

        Returns
        -------
        DataFrame
            `factor level axis_1 ...`. On each axis, the environment that is furthest out is positive.

        Examples
        --------
        >>> axes.scores.shape
        (35, 4)
        """
        return scores_table(self._record)

    @property
    def fitted(self) -> pd.DataFrame:
        """Every cell as the main effects and the chosen axes give it.

        Returns
        -------
        DataFrame
            Both factors, and `mean`.

        Examples
        --------
        >>> len(axes.fitted)
        150
        """
        return cells_table(self._record, *np.indices(self._record.complete.shape).reshape(2, -1))

    @property
    def winners(self) -> pd.DataFrame:
        """The genotype with the highest fitted mean in each environment.

        Returns
        -------
        DataFrame
            Both factors, and `mean`.

        Examples
        --------
        >>> axes.winners.columns.tolist()
        ['env', 'gen', 'mean']
        """
        return winners_table(self._record)


def _announced(axes: Axes) -> Biplot:
    announce(axes.notes)
    return Biplot(axes)


@raising_notes
def ammi(fit: Inference[Analysis], genotype: Texts, environment: Texts, *, axes: int = 2, seed: int = 0) -> Biplot:
    """Additive main effects and multiplicative interaction.

    Parameters
    ----------
    fit : Fit or RemlFit
        Its model must hold the interaction. The table is its adjusted means, or its predictions if that term is random.
    genotype, environment : str
        Factors. Either may be several, as in "site.year".
    axes : int
        How many make the scores and the fitted values, and fill any empty cells.
    seed : int
        For the bootstrap that tests the axes when there are no replicates.

    Returns
    -------
    Biplot

    Examples
    --------
    >>> trials = es.anova("yield ~ env*gen", es.load_example("series"), blocks="env.rep")
    >>> es.ammi(trials, "gen", "env").table.axis.tolist()
    [1, 2, 3, 4]
    """
    return _announced(axes_of(two_way(analysis_of(fit, "ammi"), genotype, environment), True, False, axes, seed))


@raising_notes
def gge(
    fit: Inference[Analysis], genotype: Texts, environment: Texts, *, axes: int = 2, seed: int = 0, scale: bool = False
) -> Biplot:
    """The genotypes' main effects and their interaction with the environments, decomposed together.

    Parameters
    ----------
    fit, genotype, environment, axes, seed
        As for `ammi`.
    scale : bool
        Whether to divide each environment by its standard deviation. The axes then have no tests.

    Returns
    -------
    Biplot

    Examples
    --------
    >>> trials = es.anova("yield ~ env*gen", es.load_example("series"), blocks="env.rep")
    >>> len(es.gge(trials, "gen", "env").winners)
    5
    """
    if not isinstance(scale, bool | np.bool_):
        raise InputError(f"scale cannot be {scale!r}. Give True or False.")
    return _announced(axes_of(two_way(analysis_of(fit, "gge"), genotype, environment), False, bool(scale), axes, seed))


@raising_notes
def stability(fit: Inference[Analysis], genotype: Texts, environment: Texts) -> pd.DataFrame:
    """How each genotype responds to the environments, and how steadily.

    Parameters
    ----------
    fit, genotype, environment
        As for `ammi`.

    Returns
    -------
    DataFrame
        The genotype, and `mean slope slope_se deviation_ms ecovalence shukla superiority rank_difference
        rank_variance`, all from the means. Notes on empty cells are in `attrs["notes"]`.

    Examples
    --------
    >>> trials = es.anova("yield ~ env*gen", es.load_example("series"), blocks="env.rep")
    >>> es.stability(trials, "gen", "env").slope.mean().round(6).item()
    1.0
    """
    return stability_table(two_way(analysis_of(fit, "stability"), genotype, environment))


@raising_notes
def plot_biplot(result: Biplot | Inference[Analysis], *, kind: str = "scores") -> "Figure":
    """The first two axes, on equal scales, with their share of the variation.

    Parameters
    ----------
    result : Biplot or RemlFit
        From `ammi` or `gge`; or a fit with a term such as fa(env, 2).gen, whose predictions are drawn as by `gge`.
    kind : {"scores", "which-won-where", "mean-stability", "environments"}
        For AMMI, "mean-stability" has the means against the first axis.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> es.plot_biplot(axes, kind="which-won-where").savefig("biplot.png")
    """
    require_choice("kind", kind, BIPLOTS)
    if isinstance(result, Biplot):
        return biplot_figure(record_of(result), kind)
    record = record_of(result) if isinstance(result, Inference) else None
    components = getattr(getattr(record, "fitted", None), "components", [])[:-1]
    terms = [c.written for c in components if len(c.written.with_margin) == 1 < len(c.written.factors)]
    terms = [term for term in terms if term.inside(lambda kind: kind.takes_order)] or terms
    if len(terms) != 1 or not isinstance(result, Inference):
        raise InputError("plot_biplot needs the result of ammi or gge, or a fit with one term such as fa(env, 2).gen.")
    (term,) = terms
    genotype = [name for name in term.factors if name not in term.with_margin]
    return biplot_figure(record_of(gge(result, genotype, list(term.with_margin))), kind)
