"""The arguments of an analysis, read into terms and expressions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from errorstrata.arrays import Flags, Floats
from errorstrata.data.table import Table
from errorstrata.errors import DataError, FormulaError, listing, suggestion
from errorstrata.formula.expressions import Expression, parse_covariates, parse_expression
from errorstrata.formula.regressors import FixedTerm, divides, regressor_of
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, factors_of, parse_terms, term_name, written_name, written_term
from errorstrata.formula.tokens import Names, Token, fault, tokenize
from errorstrata.formula.treatments import TreatmentParser, columns_in_functions
from errorstrata.notes import Note, WarningNote

Texts: TypeAlias = str | Sequence[str] | None


@dataclass(frozen=True)
class Model:
    """A response, its covariates, and the structure of the trial."""

    response: Expression
    covariates: tuple[Expression, ...]
    structure: Structure

    def evaluate(self, table: Table) -> tuple[Floats, Flags | None]:
        """A new array of the response and the covariates; and the rows where one of those, or a numeric treatment, is
        empty, if any."""
        columns = np.empty((len(table), 1 + len(self.covariates)), order="F")
        for place, expression in enumerate((self.response, *self.covariates)):
            columns[:, place] = expression.evaluate(table)
        for name in self.structure.variables:
            columns[np.isnan(table.numbers(name)), 0] = np.nan
        empty = np.isnan(columns)
        if not empty.any():
            return columns, None
        if (lost := np.asarray(empty.any(axis=1))).all():
            names = listing([*(x.name for x in (self.response, *self.covariates)), *self.structure.variables])
            raise DataError(f"No row has a value for {names}. Fill in the data, or check the columns' names.")
        return columns, lost


def read_model(
    formula: str,
    names: Names,
    blocks: str | None,
    covariates: Sequence[Expression],
    random: Texts,
    numeric: Texts = None,
) -> Model:
    tokens = tokenize(formula, names)
    tilde = _tilde(tokens)
    if tilde is None:
        raise fault("The formula needs a response and a ~, as in 'yield ~ A*B'.", formula, 0, len(formula))
    model = Model(
        parse_expression(formula, tokens[:tilde], 0, names),
        tuple(covariates),
        _structure(formula, tokens[tilde + 1 :], names, blocks, random, numeric, covariates),
    )
    require_distinct_roles(model)
    return model


def read_structure(
    treatments: str,
    names: Names,
    blocks: str | None,
    random: Texts,
    numeric: Texts = None,
    covariates: Sequence[Expression] = (),
) -> Structure:
    """The structure alone. A response before a ~ is passed over, and need not exist yet."""
    if isinstance(treatments, str) and "~" in treatments and "`" not in treatments.partition("~")[0]:
        treatments = treatments.partition("~")[2].lstrip()
    tokens = tokenize(treatments, names)
    tilde = _tilde(tokens)
    tokens = tokens if tilde is None else tokens[tilde + 1 :]
    return _structure(treatments, tokens, names, blocks, random, numeric, covariates)


def read_covariates(covariates: Texts, names: Names) -> tuple[Expression, ...]:
    found: list[Expression] = []
    for text in as_texts("covariates", covariates):
        if text in names.names:
            found.append(Expression(text, (text,)))
        else:
            found += parse_covariates(text, tokenize(text, names), names)
    return tuple(dict.fromkeys(found))


def read_factors(option: str, given: Texts, names: Names) -> tuple[str, ...]:
    """The factors that a term such as 'A.B', or a list of names, holds, in the order written."""
    found: list[str] = []
    for text in as_texts(option, given):
        if joined := _split_at_dots(text, names):
            found += joined
            continue
        tokens = tokenize(text, names)[:-1]
        for token in tokens:
            if token.kind != "name" and token.value not in (".", ":", "*", "+", ","):
                raise fault("Only names of factors go here, as in 'A.B'.", text, token.start, token.end)
        found += [token.value for token in tokens if token.kind == "name"]
    return tuple(dict.fromkeys(found))


def _split_at_dots(text: str, names: Names) -> list[str]:
    """The factors of a term as results print it, without backticks; empty if it is no such term."""
    found = []
    while text not in names.names:
        first = max((name for name in names.names if text.startswith(f"{name}.")), key=len, default=None)
        if first is None:
            return []
        found.append(first)
        text = text[len(first) + 1 :]
    return [*found, text]


def as_texts(option: str, given: Texts) -> list[str]:
    if given is None:
        return []
    try:
        texts = [given] if isinstance(given, str) else list(given)
    except TypeError:
        texts = []
    else:
        if all(isinstance(text, str) for text in texts):
            return [text for text in texts if text.strip()]
    raise FormulaError(f"{option} must be text or a list of texts that name columns of the data.")


def require_distinct_roles(model: Model) -> None:
    response = model.response
    if response.code is None and response.name in model.structure.factors:
        raise FormulaError(f"{response.name!r} is both the response and a factor. Leave it out of one.")
    if response.code is None and response.name in model.structure.variables:
        raise FormulaError(f"{response.name!r} is both the response and a treatment. Leave it out of one.")
    if response in model.covariates:
        raise FormulaError(f"{response.name!r} is both the response and a covariate. Leave it out of one.")


def _tilde(tokens: list[Token]) -> int | None:
    return next((at for at, token in enumerate(tokens) if (token.kind, token.value) == ("symbol", "~")), None)


def _structure(
    text: str,
    tokens: list[Token],
    names: Names,
    blocks: str | None,
    random: Texts,
    numeric: Texts,
    covariates: Sequence[Expression],
) -> Structure:
    parser, terms = _fixed_terms(text, tokens, names, read_factors("numeric", numeric, names), covariates)
    block_terms = parser.error or ()
    if blocks is not None and blocks != "":
        if parser.error is not None:
            raise FormulaError("The block structure is given twice. Use either Error() or blocks.")
        is_name = isinstance(blocks, str) and blocks in names.names and not set(blocks) & set("/*+")
        block_terms = ((blocks,),) if is_name else parse_terms(blocks, names)
    if parser.groupings:
        by_factors = {frozenset(term): term for term in [*parser.groupings, *block_terms]}
        block_terms = tuple(sorted(by_factors.values(), key=len))
    moved = _random_terms(terms, block_terms, random, names)
    for word in ("Residual", "Covariates"):
        if any(term.name == word for term in terms):
            raise FormulaError(f"{word!r} names a line of the analysis. Give the factor another name.")
    # A covariate's own slope is fitted on each error line, so only the terms that change it stay among the treatments.
    measured = {at: regressor_of(z) for at, z in enumerate(covariates) if z.level is None and parser.numeric}
    own_slopes = [regressor.powers for regressor in measured.values()]
    terms = [term for term in terms if term not in moved and (term.factors or term.powers not in own_slopes)]
    crossed = tuple((at, z) for at, z in measured.items() if any(divides(z.powers, term.powers) for term in terms))
    for name in (z.columns[0] for z in covariates if z.level is not None):
        if any(name in term.factors for term in terms):
            others = [z.name if z.level is None else z.columns[0] for z in covariates if z.columns != (name,)]
            raise FormulaError(
                f"{name} holds labels, and is already a factor among the treatments. Leave it out of covariates.",
                {"covariates": list(dict.fromkeys(others)) or None},
            )
    if not terms and not parser.has_intercept:
        raise FormulaError("The model has no fixed term at all. Leave out the 0 or the - 1.")
    structure = Structure(
        tuple(term.factors for term in terms if not term.powers),
        block_terms,
        tuple(term.factors for term in moved),
        tuple(terms) if any(term.powers for term in terms) else (),
        crossed,
        parser.has_intercept,
        tuple(dict.fromkeys(parser.variance)),
    )
    return replace(structure, notes=(*parser.notes, *_sloped_factors(structure, parser)))


def _fixed_terms(
    text: str, tokens: list[Token], names: Names, named: Term, covariates: Sequence[Expression]
) -> tuple[TreatmentParser, list[FixedTerm]]:
    """A covariate is numeric among the treatments too if it is crossed with something, which takes a reading to see."""
    parser = TreatmentParser(text, tokens, names, {*named, *columns_in_functions(tokens)})
    terms = parser.fixed_terms()
    joined = factors_of(term.factors for term in terms if len(term.factors) + len(term.powers) > 1)
    if crossed := [z.name for z in covariates if z.code is None and z.level is None and z.name in joined]:
        parser = TreatmentParser(text, tokens, names, {*parser.numeric, *crossed})
        terms = parser.fixed_terms()
    if unused := [name for name in named if not any(t.kind == "name" and t.value == name for t in tokens)]:
        raise FormulaError(
            f"numeric names {listing(unused)}, which the treatments do not. Add it to the formula, or leave it out."
        )
    for term in (term for term in terms if any(base.basis == "cr" for base, _ in term.powers)):
        # patsy's cr holds the constant, so without this term the model would be less than was written.
        if not any(not other.powers and set(term.factors) <= set(other.factors) for other in terms):
            if term.factors:
                raise FormulaError(f"{term.name} needs {term_name(term.factors)} in the model too. Join them with *.")
            parser.has_intercept = True
    return parser, terms


def _random_terms(terms: list[FixedTerm], blocks: tuple[Term, ...], random: Texts, names: Names) -> list[FixedTerm]:
    chosen, factors = read_factors("random", random, names), factors_of(term.factors for term in terms)
    if strangers := [name for name in chosen if name not in factors + factors_of(blocks)]:
        raise FormulaError(
            f"random names {listing(strangers)}, which the treatments do not have as a factor. "
            + suggestion(strangers[0], factors)
        )
    if any(len(term) > 1 for text in as_texts("random", random) for term in _terms_or_name(text, names)):
        raise FormulaError(
            "random takes factors joined by +, and makes every term that holds one of them random. "
            "To make a single interaction random, add it to blocks."
        )
    moved = [term for term in terms if set(term.factors) & set(chosen)]
    for term in (term for term in moved if term.powers):
        raise FormulaError(
            f"{term.name} would be a random slope. Leave it out of the treatments, and add "
            f"({written_name(term.variables[0])}|{written_term(term.factors)}) to the formula of reml."
        )
    return moved


def _sloped_factors(structure: Structure, parser: TreatmentParser) -> Iterator[Note]:
    for name in dict.fromkeys(parser.sloped):
        if name in structure.fixed_factors and name not in parser.numeric:
            yield WarningNote(
                "slope-on-a-factor",
                f"{name} has a random slope, but among the fixed terms it is a factor, with a mean at each level. It "
                "is not fitted as a straight line there.",
                {"numeric": [*sorted(parser.numeric), name]},
                advice="For a line, as lme4 would fit, name it in numeric.",
            )


def _terms_or_name(text: str, names: Names) -> tuple[Term, ...]:
    return ((text,),) if text in names.names else parse_terms(text.replace(",", "+"), names)
