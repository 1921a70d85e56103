"""The effects of the treatment terms.

A term has an effect for each class of its factors and each column of its numeric part.

Numeric columns are centred and scaled, so that years or large doses lose no digits: x^2 z becomes
(x - mean)^2 (z - mean). That leaves the model as it was only if it has every lower product too, so a term that lacks
one is just moved by a constant, or left alone. It also puts the Type III test of a lower term at the variables' means.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, cached_property, reduce
from math import comb, prod
from typing import NamedTuple

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats, Matrix, dense, indicator
from errorstrata.errors import DataError, DesignError
from errorstrata.formula.regressors import Base, Powers, Regressor, divides, divisors
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term
from errorstrata.strata.layout import MEAN, Layout
from errorstrata.treatments.margins import Margin, Margins
from errorstrata.treatments.weights import Point, Weights


class CurveTerm(NamedTuple):
    """A spline that the means include: `width` random effects for each class of some `factors`.

    `at` gives their (points, width) multiples at values of the `variables`. Means under a surface are averages over
    its plots, and `over_plots` has the (1, width) multiples for those. `fields` are the factors whose levels have
    plots of their own.
    """

    factors: Term
    variables: Term
    width: int
    at: Callable[[Sequence[Floats]], Floats]
    over_plots: Floats | None
    fields: Term


class TreatmentEffects:
    """`places[j]` is term j's effects, class by class. `has_constant` is false only if numeric terms stand alone."""

    def __init__(self, layout: Layout, structure: Structure) -> None:
        self.layout, self.structure, self.terms = layout, structure, structure.terms
        self.margins = Margins(layout, structure.treatments, [term.factors for term in self.terms])
        self.masks = [layout.mask(term.factors) for term in self.terms]
        self.numeric = [place for place, term in enumerate(self.terms) if term.powers]
        self.curves: Sequence[CurveTerm] = ()  # A mixed model gives these once it has its random terms.
        self.has_constant = structure.has_intercept or bool(structure.treatments)
        if layout.units * sum(self.terms[place].width for place in self.numeric) > limits.DENSE_VALUES:
            raise DesignError("The numeric terms have too many columns for so many rows. Leave some of them out.")

    @cached_property
    def places(self) -> list[slice]:
        ends = np.cumsum([self.layout.size(m) * term.width for m, term in zip(self.masks, self.terms, strict=True)])
        return [slice(int(start), int(end)) for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def count(self) -> int:
        return self.places[-1].stop if self.terms else 0

    def holds(self, term: int, other: int) -> bool:
        """Whether the other is marginal to it, as A is to A.B and to A.x, and x to I(x**2)."""
        in_numbers = divides(self.terms[other].powers, self.terms[term].powers)
        return in_numbers and self.layout.nests(self.masks[other], self.masks[term])

    def is_of_covariate(self, term: int) -> bool:
        """Whether it gives a covariate different slopes."""
        return any(divides(powers, self.terms[term].powers) for powers in self.structure.crossed_covariates)

    def contrasts(self, place: int) -> Floats | None:
        """(effects, df): combinations that sum to zero over the marginal terms that have the same numeric part.

        None stands for the identity, which serves where there is no such term.
        """
        from scipy.linalg import qr

        layout, mask, term = self.layout, self.masks[place], self.terms[place]
        classes = layout.partition(mask)
        earlier = [self.masks[other] for other in range(place) if self.terms[other].powers == term.powers]
        earlier += [MEAN] if term.powers in self.structure.crossed_covariates else []
        if (classes.size == 1 and not term.powers) or any(layout.nests(mask, other) for other in earlier):
            return np.empty((classes.size * term.width, 0))
        marginal = [other for other in earlier if layout.nests(other, mask)]
        if not marginal:
            return None
        finest = [m for m in marginal if not any(m != other and m & other == m for other in marginal)]
        spanned = np.hstack([dense(layout.partition_of(m, classes.members).indicator()) for m in finest])
        q, r, _ = qr(spanned * self.margins.equal_weights(term.factors)[:, None], pivoting=True)
        sizes = np.abs(r.diagonal())
        contrasts = np.ascontiguousarray(q[:, np.count_nonzero(sizes > tolerances.NEGLIGIBLE * sizes[0]) :])
        return contrasts if term.width == 1 else np.asarray(np.kron(contrasts, np.eye(term.width)), float)

    def _is_in_model(self, powers: Powers, factors: Sequence[str]) -> bool:
        """Whether the model has a coefficient of this product in each cell of the factors."""
        if not factors and (powers in self.structure.crossed_covariates or (not powers and self.has_constant)):
            return True
        return any(term.powers == powers and set(factors) <= set(term.factors) for term in self.terms)

    @cached_property
    def _centred(self) -> dict[int, bool]:
        """For each numeric term, whether all its lower products are in the model."""
        return {
            place: all(self._is_in_model(powers, term.factors) for powers in divisors(term.powers))
            for place, term in enumerate(self.terms)
            if term.powers
        }

    @cached_property
    def _centres(self) -> dict[Base, Floats]:
        """Each base's (1, width) columns at the variables' means, or 0 if it has no value there."""
        variables = self.layout.variables
        at = {name: np.array([mean]) for name, mean in variables.means.items()}
        return {base: np.nan_to_num(variables.columns_of(base, at), posinf=0, neginf=0) for base in variables.learnt}

    def _at_centre(self, powers: Powers) -> Floats:
        """What is taken from a term that is not centred, if the model has a constant for each of its cells."""
        return _product([self._centres[base] ** k for base, k in powers])

    def _unscaled(self, values: Mapping[str, Floats]) -> dict[int, Floats]:
        """Terms such as x and A.x get one and the same array."""
        bases = {base: self.layout.variables.columns_of(base, values) for base in self._centres}

        @cache
        def columns(powers: Powers, is_centred: bool, is_moved: bool) -> Floats:
            if is_centred:
                return _product([(bases[base] - self._centres[base]) ** k for base, k in powers])
            return _product([bases[base] ** k for base, k in powers]) - is_moved * self._at_centre(powers)

        with np.errstate(all="ignore"):
            return {
                place: columns(self.terms[place].powers, is_centred, self._is_in_model((), self.terms[place].factors))
                for place, is_centred in self._centred.items()
            }

    @cached_property
    def _on_units(self) -> tuple[dict[int, Floats], dict[int, Floats]]:
        """Each numeric term's (units, width) columns, and what they were divided by."""
        columns, scales = self._unscaled(self.layout.variables.values), dict[int, Floats]()
        for place, values in columns.items():
            if id(values) in scales:
                continue
            with np.errstate(over="ignore"):
                squares = np.einsum("ij,ij->j", values, values) / len(values)
            if not np.isfinite(squares).all():
                raise DataError(f"The values of {self.terms[place].name} are too large. Rescale its columns.")
            scales[id(values)] = np.sqrt(np.where(squares > 0, squares, 1))
            values /= scales[id(values)]
        return columns, {place: scales[id(values)] for place, values in columns.items()}

    def columns_at(self, values: Mapping[str, Floats]) -> list[Floats]:
        """Each term's columns at some values of all the variables. A term of factors alone has a 1."""
        found, scales = self._unscaled(values), self._on_units[1]
        return [found[at] / scales[at] if at in found else np.ones((1, 1)) for at in range(len(self.terms))]

    def multiples_at(self, values: Mapping[str, Floats], chosen: Collection[str]) -> list[Floats]:
        """A point's columns, with those of the curves. A surface is averaged unless one of its variables is
        `chosen`."""
        columns = self.columns_at(values)
        averaged = [c.over_plots is not None and set(c.variables).isdisjoint(chosen) for c in self.curves]
        for place, curve in self._planes.items():
            if averaged[curve]:
                columns[place] = self.columns_on_units(place).mean(axis=0, keepdims=True)
        for own, is_averaged in zip(self.curves, averaged, strict=True):
            if is_averaged and own.over_plots is not None:
                columns.append(own.over_plots)
            else:
                columns.append(own.at([np.asarray(values[name], float) for name in own.variables]))
        return [*columns, np.array([averaged], float)] if self.curves else columns

    @property
    def _planes(self) -> dict[int, int]:
        """The terms that make up the plane of a surface, and which curve that is."""
        return {
            place: number
            for number, curve in enumerate(self.curves)
            for place in self.numeric
            if curve.over_plots is not None and set(self.terms[place].variables) <= set(curve.variables)
        }

    def _to_own_plots(self, place: int, fields: Term, by_class: Sequence[Matrix]) -> Matrix | None:
        """What a plane's weights gain when each field is averaged over its own plots, and not over all."""
        wanted, layout = {*self.terms[place].factors, *fields}, self.layout
        finer = next((at for at, term in enumerate(self.terms) if {*term.factors} == wanted), None)
        if not fields or finer is None:
            return None
        members, columns = layout.partition(self.masks[finer]).members, self.columns_on_units(place)
        of_fields, classes = layout.partition(layout.mask(fields)), layout.partition(self.masks[place])
        shifts = (of_fields.means(columns) - columns.mean(axis=0))[of_fields.at(members)]
        return by_class[finer] @ spread(classes.at(members), classes.size, shifts)

    def columns_on_units(self, place: int) -> Floats:
        return self._on_units[0].get(place, np.ones((1, 1)))

    def multiples_of(self, powers: Powers) -> list[Floats]:
        """How much of each of a product's own columns, in the variables' units, each term's columns hold.

        Each is (the product's width, the term's width). They are the terms of the binomial expansion.
        """
        width, found = prod(base.width for base, _ in powers), []
        for place, term in enumerate(self.terms):
            multiples = np.zeros((width, term.width))
            if term.powers == powers:
                multiples = np.eye(width)
            elif self._centred.get(place) and divides(powers, term.powers):
                parts = [self._share(base, k, dict(powers).get(base, 0)) for base, k in term.powers]
                multiples = np.asarray(reduce(lambda a, b: np.asarray(np.kron(a, b), float), parts))
            elif term.powers and not powers and self._is_in_model((), term.factors):
                multiples = -self._at_centre(term.powers)
            found.append(multiples / self._on_units[1].get(place, 1))
        return found

    def _share(self, base: Base, power: int, lower: int) -> Floats:
        """The multiples of base^lower in (base - centre)^power."""
        if lower == power:
            return np.eye(base.width)
        return np.asarray(comb(power, lower) * (-self._centres[base]) ** (power - lower))

    def covariate_on_units(self, covariate: Regressor) -> Floats:
        """A crossed covariate, less its mean over the layout."""
        variables = self.layout.variables
        columns = [variables.columns_of(base, variables.values) ** k for base, k in covariate.powers]
        values = covariate.multiple * _product(columns)[:, 0]
        return np.asarray(values - values.mean())

    def incidence(self, place: int) -> Matrix:
        """(units, the term's effects)."""
        classes = self.layout.partition(self.masks[place])
        return spread(classes.codes, classes.size, self.columns_on_units(place))

    def is_constant_on(self, place: int, mask: int) -> bool:
        """Whether a term's columns are the same throughout each class of a grouping."""
        classes, values = self.layout.partition(mask), self.layout.variables.values
        variables = (values[name] for name in self.terms[place].variables)
        return self.layout.nests(self.masks[place], mask) and all(map(classes.holds_constant, variables))

    def at_means(self, covariates: int) -> Point:
        at = {name: np.array([mean]) for name, mean in self.layout.variables.means.items()}
        return Point(np.ones(1), self.columns_at(at), np.zeros((1, covariates)))

    def of_margin(self, margin: Margin, weighting: str, point: Point) -> Weights:
        """The means of a margin at a point that has one row."""
        return self.averaged(*self.margins.weights(margin, weighting), point)

    def averaged(self, by_class: Sequence[Matrix], marks: Floats, point: Point) -> Weights:
        """From each term's weights on its classes. Either those or the point have a single row."""
        from scipy.sparse import csr_array, kron

        for curve in self.curves:
            own = [
                by_class[at]
                for at, term in enumerate(self.terms)
                if curve.factors and {*term.factors} == {*curve.factors}
            ]
            by_class = [
                *by_class,
                own[0] if own else csr_array(np.ones((len(marks) if len(point.constant) == 1 else 1, 1))),
            ]
        on_terms = [
            weights * columns[0, 0] if columns.size == 1 else kron(weights, columns, format="csr")
            for weights, columns in zip(by_class, point.columns, strict=False)
        ]
        for place, number in self._planes.items() if len(on_terms) > len(self.terms) else ():
            if (gain := self._to_own_plots(place, self.curves[number].fields, by_class)) is not None:
                shares = np.broadcast_to(point.columns[-1][:, [number]], (len(point.constant), 1))
                on_terms[place] = on_terms[place] + kron(gain, shares, format="csr")
        return self.joined(point, on_terms, marks)

    def joined(self, point: Point, on_terms: Sequence[Matrix], marks: Floats) -> Weights:
        from scipy.sparse import csr_array, hstack

        rows = len(marks)
        constant = np.broadcast_to(point.constant[:, None], (rows, 1))
        last = np.hstack([marks, np.broadcast_to(point.shifts, (rows, point.shifts.shape[1]))])
        on_terms, on_curves = on_terms[: len(self.terms)], on_terms[len(self.terms) :]
        matrix = hstack([csr_array(constant), *on_terms, csr_array(last), *on_curves], format="csr")
        return Weights(matrix, self.count, sum(block.shape[1] for block in on_curves))

    @cached_property
    def constant_from_effects(self) -> Floats | None:
        """Effects that add up to 1 on every unit, as a mixture's shares do; None if there are none."""
        from scipy.sparse import hstack

        matrix = hstack([self.incidence(place) for place in range(len(self.terms))], format="csr")
        effects = np.linalg.lstsq(dense(matrix.T @ matrix), matrix.sum(axis=0), rcond=tolerances.ROUNDING)[0]
        effects[np.abs(effects) < tolerances.OVERLAP * np.abs(effects).max()] = 0
        return effects if np.abs(matrix @ effects - 1).max() < tolerances.OVERLAP else None


def _product(several: Sequence[Floats]) -> Floats:
    """Every product of one column from each, row by row."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), several)


def spread(codes: Codes, size: int, columns: Floats) -> Matrix:
    """A sparse (rows, size * width) array that has each row's columns in the place of its class."""
    from scipy.sparse import csr_array

    width = columns.shape[1]
    if width == 1:
        return indicator(codes, size, columns[:, 0])
    places = (width * codes[:, None] + np.arange(width)).ravel()
    entries = np.broadcast_to(columns, (len(codes), width)).ravel()
    return csr_array((entries, places, width * np.arange(len(codes) + 1)), shape=(len(codes), size * width))
