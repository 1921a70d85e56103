"""`manuscript_table`: it asks each fit for its means, errors and tests, and sets them side by side."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from errorstrata.api.inference import Inference, analysis_of
from errorstrata.api.results import Result
from errorstrata.data.factor import label_text
from errorstrata.errors import DataError, InputError, listing, require_alpha, require_choice
from errorstrata.formula.model import Texts, as_texts
from errorstrata.formula.terms import Term, term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.means import level_column, treatment_factors
from errorstrata.report.documents.manuscript_parts import Manuscript, ResponseColumn

ERRORS = ("sed", "lsd", "limits", "none")
_MOST_DECIMALS = 12


class ManuscriptTable(Result[Manuscript]):
    """The result of `manuscript_table`. Print it, or give it to `write_report`."""


def manuscript_table(
    fits: Inference[Analysis] | Sequence[Inference[Analysis]] | Mapping[str, Inference[Analysis]],
    terms: Texts = None,
    *,
    error: str = "sed",
    letters: bool = True,
    by: Texts = None,
    adjust: str = "none",
    alpha: float = 0.05,
    weights: str | None = None,
    scale: str | None = None,
    decimals: int | Sequence[int] | None = None,
    caption: str | None = None,
) -> ManuscriptTable:
    """A table for a paper: means with letters, their errors and the F tests, with a column for each response.

    Parameters
    ----------
    fits : fit, list of fits, or dict of fits
        A fit of any kind for each column. A dict's keys are the headings; otherwise the responses' names are.
    terms : str or list of str, optional
        The means to give, as in ["A", "A.B"]. By default they are the main effects and two-factor interactions of
        the first fit. Every fixed term gets its F test.
    error : {"sed", "lsd", "limits", "none"}
        A row for each kind of s.e.d. or l.s.d., or each mean's confidence limits.
    letters : bool
        Whether means get the letters of `fit.letters`.
    by : str or list of str, optional
        In an interaction that holds these factors, give letters within each of their levels.
    adjust, alpha, weights
        As for `fit.letters`.
    scale : str, optional
        As for `fit.means`. "response" carries a transformed response's means back, with limits in place of an
        s.e.d. or l.s.d. It is the default for a fit with a link.
    decimals : int or list of int, optional
        The decimals of the means, for all columns or for each. By default they suit the errors.
    caption : str, optional
        In place of the usual caption.

    Returns
    -------
    ManuscriptTable
        Print it, or give it to `write_report` for Word, LaTeX and the other formats. Its `notes` are the fits'.

    Examples
    --------
    >>> table = es.manuscript_table({"Yield (1/4 lb)": fit}, "nitrogen", error="lsd")
    >>> print(table)
    Table for a manuscript
    ...
    nitrogen (n = 18)
      0                    79.4 d
      0.2                  98.9 c
      0.4                 114.2 b
      0.6                 123.4 a
      l.s.d. (5%)           8.93 (45)
    ...
    >>> es.write_report(table, "table1.docx").name
    'table1.docx'
    """
    require_alpha(alpha)
    require_choice("error", error, ERRORS)
    if not isinstance(letters, bool) or not isinstance(caption, str | None):
        raise InputError("letters must be True or False, and caption must be text.")
    if not letters and (by or adjust != "none"):
        raise InputError("by and adjust act only on the letters. Leave them out, or keep the letters.")
    headed = _headed(fits, scale)
    first = analysis_of(next(iter(headed.values())), "manuscript_table")
    chosen = _chosen_terms(first, terms, treatment_factors(first, by, "by"))
    columns = []
    for (heading, fit), places in zip(headed.items(), _for_each(decimals, len(headed)), strict=True):
        with naming(heading):
            analysis, options = analysis_of(fit, "manuscript_table"), {"alpha": alpha, "weights": weights}
            on_scale = _scale_option(analysis, scale)
            carried_back = on_scale.get("scale") == "response"
            means = {
                term: _means(fit, term, outer, adjust if letters else None, options | on_scale)
                for term, outer in chosen.items()
            }
            errors = {} if carried_back else {term: _errors(fit, term, options) for term in chosen}
        shown = "limits" if carried_back and error != "none" else error
        columns.append(ResponseColumn(heading, analysis, means, errors, _tests(fit), shown, carried_back, places))
    within = {term: outer for term, outer in chosen.items() if outer}
    return ManuscriptTable(Manuscript(columns, list(chosen), within, error, letters, adjust, alpha, weights, caption))


@contextmanager
def naming(response: str) -> Iterator[None]:
    """A refusal within it says which response it concerns."""
    try:
        yield
    except InputError as error:
        raise error.reworded(f"In the column {response}: {error}") from None


def _headed(fits: Any, scale: str | None) -> dict[str, Any]:
    if isinstance(fits, Mapping):
        headings, fits = [str(heading) for heading in fits], list(fits.values())
    else:
        fits = list(fits) if isinstance(fits, list | tuple | Iterator) else [fits]
        headings = [_heading(analysis_of(fit, "manuscript_table"), scale) for fit in fits]
    if not fits:
        raise InputError("manuscript_table needs at least one fit.")
    if repeated := [heading for heading in dict.fromkeys(headings) if headings.count(heading) > 1]:
        raise InputError(f"Two columns would be headed {repeated[0]!r}. Give each a heading of its own.")
    return dict(zip(headings, fits, strict=True))


def _heading(analysis: Analysis, scale: str | None) -> str:
    response = analysis.model.response
    return f"{response.name}, back-transformed" if scale == "response" and response.code else response.name


def _scale_option(analysis: Analysis, scale: str | None) -> dict[str, Any]:
    """A plain column is on the response's scale already, and keeps its s.e.d."""
    if "family" in analysis.origin.call:
        return {"scale": scale or "response"}
    if scale is None or (scale == "response" and analysis.model.response.code is None):
        return {}
    return {"scale": scale}


