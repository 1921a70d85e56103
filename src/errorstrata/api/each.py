"""`fit_each`, and the result that it returns."""

import inspect
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from copy import deepcopy
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.calls import raising_notes
from errorstrata.api.each_fit import Kept, Recipe
from errorstrata.api.reml import RemlFit
from errorstrata.api.results import Result
from errorstrata.api.trials import Machines, Trials, gathered_notes
from errorstrata.data.factor import read_factor
from errorstrata.data.history import History
from errorstrata.data.table import Table
from errorstrata.errors import FormulaError, InputError, require_choice, suggestion
from errorstrata.formula.model import Texts, as_texts, read_covariates, read_factors, read_model
from errorstrata.formula.remedies import formula_sides
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import term_name, written_name
from errorstrata.formula.tokens import Names
from errorstrata.mixed.covariance.written import read_variance
from errorstrata.notes import announce, collecting
from errorstrata.report.finishing import FOR_PROGRAMMERS, MOST_TRIALS
from errorstrata.series.summary import SeriesTables, default_term
from errorstrata.strata.partition import Partition, cross

METHODS = ("anova", "reml", "glmm")


@raising_notes
def fit_each(
    method: str,
    formula: str,
    data: Any,
    *,
    by: Texts = None,
    responses: Texts = None,
    term: str | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> "Series":
    """One model, fitted to each trial and each trait. A fit that fails is listed with its reason, and stops no other.

    Parameters
    ----------
    method : {"anova", "reml", "glmm"}
    formula : str
        As for that method; or, with `responses`, the treatments alone.
    data : DataFrame
        All the trials.
    by : str or list of str, optional
        The columns that name a trial.
    responses : list of str, optional
        The traits: columns, or expressions such as "log(weeds)".
    term : str, optional
        The term that the summary describes. By default it is the last random treatment factor, or else the last term.
    workers : int, optional
        How many processes may work at once. By default, one for each core if that would save time.
    executor : concurrent.futures.Executor, optional
        Machines to run the fits instead, such as a Dask client's `get_executor()`.
    options
        The method's other arguments, such as `blocks`.

    Returns
    -------
    Series

    Examples
    --------
    >>> trials = es.fit_each("anova", "yield ~ gen", es.load_example("series"), by="env", blocks="rep")
    >>> trials.summary.env.tolist()
    ['E1', 'E2', 'E3', 'E4', 'E5']
    """
    require_choice("method", method, METHODS)
    table, named = Table(data), as_texts("responses", responses)
    if not isinstance(formula, str):
        raise FormulaError(f"A formula must be text, such as 'yield ~ gen', not {type(formula).__name__}.")
    response, treatments = formula_sides(formula)
    if bool(named) == bool(response):
        raise FormulaError(
            "Name the response either in the formula, as in 'yield ~ gen', or in responses, with 'gen' alone."
        )
    written = {name: written_name(name) if name in table.names else name for name in named} or {
        response.strip("`"): response
    }
    options = deepcopy(options)
    recipes = [Recipe(name, method, f"{text} ~ {treatments}", options) for name, text in written.items()]
    return series_of(table, by, recipes, term, Machines(workers, executor), names_responses=bool(named))


def series_of(
    table: Table,
    by: Texts,
    recipes: Sequence[Recipe],
    term: str | None,
    machines: Machines,
    names_responses: bool = True,
) -> "Series":
    """A mistake in the model is refused at once, and not once for each trial."""
    names = Names(table.names)
    structure = [_structure_of(recipe, names) for recipe in recipes][0]
    term = (
        default_term(structure)
        if term is None
        else term_name(read_factors("term", term, Names(structure.factors, "factor")))
    )
    factors = [read_factor(table, name) for name in read_factors("by", by, names)]
    classes = cross([Partition(factor.stored, len(factor.levels)) for factor in factors], len(table))
    levels = pd.DataFrame({f.name: f.levels[f.at(classes.members)] for f in factors}, index=range(classes.size))
    rows = np.split(np.argsort(classes.codes, kind="stable"), np.cumsum(classes.counts)[:-1])
    trials = Trials(table.frame.copy(), levels, rows, recipes)
    kept = trials.run(term, machines)
    summary = pd.DataFrame([one.line for one in kept]).assign(
        note=[one.failure or " ".join(one.warnings) for one in kept]
    )
    notes = [*History.of(table.attrs).notes(len(table)), *gathered_notes(trials, kept)]
    given = {name: value for name, value in recipes[0].options.items() if name != "known"}
    call = {"function": "fit_each", "method": recipes[0].method, "treatments": formula_sides(recipes[0].formula)[1]}
    call |= {"by": list(levels), "responses": [recipe.response for recipe in recipes], "term": term, **given}  # type: ignore[dict-item]
    tables = (trials.stacked([getattr(one, name) for one in kept]) for name in ("table", "means", "blups"))
    summary = trials.labelled(summary, np.arange(len(trials)))
    record = SeriesTables(tuple(levels), term, summary, *tables, announce(notes), call, table.sources)  # type: ignore[call-arg]
    return Series(
        record,
        trials,
        [one._replace(table=None, means=None, blups=None) for one in kept],
        machines.workers,
        names_responses,
    )


def _structure_of(recipe: Recipe, names: Names) -> Structure:
    function = getattr(import_module(f"errorstrata.api.{recipe.method}"), recipe.method)
    allowed = [name for name, one in inspect.signature(function).parameters.items() if one.kind is one.KEYWORD_ONLY]
    if strangers := [name for name in recipe.options if name not in allowed]:
        raise InputError(f"{recipe.method} has no option {strangers[0]!r}. {suggestion(strangers[0], allowed)}")
    given = {name: recipe.options.get(name) for name in ("blocks", "covariates", "random", "numeric", "variance")}
    read_variance(given["variance"], names)
    covariates = read_covariates(given["covariates"], names)
    return read_model(recipe.formula, names, given["blocks"], covariates, given["random"], given["numeric"]).structure


class Fits(Mapping[Hashable, Fit | RemlFit]):
    """The fits that succeeded, by key. Each is made again when it is asked for, so that thousands need no memory."""

    def __init__(self, trials: Trials, kept: Sequence[Kept], names_responses: bool) -> None:
        self._trials, self._kept, self._places, self._keys = trials, kept, dict[Hashable, int](), list[Hashable]()
        levels = list(trials.levels.itertuples(index=False, name=None)) if len(trials.levels.columns) else [()]
        for place, (own, recipe) in enumerate((own, recipe) for own in levels for recipe in trials.recipes):
            whole = (*own, recipe.response)
            forms = [whole, own] if len(trials.recipes) == 1 else [whole]
            self._places |= {key: place for form in forms for key in (form, *(form if len(form) == 1 else ()))}
            usual = whole if names_responses or not own else own
            self._keys += [] if kept[place].failure else [usual[0] if len(usual) == 1 else usual]

    def __getitem__(self, key: Hashable) -> Fit | RemlFit:
        if failure := self._kept[place := self._places[key]].failure:
            raise KeyError(f"The fit of {self._trials.name_of(place)} failed. {failure}")
        data, recipe = self._trials.of_fit(place)
        with collecting():  # The series has already raised its warnings.
            return recipe.fit(data)

    def __contains__(self, key: object) -> bool:
        return key in self._places and not self._kept[self._places[key]].failure

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


class Series(Result[SeriesTables]):
    """The result of `fit_each`. Each table starts with the columns of `by`, and `response`.

    In the examples, `trials` is the example "series", with each environment analysed in randomized blocks.
    """

    _trials: Trials
    _kept: Sequence[Kept]
    _workers: int | None
    _names_responses: bool

    def __init__(
        self, record: SeriesTables, trials: Trials, kept: Sequence[Kept], workers: int | None, names_responses: bool
    ) -> None:
        super().__init__(record)
        vars(self).update(_trials=trials, _kept=kept, _workers=workers, _names_responses=names_responses)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each fit.

        Returns
        -------
        DataFrame
            `n mean cv sed p heritability note`. `note` has the fit's warnings, or why it failed. For a random term,
            `sed` is that of predictions, and `heritability` is as `RemlFit` gives it. For a fixed term, that is the
            share of the means' variance which is not error.

        Examples
        --------
        >>> trials.summary.n.sum().item()
        280
        """
        return self._record.summary.copy()

    @property
    def table(self) -> pd.DataFrame:
        """The fits' tables of tests, stacked.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> len(trials.table.query("source == 'gen'"))
        5
        """
        return self._record.table.copy()

    @property
    def fits(self) -> Mapping[Hashable, Fit | RemlFit]:
        """Each fit, by the levels of `by` and then, if `responses` named them, the response. A key of one part is no
        tuple.

        Returns
        -------
        mapping

        Examples
        --------
        >>> list(trials.fits)[:2], trials.fits["E1"].table.source.tolist()
        (['E1', 'E2'], ['Residual', 'gen', 'Residual'])
        """
        return Fits(self._trials, self._kept, self._names_responses)

    def means(self, term: str) -> pd.DataFrame:
        """Each fit's means of a fixed term, with weights for a second stage.

        Parameters
        ----------
        term : str
            For any but the summary's term, the trials are fitted again.

        Returns
        -------
        DataFrame
            The columns of a fit's `means`, and `weight`: the diagonal of the inverse of their covariance in that trial
            (Smith, Cullis and Gilmour 2001). Its reciprocal serves as `unit_variances`.

        Examples
        --------
        >>> len(trials.means("gen"))
        140
        """
        return self._of_term(term, "means", "is no fixed term, so it has no means. Use blups, or leave out random")

    def blups(self, term: str) -> pd.DataFrame:
        """Each fit's predictions of a random term.

        Parameters
        ----------
        term : str
            As for `means`.

        Returns
        -------
        DataFrame
            The columns of a fit's `blups`.

        Examples
        --------
        >>> series = es.load_example("series")
        >>> len(es.fit_each("reml", "yield ~ gen", series, by="env", blocks="rep", random="gen").blups("gen"))
        140
        """
        return self._of_term(term, "blups", "has no predictions. They need reml or glmm, and a random term")

    def _of_term(self, term: str, name: str, complaint: str) -> pd.DataFrame:
        trials, table = self._trials, getattr(self._record, name)
        if term != self._record.term:
            structure = _structure_of(trials.recipes[0], Names(list(trials.data.columns)))
            term = term_name(read_factors("term", term, Names(structure.factors, "factor")))
            kept = trials.run(term, Machines(self._workers))
            announce(note for note in gathered_notes(trials, kept) if note not in self.notes)
            table = trials.stacked([getattr(one, name) for one in kept])
        if table.empty and not all(one.failure for one in self._kept):
            raise InputError(f"{term} {complaint}.")
        return table.copy()


def trial_fits(series: Series, kind: str) -> Iterator[tuple[int, str, pd.DataFrame, Recipe]]:
    """The fits that get a chapter in a report of this `kind`, each with its place and name.

    If there are too many, those are the first that have warnings. Formats for programs have the stacked tables instead.
    """
    places = [
        place for place, one in enumerate(series._kept) if not one.failure and kind not in (*FOR_PROGRAMMERS, "xlsx")
    ]
    if len(places) > MOST_TRIALS:
        places = [place for place in places if series._kept[place].warnings][:MOST_TRIALS]
    return ((place, series._trials.name_of(place), *series._trials.of_fit(place)) for place in places)
