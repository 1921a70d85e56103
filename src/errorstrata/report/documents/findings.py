"""What an analysis found, in a few plain sentences. Every number in them stands in one of the report's tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata.data.factor import label_text
from errorstrata.errors import listing
from errorstrata.formula.regressors import FixedTerm
from errorstrata.formula.terms import Term, factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.estimates import USUAL_LEVEL
from errorstrata.inference.means import level_column
from errorstrata.report.documents.document import Document
from errorstrata.report.documents.manuscript_parts import crossed, crossed_and_outer
from errorstrata.report.formats.cells import number

# Longer lists are left to the tables.
_MOST_TERMS, _MOST_RANKED = 6, 3


class _Test(NamedTuple):
    """An F test of a term. `where` names its stratum, if the term is tested in several.

    `interacting` are the factors or variables whose interaction it is, if it is one.
    """

    term: FixedTerm
    words: str
    interacting: Term
    where: str
    statistic: float
    df: float
    den_df: float
    p: float

    @property
    def subject(self) -> str:
        return self.words + self.where

    def is_within(self, other: "_Test") -> bool:
        """It is averaged over some of the other's factors or variables."""
        return {*self.term.factors, *self.term.variables} < {*other.term.factors, *other.term.variables}


def findings_of(analysis: Analysis, document: Document) -> str:
    """A paragraph. `document` has the analysis's tables and notes."""
    tables = dict(document.data())
    tests = list(_tests_of(analysis, tables["table"]))
    clear = [test for test in tests if test.p < USUAL_LEVEL]
    sentences = [
        *_evidence(analysis, tests, clear),
        *_ranges(analysis, clear, tables),
        *_slopes(analysis, tables["slopes"]),
        *_predictions(analysis, tables),
    ]
    if doubts := sum(note.is_warning for note in document.notes):
        warnings = "One warning" if doubts == 1 else f"{doubts} warnings"
        sentences.append(f"{warnings} in the notes could change these conclusions.")
    return " ".join(sentences)


def _tests_of(analysis: Analysis, table: pd.DataFrame) -> Iterator[_Test]:
    for term in analysis.effects.terms:
        rows = table[table["source"] == term.name]
        # A stratum with no residual gives no test, which matters only if no other does.
        tested = rows[rows["p"].notna()]
        for row in (tested if len(tested) else rows[:1]).itertuples():
            where = f" in the {row.stratum} stratum" if len(rows) > 1 and len(tested) else ""
            yield _Test(term, *_in_words(term, analysis.effects.terms), where, row.F, row.df, row.den_df, row.p)


def _in_words(term: FixedTerm, terms: Sequence[FixedTerm]) -> tuple[str, Term]:
    """What a term is called in a sentence, and the factors or variables that interact in it."""
    if term.powers:
        parts = (*term.factors, *term.variables)
        return (f"the {term.name} interaction", parts) if len(parts) > 1 else (term.name, ())
    inner, outer = crossed_and_outer(term.factors, (other.factors for other in terms if not other.powers))
    if not inner:
        return f"the combination of {listing(outer)}", ()
    within = f" within {crossed(outer)}" if outer else ""
    return (f"the {crossed(inner)} interaction{within}", inner) if len(inner) > 1 else (inner[0] + within, ())


def _evidence(analysis: Analysis, tests: Sequence[_Test], clear: Sequence[_Test]) -> Iterator[str]:
    response, level = analysis.model.response.name, f"{100 * USUAL_LEVEL:g}%"
    if clear:
        found = (f"{one.subject} (F = {one.statistic:.2f} on {_df(one)} df, {_p(one.p)})" for one in clear)
        verb = "was" if len(clear) == 1 else "were"
        yield f"For {response}, {listing(found, _MOST_TERMS)} {verb} significant at the {level} level."
    unclear = []
    for test in (test for test in tests if test.p >= USUAL_LEVEL):
        # A factor in a significant interaction does have effects, though they may cancel.
        is_average = any(other.interacting and test.is_within(other) for other in clear)
        unclear.append(f"{test.subject}{' on average' if is_average else ''} ({_p(test.p)})")
    if unclear:
        opening = "There" if clear else f"For {response}, there"
        yield (
            f"{opening} was no clear evidence of an effect of {listing(unclear, _MOST_TERMS, 'or')}, which does not "
            "show that there is none."
        )
    if untested := [test.subject for test in tests if np.isnan(test.p)]:
        yield f"No test could be made of {listing(untested, _MOST_TERMS, 'or')}."


def _ranges(analysis: Analysis, clear: Sequence[_Test], tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """The extreme means of each significant term, unless a significant interaction holds it."""
    held = [{*test.term.factors, *test.term.variables} for test in clear]
    terms = {test.term: test.interacting for test in clear if not any({*test.term.factors} < other for other in held)}
    for term, interacting in list(terms.items())[:_MOST_RANKED]:
        if interacting:
            yield f"The effects of {listing(interacting)} depend on each other, so read their means together."
        table = tables.get(f"response_means {term.name}", tables.get(f"means {term.name}"))
        if table is None or table["mean"].count() < 2:
            continue
        factor, unit = (100, "%") if analysis.mean_name == "proportion" else (1, "")
        low, high = (
            f"{number(factor * table['mean'][row], 3 if unit else 4)}{unit} ({_levels(table, row, term.factors)})"
            for row in (table["mean"].idxmin(), table["mean"].idxmax())
        )
        kind = "Adjusted means" if analysis.covariates else "Means"
        scale = " on the scale of the data" if analysis.origin.scale.is_curved else ""
        yield f"{kind}{scale} ranged from {low} to {high}."


def _levels(table: pd.DataFrame, row: int, factors: Term) -> str:
    return ", ".join(f"{name} {label_text(table[level_column(name)][row])}" for name in factors)


def _slopes(analysis: Analysis, slopes: pd.DataFrame) -> Iterator[str]:
    if analysis.model.structure.crossed:
        return
    scale = "" if analysis.family == "normal" else " on the link scale"
    if not scale and analysis.origin.scale.is_curved:
        scale = f" on the scale of {analysis.model.response.name}"
    fitted = slopes[slopes["se"].notna()]
    for row in fitted.drop_duplicates("covariate", keep="last")[:_MOST_RANKED].itertuples():
        where = f" in the {row.stratum} stratum" if (fitted["covariate"] == row.covariate).sum() > 1 else ""
        yield (
            f"The slope on {row.covariate}{where} was {number(row.estimate, 3)}{scale} "
            f"(standard error {number(row.se, 2)}, {_p(row.p)})."
        )


def _predictions(analysis: Analysis, tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """The best levels of a random treatment. A factor that holds blocks, as a site does, is not selected from."""
    places = set(factors_of(analysis.model.structure.blocks))
    for key, table in tables.items():
        kind, _, term = key.partition(" ")
        if kind == "blups" and f"heritability {term}" in tables and table["effect"].abs().max() > 0:
            keys = table.columns[: table.columns.get_loc("effect")]
            if places.intersection(keys):
                continue
            best = table.nlargest(_MOST_RANKED, "predicted")[keys]
            names = [", ".join(map(label_text, row)) for row in best.itertuples(index=False)]
            share = tables[f"heritability {term}"]["heritability"].iloc[0]
            reliability = "" if np.isnan(share) else f", and the heritability was {share:.2f}"
            yield (
                f"The highest predictions of {analysis.model.response.name} were for {term} "
                f"{listing(names)}{reliability}."
            )


def _df(test: _Test) -> str:
    return " and ".join(f"{df:.1f}".removesuffix(".0") for df in (test.df, test.den_df))


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
