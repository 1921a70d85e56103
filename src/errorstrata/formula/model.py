"""The arguments of an analysis, read into terms and expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from errorstrata.arrays import Flags, Floats
from errorstrata.data.table import Table
from errorstrata.errors import DataError, FormulaError, listing, suggestion
from errorstrata.formula.expressions import Expression, parse_covariates, parse_expression
from errorstrata.formula.terms import Parser, Term, factors_of, parse_terms
from errorstrata.formula.tokens import Names, Token, fault, tokenize

Texts: TypeAlias = str | Sequence[str] | None


@dataclass(frozen=True)
class Structure:
    """`treatments` are the fixed terms; `random` are those that `random=` made into block terms."""

    treatments: tuple[Term, ...]
    blocks: tuple[Term, ...]
    random: tuple[Term, ...] = ()

    @property
    def groupings(self) -> tuple[Term, ...]:
        return self.blocks + self.random

    @cached_property
    def factors(self) -> tuple[str, ...]:
        return factors_of(self.blocks + self.treatments + self.random)

    @cached_property
    def likely_grids(self) -> tuple[Term, ...]:
        """The sets of factors that are evenly crossed in most regular trials."""
        return self.factors, factors_of(self.groupings), factors_of(self.treatments)


@dataclass(frozen=True)
class Model:
    """A response, its covariates, and the structure of the trial."""

    response: Expression
    covariates: tuple[Expression, ...]
    structure: Structure

    def evaluate(self, table: Table) -> tuple[Floats, Flags | None]:
        """A new array of the response and the covariates, and the rows where one is empty, if any."""
        columns = np.empty((len(table), 1 + len(self.covariates)), order="F")
        for place, expression in enumerate((self.response, *self.covariates)):
            columns[:, place] = expression.evaluate(table)
        empty = np.isnan(columns)
        if not empty.any():
            return columns, None
        if (lost := np.asarray(empty.any(axis=1))).all():
            names = listing(expression.name for expression in (self.response, *self.covariates))
            raise DataError(f"No row has a value for {names}. Fill in the data, or check the columns' names.")
        return columns, lost


def read_model(formula: str, names: Names, blocks: str | None, covariates: Texts, random: Texts) -> Model:
    tokens = tokenize(formula, names)
    tilde = _tilde(tokens)
    if tilde is None:
        raise fault("The formula needs a response and a ~, as in 'yield ~ A*B'.", formula, 0, len(formula))
    model = Model(
        parse_expression(formula, tokens[:tilde], 0, names),
        read_covariates(covariates, names),
        _structure(formula, tokens[tilde + 1 :], names, blocks, random),
    )
    require_distinct_roles(model)
    return model


def read_structure(treatments: str, names: Names, blocks: str | None, random: Texts) -> Structure:
    """The structure alone. A response before a ~ is passed over, and need not exist yet."""
    if isinstance(treatments, str) and "~" in treatments and "`" not in treatments.partition("~")[0]:
        treatments = treatments.partition("~")[2].lstrip()
    tokens = tokenize(treatments, names)
    tilde = _tilde(tokens)
    return _structure(treatments, tokens if tilde is None else tokens[tilde + 1 :], names, blocks, random)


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
    if response in model.covariates:
        raise FormulaError(f"{response.name!r} is both the response and a covariate. Leave it out of one.")


def _tilde(tokens: list[Token]) -> int | None:
    return next((at for at, token in enumerate(tokens) if (token.kind, token.value) == ("symbol", "~")), None)


def _structure(text: str, tokens: list[Token], names: Names, blocks: str | None, random: Texts) -> Structure:
    parser = Parser(text, tokens, allow_error=True)
    treatments = parser.parse()
    block_terms = parser.error or ()
    if blocks is not None and blocks != "":
        if parser.error is not None:
            raise FormulaError("The block structure is given twice. Use either Error() or blocks.")
        is_name = isinstance(blocks, str) and blocks in names.names and not set(blocks) & set("/*+")
        block_terms = ((blocks,),) if is_name else parse_terms(blocks, names)
    chosen = read_factors("random", random, names)
    if strangers := [name for name in chosen if name not in factors_of(treatments + block_terms)]:
        raise FormulaError(
            f"random names {listing(strangers)}, which the treatments do not. "
            + suggestion(strangers[0], factors_of(treatments))
        )
    if any(len(term) > 1 for text in as_texts("random", random) for term in _terms_or_name(text, names)):
        raise FormulaError(
            "random takes factors joined by +, and makes every term that holds one of them random. "
            "To make a single interaction random, add it to blocks."
        )
    for word in ("Residual", "Covariates"):
        if (word,) in treatments:
            raise FormulaError(f"{word!r} names a line of the analysis. Give the factor another name.")
    moved = tuple(term for term in treatments if set(term) & set(chosen))
    return Structure(tuple(term for term in treatments if term not in moved), block_terms, moved)


def _terms_or_name(text: str, names: Names) -> tuple[Term, ...]:
    return ((text,),) if text in names.names else parse_terms(text.replace(",", "+"), names)
