"""The estimated variances as tables: components, parameters, and covariances between a factor's levels."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.arrays import Floats, ratio
from errorstrata.errors import InputError, suggestion
from errorstrata.formula.tokens import Names
from errorstrata.inference.components import Components
from errorstrata.mixed.covariance.term import RandomTerm
from errorstrata.mixed.fitting import Fitted
from errorstrata.mixed.model.random_part import Component

# The step for derivatives of what is reported, as a share of each parameter's standard error.
_STEP = 1e-5


def _gradients(fitted: Fitted, report: Callable[[Floats], Floats]) -> Floats:
    """(functions, parameters), by central differences. A parameter that is taken as known has zeros."""
    parameters, covariance = fitted.solution.parameters, fitted.parameter_covariance
    gradients = np.zeros((len(report(parameters)), len(parameters)))
    for at in np.flatnonzero(covariance.diagonal() > 0):
        step = np.zeros(len(parameters))
        step[at] = _STEP * min(np.sqrt(covariance[at, at]), max(abs(parameters[at]), 1))
        gradients[:, at] = (report(parameters + step) - report(parameters - step)) / (2 * step[at])
    return gradients


def _with_errors(fitted: Fitted, report: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Functions of the parameters, and their standard errors by the delta method. Those of no variance are NaN."""
    values, gradients = report(fitted.solution.parameters), _gradients(fitted, report)
    sizes = np.abs(gradients).max(axis=1, keepdims=True)
    gradients = gradients / np.where(sizes > 0, sizes, 1)
    se = sizes[:, 0] * np.sqrt(np.maximum(((gradients @ fitted.parameter_covariance) * gradients).sum(axis=1), 0))
    return values, np.where((se > 0) & (values != 0), se, np.nan)


def _shown(fitted: Fitted, parameters: Floats) -> Iterator[tuple[Component, list[tuple[RandomTerm, list[Floats]]]]]:
    """Each estimated component's terms and their parameters. Errors at their bound are shown as zero."""
    equations, solution = fitted.solution.equations, fitted.solution
    parameters = np.where(equations.is_variance & (solution.parameters <= fitted.bounds.lower), 0, parameters)
    for component, places in zip(fitted.components, fitted.places, strict=True):
        terms = [
            (equations.terms[at], equations.terms[at].split(parameters[equations.parameters[at]])) for at in places
        ]
        if terms := [(term, parts) for term, parts in terms if not (term.is_known or component.is_family)]:
            yield component, terms


def _mean_variance(term: RandomTerm, parts: list[Floats], but: int | None = None) -> float:
    means = (
        s.mean_variance(part) for at, (s, part) in enumerate(zip(term.structures, parts, strict=True)) if at != but
    )
    return float(np.prod(list(means)))


def _mean_variances(fitted: Fitted, parameters: Floats) -> Floats:
    """Of each component, in the units of the scaled response."""
    return np.array([np.mean([_mean_variance(*term) for term in terms]) for _, terms in _shown(fitted, parameters)])


def _names(fitted: Fitted) -> list[str]:
    return [component.label.name for component, _ in _shown(fitted, fitted.solution.parameters)]


def variance_components(fitted: Fitted) -> pd.DataFrame:
    variances, se = np.multiply(_with_errors(fitted, partial(_mean_variances, fitted)), fitted.sample.scale**2)
    return pd.DataFrame({"stratum": np.array(_names(fitted), object), "variance": variances, "se": se})


def components_of(fitted: Fitted) -> Components:
    gradients = _gradients(fitted, partial(_mean_variances, fitted))
    covariance = gradients @ fitted.parameter_covariance @ gradients.T
    variances = _mean_variances(fitted, fitted.solution.parameters)
    return Components.from_covariance(_names(fitted), variances, covariance, fitted.sample.scale**2)


