"""Fits a mixed model by REML, and holds the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Flags, Floats, Matrix
from errorstrata.data.factor import label_text
from errorstrata.errors import ConvergenceError, DesignError, listing
from errorstrata.inference.covariates import rounding_noise
from errorstrata.inference.estimates import Estimates, square
from errorstrata.mixed.inference.information import require_identifiable
from errorstrata.mixed.inference.small_sample import SmallSample
from errorstrata.mixed.model.fixed import Fixed
from errorstrata.mixed.model.mixed_model import MixedModel
from errorstrata.mixed.model.random_part import Component
from errorstrata.mixed.solver.cholesky import Pattern
from errorstrata.mixed.solver.equations import Equations, Solution
from errorstrata.mixed.solver.search import REMEDY, Bounds, attempt, cost_of_step, multistart, newton_search
from errorstrata.mixed.solver.threads import threads_for
from errorstrata.notes import Note, WarningNote

# The least variance of errors that other terms can stand in for, such as a nugget. Below it, gradients lose their sign.
_LEAST_NUGGET = 1e-6
# Kenward and Roger's method is used while it takes no more multiplications than this, or than so many steps of the fit.
_AFFORDABLE, _STEPS = 1e11, 100
# Where an error combines several strata, as in a series, a component at zero on fewer df than this is taken as known.
# The bound has already made the error larger. To count that component's uncertainty too leaves almost no test.
# On a single df, though, zero is a likely estimate even of a large variance, so that one is counted.
_FEW_DF = 10
# With a component at zero on no more df than this taken as known, a 5% test can reject 8% of the time or more.
_VERY_FEW_DF = 2
# An unstructured covariance of incomplete errors needs about this many subjects for each of its levels.
_GROUPS_A_LEVEL = 4
# Up to so many fixed effects, dense matrices with a row for each are quick.
CODED_CELLS = 2_000


@dataclass(frozen=True, eq=False)
class Fitted:
    """The solution is for the response less `centre`, over `sample.scale`.

    `components` are the random terms and then the errors; their parts, in order, are the equations' terms.
    """

    model: MixedModel
    fixed: Fixed
    components: list[Component]
    response: Floats
    centre: float
    bounds: Bounds
    sample: SmallSample

    @property
    def solution(self) -> Solution:
        return self.sample.solution

    @cached_property
    def places(self) -> list[range]:
        """Each component's terms among the equations'."""
        return [range(*ends) for ends in pairwise(np.cumsum([0, *(len(c.parts) for c in self.components)]))]

    @property
    def log_likelihood(self) -> float:
        """That of n - p orthonormal contrasts of the data, which does not depend on how X is coded."""
        equations = self.solution.equations
        df = equations.units - equations.fixed_count
        deviance = self.solution.deviance - self.fixed.log_determinant - 2 * np.log(equations.root_weights).sum()
        return -float(deviance + df * (np.log(2 * np.pi) + 2 * np.log(self.sample.scale))) / 2

    def estimates(self, functions: Matrix, offset: Floats | float = 0.0, are_means: Flags | None = None) -> Estimates:
        """Functions that depend on a block term which counts as fixed have no error. Means are judged by their
        differences from the mean of those marked."""
        estimates = self.sample.estimates(functions, offset)
        if not self.model.absorbed:
            return estimates
        shares = functions[:, : self.fixed.span.rank] @ self._absorbed
        if are_means is not None and are_means.any():
            shares = shares - np.outer(are_means, shares[are_means].mean(axis=0))
        sizes = np.sqrt(np.asarray((functions * functions).sum(axis=1))).reshape(-1, 1)
        return replace(estimates, untestable=square(shares * (np.abs(shares) > tolerances.OVERLAP * sizes)))

    @cached_property
    def _absorbed(self) -> Floats:
        return self.model.treatments.probes([self.model.strata.masks[s] for s in self.model.absorbed])[1]

    def effects_on_units(self, component: int) -> Floats:
        """A component's predicted effect on each unit, in the response's units."""
        equations, total = self.solution.equations, np.zeros(len(self.response))
        for place in self.places[component]:
            total += equations.terms[place].incidence @ self.solution.effects[equations.cells[place]]
        return np.asarray(
            self.sample.scale * total / (equations.root_weights if component == len(self.places) - 1 else 1)
        )

    def notes(self) -> Iterator[Note]:
        equations, parameters = self.solution.equations, self.solution.parameters
        at_zero = []
        for term, place in zip(equations.terms, equations.parameters, strict=True):
            name = term.label.name + (f" at {term.label.part}" if term.label.part else "")
            carried = term.split(parameters[place] <= self.bounds.lower[place])[term.carrier]
            carrier = term.structures[term.carrier]
            if carrier.is_diagonal and carried.all() and not term.is_known:
                at_zero.append(name)
                continue
            if carried.any() and not term.is_known:
                levels = listing(label_text(level) for level in carrier.levels[carried[-carrier.size :]])
                note = (
                    f"The {'' if carrier.is_diagonal else 'specific '}variance of {name} is estimated as zero at "
                    f"{carrier.name} {levels}."
                )
                yield (
                    WarningNote("zero-variance", f"{note} Check those data for repeated values.")
                    if term in equations.errors
                    else Note("zero-variance", note)
                )
            for structure, part in zip(term.structures, term.split(parameters[place]), strict=True):
                yield from (Note("correlation-unit", remark) for remark in structure.remarks(part))
                for doubt in structure.doubts(part):
                    note = f"In {name}, {doubt}."
                    yield (
                        WarningNote("parameter-at-bound", f"{note} Tests may mislead; simplify the errors.")
                        if term in equations.errors
                        else Note("parameter-at-bound", note)
                    )
        for term in equations.errors:
            free = [structure for structure in term.correlated if structure.takes_in_margin]
            if free and len(term.rows) < term.cells < _GROUPS_A_LEVEL * free[0].size ** 2:
                yield WarningNote(
                    "few-subjects",
                    f"The errors have {free[0].words}, with gaps in the data and few independent sets of them. Tests "
                    "can then reject twice as often as they should. A simpler structure is safer, such as a "
                    "first-order autoregression, or a variance for each level with no correlation.",
                    advice="Those are ar1 and diag.",
                )
        if at_zero:
            yield (
                Note(
                    "zero-variance",
                    f"The variance component of {listing(at_zero)} is estimated at its bound of zero, which pools "
                    "that stratum's error with those below it. An analysis of variance allows a negative estimate.",
                    advice="anova shows it.",
                )
            )
        least = 2 if self.sample.kenward_roger else 1
        if doubtful := [
            c.label.name
            for c in self.components
            if c.label.name in at_zero
            and least <= np.nan_to_num(c.least_df, nan=1) <= _VERY_FEW_DF
            and c.stratum in self.model.in_combined_errors
        ]:
            yield WarningNote(
                "doubtful-zero",
                f"The variance of {listing(doubtful)} rests on one or two df, so it may be large though its estimate "
                "is zero. Tests and standard errors take that zero as known, and can then be too liberal. Confirm a "
                "significant result with the quasi-F test of an analysis of variance.",
                advice="anova gives it.",
            )


def fit_reml(model: MixedModel, fixed: Fixed, response: Floats, weights: Floats | None, kenward_roger: bool) -> Fitted:
    if fixed.matrix.shape[1] >= len(response):
        raise DesignError("The fixed terms leave no residual. Leave out the highest interaction.")
    centre = response.mean() if model.treatments.effects.has_constant else 0.0
    values = response - centre
    residuals = fixed.residuals(values)
    with np.errstate(over="ignore"):
        noise = rounding_noise(np.array(centre), values @ values, len(values))
    if residuals @ residuals <= noise:
        raise ConvergenceError(
            "The fixed terms fit the response exactly, so there is no variance to estimate. Check that the "
            "response is not constant, or computed from the treatments or covariates."
        )
    scale = float(np.sqrt(residuals @ residuals / (len(values) - fixed.matrix.shape[1])))
    components = [*model.random_part.random, *model.random_part.lowest]
    equations = equations_of(components, fixed, values / scale, weights)
    typical = 1.0 if weights is None else 1 / float(np.mean(1 / weights))
    start = starting_values(equations, residuals / np.sqrt(np.mean(residuals**2)), len(components), typical)
    bounds = bounds_of(equations, typical)
    with threads_for(equations.pattern.root_size):
        solution = multistart(newton_search(first_solution(equations, start), bounds), start, bounds)
    if ((solution.parameters <= bounds.lower) & (bounds.lower == tolerances.ROUNDING * typical)).any():
        raise ConvergenceError(
            "REML did not converge: the residual variance goes to zero. Check that the response varies within "
            "the smallest blocks, and that no rows are repeated."
        )
    _refuse_singular_errors(solution)
    return Fitted(
        model,
        fixed,
        components,
        response,
        float(centre),
        bounds,
        small_sample(solution, model, components, fixed, bounds, scale, kenward_roger),
    )


def _refuse_singular_errors(solution: Solution) -> None:
    """With gaps, an unstructured covariance can fit the few complete subjects exactly. The likelihood then has no
    maximum, and tests at the point where the search stops reject most true hypotheses."""
    equations = solution.equations
    for term, place in zip(equations.errors, equations.parameters[len(equations.random) :], strict=True):
        structure = term.structures[0]
        if term.is_unstructured and len(term.rows) < term.cells and structure.doubts(solution.parameters[place]):
            raise ConvergenceError(
                f"REML has no maximum: too few sets of errors are complete for {structure.words}, which becomes "
                "singular. Use a simpler structure, such as ar1 or diag."
            )


def equations_of(
    components: Sequence[Component],
    fixed: Fixed,
    response: Floats,
    weights: Floats | None,
    pattern: Pattern | None = None,
) -> Equations:
    random = [part for component in components[:-1] for part in component.parts]
    return Equations(response, fixed.matrix, random, components[-1].parts, weights, pattern)


def starting_values(equations: Equations, residuals: Floats, count: int, typical_weight: float = 1.0) -> Floats:
    """Each of `count` components starts with an equal share of the variance."""
    shares = [1 / count] * len(equations.random) + [typical_weight / count] * len(equations.errors)
    return np.concatenate([term.start(residuals, share) for term, share in zip(equations.terms, shares, strict=True)])


def first_solution(equations: Equations, start: Floats) -> Solution:
    solution = attempt(equations, start)
    if solution is None:
        raise ConvergenceError(f"REML cannot start, because its equations are singular. {REMEDY}")
    require_identifiable(solution)
    return solution


def bounds_of(equations: Equations, typical_weight: float = 1.0) -> Bounds:
    structures = [structure for term in equations.terms for structure in term.structures]
    lower, upper = (
        np.concatenate([getattr(structure, side) for structure in structures]) for side in ("lower", "upper")
    )
    can_vanish = (
        any(term.correlated for term in equations.random)
        or sum(t.count for t in equations.errors if not t.correlated) > 1
    )
    least = typical_weight * (_LEAST_NUGGET if can_vanish else tolerances.ROUNDING)
    for term, place in zip(equations.errors, equations.parameters[len(equations.random) :], strict=True):
        if term.structures[term.carrier].is_diagonal:
            term.split(lower[place])[term.carrier][:] = least
    return Bounds(lower, upper)


def small_sample(
    solution: Solution,
    model: MixedModel,
    components: Sequence[Component],
    fixed: Fixed,
    bounds: Bounds,
    scale: float,
    kenward_roger: bool,
) -> SmallSample:
    """Satterthwaite's method takes the place of Kenward and Roger's where that would cost far more than the fit."""
    equations = solution.equations
    tested, count = equations.fixed_count, len(solution.parameters)
    cells = sum(term.cells for term in equations.terms if term in equations.random or not term.is_plain)
    cost = tested * count * (equations.pattern.solving_cost + 100 * cells + tested * (cells + tested))
    kenward_roger &= cost <= max(_AFFORDABLE, _STEPS * cost_of_step(equations)) and tested <= CODED_CELLS
    least_df = np.maximum([c.least_df - fixed.slopes_in(c.stratum) for c in components for _ in c.parts], 1)
    combined = model.in_combined_errors
    fragile = [c.stratum in combined and 1 < c.least_df < _FEW_DF for c in components for _ in c.parts]
    is_fragile = np.repeat(fragile, [term.count for term in equations.terms])
    known = is_fragile & equations.is_variance & (solution.parameters == 0)
    return SmallSample(solution, bounds, scale, kenward_roger, least_df, known)
