"""Fits a mixed model by REML, and holds the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Flags, Floats, Matrix, indicator
from errorstrata.errors import ConvergenceError, DesignError
from errorstrata.inference.covariates import rounding_noise
from errorstrata.inference.estimates import Estimates, square
from errorstrata.mixed.inference.information import require_identifiable
from errorstrata.mixed.inference.small_sample import SmallSample
from errorstrata.mixed.model.fixed import Fixed
from errorstrata.mixed.model.mixed_model import MixedModel
from errorstrata.mixed.model.random_part import Component
from errorstrata.mixed.solver.cholesky import Pattern
from errorstrata.mixed.solver.equations import Equations, Rows, Solution, Solved
from errorstrata.mixed.solver.rotation import RotatedSolution, Rotation, rotation_of
from errorstrata.mixed.solver.search import REMEDY, Bounds, attempt, cost_of_step, multistart, newton_search
from errorstrata.mixed.solver.threads import threads_for
from errorstrata.sharing import shared

# The least variance of errors that other terms can stand in for, such as a nugget. Below it, gradients lose their sign.
_LEAST_NUGGET = 1e-6
# Kenward and Roger's method is used while it takes no more multiplications than this, or than so many steps of the fit.
_AFFORDABLE, _STEPS = 1e11, 100
# Where an error combines several strata, as in a series, a component at zero on fewer df than this is taken as known.
# The bound has already made the error larger. To count that component's uncertainty too leaves almost no test.
# On a single df, though, zero is a likely estimate even of a large variance, so that one is counted.
_FEW_DF = 10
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
    rotation: Rotation | None = None

    @cached_property
    def solution(self) -> Solved:
        """In terms of the levels and the units. The tests use `sample.solution`, which may be rotated."""
        solution = self.sample.solution
        return solution if self.rotation is None else RotatedSolution(self.rotation, solution)

    @cached_property
    def places(self) -> list[range]:
        """Each component's terms among the equations'."""
        return [range(*ends) for ends in pairwise(np.cumsum([0, *(len(c.parts) for c in self.components)]))]

    @property
    def parameter_covariance(self) -> Floats:
        """Taking those on a bound as known."""
        return self.sample.covariance_inside

    @property
    def without_effects(self) -> "Fitted":
        """With the errors that its estimates would have if the effects were zero, as an F test supposes."""
        return self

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

    def with_curves(self, functions: Matrix, on_curves: Matrix) -> Matrix:
        """Functions of the fixed effects, and weights on the splines' effects, as functions of the unknowns."""
        from scipy.sparse import block_diag

        curves, cells = self.model.curves, self.solution.equations.cells
        if not on_curves.shape[1]:
            return functions
        own = [cells[self.places[component][part]] for component, part in curves.parts]
        unknowns = np.concatenate([np.arange(place.start, place.stop) for place in own])
        width = int(unknowns.max()) + 1
        on_cells = block_diag([curves.on_cells(curve) for curve in range(len(own))], format="csr")
        return functions @ indicator(np.arange(functions.shape[1]), width) + on_curves @ on_cells @ indicator(
            unknowns, width
        )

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


def fit_reml(model: MixedModel, fixed: Fixed, response: Floats, weights: Floats | None, kenward_roger: bool) -> Fitted:
    """With known errors, `weights` are the reciprocals of their variances."""
    components = [*model.random_part.random, *model.random_part.lowest]
    has_known_errors = components[-1].parts[0].is_known
    df = len(response) - fixed.matrix.shape[1]
    if df <= 0 and not (has_known_errors and len(components) == 1):
        raise DesignError("The fixed terms leave no residual. Leave out the highest interaction.")
    centre = response.mean() if model.treatments.effects.has_constant else 0.0
    values = response - centre
    residuals = fixed.residuals(values)
    with np.errstate(over="ignore"):
        noise = rounding_noise(np.array(centre), values @ values, len(values))
    if residuals @ residuals <= noise and not has_known_errors:
        raise ConvergenceError(
            "The fixed terms fit the response exactly, so there is no variance to estimate. Check that the "
            "response is not constant, or computed from the treatments or covariates."
        )
    variance = float(residuals @ residuals / max(df, 1))
    if has_known_errors and weights is not None:
        variance = max(variance, float(np.median(1 / weights)))
        weights, residuals = weights * variance, np.where(residuals == 0, np.sqrt(variance), residuals)
    scale, random = float(np.sqrt(variance)), [part for component in components[:-1] for part in component.parts]
    has_matrix = any(component.written.with_matrix for component in components)
    set_up = partial(
        Rows if has_matrix else Equations, values / scale, fixed.matrix, random, components[-1].parts, weights
    )
    rows = set_up() if weights is not None else shared(lambda: (model, fixed), set_up).with_response(values / scale)
    typical = 1.0 if weights is None or has_known_errors else 1 / float(np.mean(1 / weights))
    start = starting_values(rows, residuals / np.sqrt(np.mean(residuals**2)), len(components), typical)
    bounds, rotation = bounds_of(rows, typical), rotation_of(rows) if has_matrix else None
    if rotation:
        equations = rotation.equations
    else:
        equations = rows if isinstance(rows, Equations) else equations_of(components, fixed, values / scale, weights)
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
        rotation,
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


def starting_values(equations: Rows, residuals: Floats, count: int, typical_weight: float = 1.0) -> Floats:
    """Each of `count` components starts with an equal share of the variance."""
    shares = [1 / count] * len(equations.random) + [typical_weight / count] * len(equations.errors)
    return np.concatenate([term.start(residuals, share) for term, share in zip(equations.terms, shares, strict=True)])


def first_solution(equations: Equations, start: Floats) -> Solution:
    solution = attempt(equations, start)
    if solution is None:
        raise ConvergenceError(f"REML cannot start, because its equations are singular. {REMEDY}")
    require_identifiable(solution)
    return solution


def bounds_of(equations: Rows, typical_weight: float = 1.0) -> Bounds:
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
    equations, solution = solution.equations, _settled(solution, bounds)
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


def _settled(solution: Solution, bounds: Bounds) -> Solution:
    """The same fit, with nothing left to where the search happened to stop. A term of no variance has no
    correlation."""
    equations, parameters = solution.equations, solution.parameters
    idle = equations.fixed_at(parameters) & ~equations.held
    moved = np.where(idle, np.clip(0, *bounds), parameters)
    for term, place in zip(equations.terms, equations.parameters, strict=True):
        for structure, part in zip(term.structures, term.split(moved[place]), strict=True):
            part[:] = structure.off_the_edge(part)
    return Solution(equations, moved) if (moved != parameters).any() else solution