def parts_of_a_unit(fitted: Fitted) -> Floats:
    """A multiple of each parameter. A unit of weight 1 has one of each variance, whatever the correlations."""
    equations = fitted.solution.equations
    parts = np.zeros(len(fitted.solution.parameters))
    for at, (component, places) in enumerate(zip(fitted.components, fitted.places, strict=True)):
        term = equations.terms[places[0]]
        if (at, 0) in fitted.model.curves.parts:
            continue  # The mean already holds it.
        is_constant = all((s.is_serial and not s.has_scale) or not s.name for s in term.structures)
        if len(places) > 1 or term.is_known or not (is_constant and component.written.is_of_units):
            raise InputError(
                f"The variance of a new unit depends on its place in {component.written.text}, so no one interval "
                "holds. Use interval='mean'."
            )
        term.split(parts[equations.parameters[places[0]]])[term.carrier][:] = 1
    return parts


def parameters_table(fitted: Fitted) -> pd.DataFrame:
    def rows(parameters: Floats) -> Iterator[tuple[str, str, float]]:
        for component, terms in _shown(fitted, parameters):
            for term, parts in terms:
                scale = fitted.sample.scale**2 / np.prod([structure.unit for structure in term.structures])
                for at in sorted(range(len(parts)), key=lambda at: at != term.carrier):
                    is_relative = term.structures[at].has_scale and at != term.carrier
                    for name, value in (
                        term.structures[at].reported(parts[at], scale if at == term.carrier else 1).items()
                    ):
                        where = f" at {term.label.part}" if term.label.part else ""
                        yield component.label.name, f"{'relative ' if is_relative else ''}{name}{where}", value

    table = pd.DataFrame(rows(fitted.solution.parameters), columns=["stratum", "parameter", "estimate"])
    return table.assign(se=_with_errors(fitted, lambda parameters: np.array([row[2] for row in rows(parameters)]))[1])


def structured_factors(fitted: Fitted) -> list[str]:
    names = (s.name for component in fitted.components for s in component.parts[0].structures if s.name)
    return list(
        dict.fromkeys([*names, *(name for component in fitted.components for name in component.written.split_by)])
    )


def covariance_matrices(fitted: Fitted, factor: str) -> Iterator[tuple[str, Any, Floats]]:
    """Each term that has a structure over the factor: its name, the levels, and their covariance."""
    square = fitted.sample.scale**2
    for component, terms in _shown(fitted, fitted.solution.parameters):
        if factor in component.written.split_by:
            variances = [square * _mean_variance(*term) for term in terms]
            by = fitted.model.layout.factors[factor]
            yield component.label.name, by.levels[by.at([term.rows[0] for term, _ in terms])], np.diag(variances)
        for term, parts in terms:
            for at, structure in enumerate(term.structures):
                if structure.name == factor:
                    if len(structure.levels) ** 2 > 2 * limits.PAIRS:
                        raise InputError(f"{factor} has too many levels for a table of pairs. See parameters.")
                    yield (
                        term.label.in_full,
                        structure.levels,
                        square * _mean_variance(term, parts, at) * structure.at_levels(parts[at]),
                    )


def covariance_table(fitted: Fitted, factor: str) -> pd.DataFrame:
    choices = structured_factors(fitted)
    found = Names(choices).matches(factor) if isinstance(factor, str) else []
    if len(found) != 1:
        raise InputError(f"The variance model has no structure over {factor!r}. {suggestion(str(factor), choices)}")
    tables = []
    for name, levels, matrix in covariance_matrices(fitted, found[0]):
        first, second = np.triu_indices(len(matrix))
        sizes = np.sqrt(matrix.diagonal())
        columns = {"stratum": name, f"{found[0]}_1": levels[first], f"{found[0]}_2": levels[second]}
        columns |= {
            "covariance": matrix[first, second],
            "correlation": ratio(matrix[first, second], sizes[first] * sizes[second]),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def effective_dimensions(fitted: Fitted) -> pd.DataFrame:
    """`stratum variable dimension`: how many parameters each spline's curve is worth, beyond its straight part."""
    solution, rows = fitted.solution, []
    for term, covariance, place in zip(
        solution.equations.terms, solution.covariances, solution.equations.parameters, strict=True
    ):
        if smooth := term.smooth:
            traces, at = solution.traces[place], term.structures.index(smooth)
            found = smooth.effective_dimensions(
                covariance.parts[at], float(covariance.growth @ traces), term.split(traces)[at]
            )
            rows += [(term.label.in_full, name, max(round(dimension, 6), 0)) for name, dimension in found.items()]
    return pd.DataFrame(rows, columns=["stratum", "variable", "dimension"])