def _chosen_terms(analysis: Analysis, terms: Texts, by: Term) -> dict[Term, Term]:
    """Each term, with those of its factors within which letters are given. These come first in it."""
    if terms is None:
        layout = analysis.layout
        varied = [term for term in analysis.margins.terms if layout.size(layout.mask(term)) > 1]
        order = max(2, min(map(len, varied), default=0))
        named = [term for term in varied if len(term) <= order]
    else:
        named = [treatment_factors(analysis, term) for term in as_texts("terms", terms)]
    if not named:
        raise InputError(
            "There are no means to give. Name a term of fixed factors; a numeric treatment has coefficients."
        )
    chosen: dict[Term, Term] = {}
    for term in named:
        outer = by if set(by) < set(term) else ()
        chosen[(*outer, *(name for name in term if name not in outer))] = outer
    if by and not any(chosen.values()):
        raise InputError(f"by names {listing(by)}, but no term holds that and another factor. Add their interaction.")
    return chosen


def _for_each(decimals: Any, columns: int) -> list[int | None]:
    each = list(decimals) if isinstance(decimals, list | tuple) else [decimals for _ in range(columns)]
    valid = all(places is None or (type(places) is int and 0 <= places <= _MOST_DECIMALS) for places in each)
    if len(each) != columns or not valid:
        raise InputError(f"decimals cannot be {decimals!r}. Give 0 to {_MOST_DECIMALS}, once or for each response.")
    return each


def _named(analysis: Analysis, term: Term) -> Any:
    """The term as a user writes it, unless a factor's name has a dot that would be misread."""
    return term_name(term) if treatment_factors(analysis, term_name(term)) == term else list(term)


def _means(fit: Any, term: Term, by: Term, adjust: str | None, options: Mapping[str, Any]) -> pd.DataFrame:
    named = _named(analysis_of(fit, "manuscript_table"), term)
    if adjust is None:
        means = fit.means(named, **options).assign(letters="")
    else:
        means = fit.letters(named, by=list(by), adjust=adjust, **options)
    labels = (map(label_text, means[level_column(name)].tolist()) for name in term)
    means["levels"] = list(zip(*labels, strict=True))
    if means["levels"].duplicated().any():
        raise DataError(f"Two levels of {term_name(term)} would print alike. Correct their labels in the data.")
    return means[["levels", "mean", "lower", "upper", "n", "letters"]]


def _errors(fit: Any, term: Term, options: Mapping[str, Any]) -> pd.DataFrame:
    analysis = analysis_of(fit, "manuscript_table")
    errors = fit.sed(_named(analysis, term), **options)
    errors["same"] = [treatment_factors(analysis, same, "same") for same in errors["same"]]
    return errors[["same", "sed_min", "sed", "sed_max", "df", "lsd"]]


def _tests(fit: Any) -> pd.DataFrame:
    fixed = analysis_of(fit, "manuscript_table").effects.terms
    terms = {term.name: (term.name,) if term.powers else term.factors for term in fixed}
    tests = fit.table
    in_model_order = [row for name in terms for row in tests.index[tests["source"] == name]]
    tests = tests.loc[in_model_order]
    tests = tests.assign(term=[terms[source] for source in tests["source"]], stratum=tests.get("stratum", ""))
    return tests[["term", "stratum", "df", "den_df", "F", "p"]].reset_index(drop=True)
