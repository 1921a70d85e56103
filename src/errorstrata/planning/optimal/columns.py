"""The model matrix of any runs. A run is a level of each factor, so runs are (..., factors) and rows (..., columns).

Each column is a table over the levels of its own term's factors, so no list of all the combinations is ever needed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.data.table import Table, as_number
from errorstrata.errors import DesignError, InputError, listing
from errorstrata.formula.regressors import FixedTerm
from errorstrata.formula.terms import term_name
from errorstrata.formula.variables import Variables, read_variables
from errorstrata.planning.request import PlanRequest

# The most columns of the terms that are left out, for which aliases are sought.
_MOST_LEFT_OUT = 3_000


class Tabulated(NamedTuple):
    """A term: the places of its factors, and its columns at each combination of their levels."""

    name: str
    factors: list[int]
    table: Floats


class Columns:
    """`terms[owners[j]]` is the term of column j."""

    def __init__(self, terms: Sequence[Tabulated], sizes: Sequence[int]) -> None:
        self.terms = terms
        self.owners = np.repeat(np.arange(len(terms)), [term.table.shape[1] for term in terms])
        strides = np.zeros((len(sizes), len(terms)))
        for place, term in enumerate(terms):
            for at, factor in enumerate(term.factors):
                strides[factor, place] = prod(sizes[later] for later in term.factors[at + 1 :])
        lengths = np.array([len(term.table) for term in terms], np.intp)[self.owners]
        self._strides, self._firsts = strides[:, self.owners], np.cumsum(lengths) - lengths
        self._values = np.concatenate([np.empty(0), *(term.table.T.ravel() for term in terms)])

    def at(self, runs: Codes) -> Floats:
        return np.asarray(self._values[(runs @ self._strides).astype(np.intp) + self._firsts])


class ModelColumns:
    """Independent columns of the model, made orthonormal in order over all the allowed combinations."""

    def __init__(self, request: PlanRequest) -> None:
        assert request.model is not None
        self.request, self.sizes = request, [len(factor.levels) for factor in request.treatments]
        self._places = {factor.name: at for at, factor in enumerate(request.treatments)}
        self._values = {name: _as_numbers(request, name) for name in request.model.variables}
        self.numeric = [self._places[name] for name in self._values]
        cycled = {name: np.resize(values, max(self.sizes)) for name, values in self._values.items()}
        variables = read_variables(Table(pd.DataFrame(cycled)), request.model.written, None) if cycled else Variables()
        self.has_constant = request.model.has_intercept or bool(request.model.treatments)
        constant = [Tabulated("", [], np.ones((1, 1)))] if self.has_constant else []
        terms = [*constant, *(self._tabulated(term, variables) for term in request.model.terms)]
        self._columns, self.terms = Columns(terms, self.sizes), terms
        self._transform, self._kept = self._orthonormalizing()
        self.owners = self._columns.owners[self._kept]
        if lost := [term.name for at, term in enumerate(terms) if at not in self.owners]:
            raise DesignError(
                f"No runs at these levels can estimate {listing(lost)} beside the other terms. Give more levels, "
                "such as "
                "three for a square; or leave it out of the model."
            )

    def at(self, runs: Codes) -> Floats:
        return self._columns.at(runs) @ self._transform

    def as_written(self, runs: Codes) -> Floats:
        """Columns in which each term stands for itself. Among only some combinations, those of `at` are adjusted for
        every term before them."""
        if not self.has_constant:
            return self._columns.at(runs)[:, self._kept]
        with suppress(InputError):
            crossed = ModelColumns(replace(self.request, combinations=None))
            if np.array_equal(crossed.owners, self.owners):
                return crossed.at(runs)
        return self.at(runs)

    def _tabulated(self, term: FixedTerm, variables: Variables) -> Tabulated:
        """A factor has contrasts if the term without it is in the model, and otherwise a column for each level."""
        assert self.request.model is not None
        places = sorted({self._places[name] for name in (*term.factors, *term.variables)})
        if (
            prod(self.sizes[at] for at in places) * prod(self.sizes[self._places[n]] for n in term.factors)
            > limits.SEARCHED_VALUES
        ):
            raise DesignError(f"{term.name} has too many combinations for a plan with a model. Leave out model.")
        grid = dict(zip(places, np.indices([self.sizes[at] for at in places]).reshape(len(places), -1), strict=True))
        present = {(frozenset(other.factors), other.powers) for other in self.request.model.terms}
        present |= {(frozenset(), ())} if self.has_constant else set()
        parts = []
        for name in term.factors:
            size = self.sizes[self._places[name]]
            has_margin = (frozenset(term.factors) - {name}, term.powers) in present
            parts.append((contrasts(size) if has_margin else np.eye(size))[grid[self._places[name]]])
        values = {name: self._values[name][grid[self._places[name]]] for name in term.variables}
        with np.errstate(all="ignore"):
            parts += [variables.columns_of(base, values) ** power for base, power in term.powers]
        return Tabulated(term.name, places, reduce(_row_products, parts))

    def _orthonormalizing(self) -> tuple[Floats, Codes]:
        """The matrix that makes them so, and the columns that add something to those before them."""
        from scipy.linalg import solve_triangular

        width = len(self._columns.owners)
        if width > limits.MODEL_COLUMNS:
            raise DesignError(
                f"The model has {width:,} parameters, and the limit for a plan is {limits.MODEL_COLUMNS:,}. Leave out "
                "the highest interactions; or, to give every combination its plots, leave out model."
            )
        allowed = self.request.combinations
        rows = self._in_contrasts() if allowed is None else self._columns.at(allowed) / np.sqrt(len(allowed))
        if not (finite := np.isfinite(rows).all(axis=0)).all():
            name = self.terms[self._columns.owners[finite.argmin()]].name
            raise InputError(f"{name} has no finite value at some of the levels. Change them, or the model.")
        root, kept = np.asarray(np.linalg.qr(rows, mode="r")), list[int]()
        basis = np.empty((len(root), 0))
        for at, column in enumerate(root.T):
            left = column - basis @ (basis.T @ column)
            left -= basis @ (basis.T @ left)
            if (length := np.linalg.norm(left)) > tolerances.ACCUMULATED * np.linalg.norm(column):
                basis, kept = np.column_stack([basis, left / length]), [*kept, at]
        transform = np.zeros((width, len(kept)))
        transform[kept] = solve_triangular(basis.T @ root[:, kept], np.eye(len(kept)))
        return transform, np.array(kept)

    def _in_contrasts(self) -> Floats:
        """Each column as multiples of the full factorial's orthonormal contrasts. Those have the columns' own
        products."""
        places: dict[tuple[tuple[int, int], ...], int] = {}
        found = []
        for term in self.terms:
            sizes = [self.sizes[at] for at in term.factors]
            multiples = term.table.reshape(*sizes, -1)
            with np.errstate(invalid="ignore"):
                for axis, size in enumerate(sizes):
                    basis = np.column_stack([np.ones(size), contrasts(size)]) / size
                    multiples = np.moveaxis(np.tensordot(basis.T, multiples, (1, axis)), 0, axis)
            keys = (tuple(pair for pair in zip(term.factors, at, strict=True) if pair[1]) for at in np.ndindex(*sizes))
            found.append(([places.setdefault(key, len(places)) for key in keys], multiples.reshape(term.table.shape)))
        rows = np.zeros((len(places), len(self._columns.owners)))
        for at, (own, multiples) in enumerate(found):
            rows[np.array(own)[:, None], np.flatnonzero(self._columns.owners == at)] = multiples
        return rows

    def left_out(self, highest: int) -> Columns:
        """The interactions of up to so many factors that the model lacks. A numeric factor has only its slope."""
        own = {self._places[name]: values for name, values in self._values.items()}
        parts = [
            ((own[at] - self.has_constant * own[at].mean()) / own[at].std())[:, None] if at in own else contrasts(size)
            for at, size in enumerate(self.sizes)
        ]
        present, terms, width = {tuple(term.factors) for term in self.terms}, [], 0
        for places in (chosen for order in range(2, highest + 1) for chosen in combinations(range(len(parts)), order)):
            if places not in present:
                if (width := width + prod(parts[at].shape[1] for at in places)) > _MOST_LEFT_OUT:
                    break
                name = term_name(self.request.treatments[at].name for at in places)
                terms.append(Tabulated(name, list(places), np.asarray(reduce(np.kron, (parts[at] for at in places)))))
        return Columns(terms, self.sizes)

    @property
    def next_order(self) -> int:
        """That of the lowest interactions that could be left out."""
        return max(len(term.factors) for term in self.terms) + 1


def contrasts(size: int) -> Floats:
    """Helmert's, each with a mean square of 1."""
    found = np.triu(np.ones((size, size - 1))) - np.eye(size, size - 1, -1) * np.arange(1, size)
    return np.asarray(found / np.sqrt((found**2).mean(axis=0)))


def _row_products(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _as_numbers(request: PlanRequest, name: str) -> Floats:
    levels = next(factor.levels for factor in request.treatments if factor.name == name)
    values = np.array([as_number(level) for level in levels], float)
    if not np.isfinite(values).all():
        raise InputError(
            f"{name} is numeric in the model, so its levels must be numbers, and not {listing(levels, 4)}."
        )
    return values
