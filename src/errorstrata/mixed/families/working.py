"""The linear mixed model of a family's working response: the model's own random terms, and what stands for the
units."""

from collections.abc import Sequence

import numpy as np

from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.errors import DesignError, InputError
from errorstrata.mixed.covariance.term import Label, RandomTerm
from errorstrata.mixed.families.extremes import Extremes
from errorstrata.mixed.families.family import Counts
from errorstrata.mixed.fitting import bounds_of, first_solution, starting_values
from errorstrata.mixed.model.fixed import Fixed
from errorstrata.mixed.model.mixed_model import MixedModel
from errorstrata.mixed.model.random_part import Component
from errorstrata.mixed.solver.equations import Equations, Solution, Solved
from errorstrata.mixed.solver.search import newton_search
from errorstrata.strata.partition import Partition

DISPERSION = "Dispersion"
# The first fit only gives starting values, and stops once a step promises less than this.
_ROUGHLY = 0.01


def require_residual(model: MixedModel, fixed: Fixed, counts: Counts, extremes: Extremes, dispersion: str) -> None:
    used = fixed.matrix.shape[1] + extremes.at_an_end.sum() - len(extremes.names)
    if dispersion != "none" and used >= model.layout.units:
        message = "The fixed terms leave no residual for the dispersion. Leave out the highest interaction"
        if counts.family.acts_as:
            raise DesignError(f"{message}.")
        raise DesignError(f"{message}, or use dispersion='none'.", {"dispersion": "none"})


def working_components(model: MixedModel, counts: Counts, dispersion: str, extreme: Flags) -> list[Component]:
    """The random terms, and then the errors. `extreme` marks the units that say nothing of a multiplier."""
    part, units, is_family = model.random_part, model.layout.units, bool(counts.family.acts_as)
    # Units with small counts say little, so the layout's df are no floor for theirs.
    lowest = [component._replace(is_simple=False) for component in part.lowest]
    written = [c for c in lowest if not (len(c.parts) == 1 and c.parts[0].is_plain)]
    for component in written:
        _require_room_for(component, counts, dispersion)

    def of_units(name: str, rows: Codes, is_known: bool) -> RandomTerm:
        return RandomTerm(Label(name, ()), units, rows, Partition(np.arange(len(rows)), len(rows)), is_known=is_known)

    if dispersion == "scale":
        subsets = [(np.flatnonzero(~extreme), False), (np.flatnonzero(extreme), True)]
        errors = [of_units(DISPERSION, rows, is_known) for rows, is_known in subsets if len(rows)]
    else:
        errors = [of_units("Sampling", np.arange(units), True)]
    random = written if is_family or dispersion != "units" else lowest
    if is_family and dispersion == "units":
        random = [*random, lowest[-1]._replace(parts=[of_units(DISPERSION, np.arange(units), False)], is_family=True)]
    return [*part.random, *random, lowest[-1]._replace(parts=errors, is_family=is_family)]


def _require_room_for(component: Component, counts: Counts, dispersion: str) -> None:
    """For a written term that has an effect for each unit."""
    problem = f"{component.written.text} is a variance of the units on the link scale"
    if counts.is_binary:
        raise InputError(
            f"{problem}, which 0/1 data cannot show. Count the successes over several rows, such as those of a "
            "week or a plot, and give their number as total; or leave that term out."
        )
    if counts.family.acts_as and not component.parts[0].correlated:
        raise InputError(f"{problem}, which the {counts.family.title} family has of its own. Leave that term out.")
    if not counts.family.acts_as and dispersion != "units":
        raise InputError(f"{problem}, so it needs dispersion='units'.", {"dispersion": "units"})


def of_the_predictor(components: Sequence[Component]) -> list[RandomTerm]:
    """The random terms whose effects move the mean."""
    return [part for component in components[:-1] if not component.is_family for part in component.parts]


def predictor_of(solution: Solved, components: Sequence[Component]) -> Floats:
    equations = solution.equations
    count = equations.fixed_count + sum(term.cells for term in of_the_predictor(components))
    coefficients = np.pad(solution.effects[:count], (0, equations.on_units.shape[1] - count))
    return np.asarray(equations.on_units @ coefficients)


def first_fit(equations: Equations, fixed: Fixed, working: Floats, count: int) -> tuple[Solution, Floats]:
    """A rough fit by REML of `count` components, and where it started."""
    residuals, bounds = fixed.residuals(working), bounds_of(equations)
    start = starting_values(equations, np.where(residuals == 0, 0.1, residuals), count)
    start[equations.of_errors] = 1
    start = np.clip(start, *bounds)
    return newton_search(first_solution(equations, start), bounds, _ROUGHLY), start
