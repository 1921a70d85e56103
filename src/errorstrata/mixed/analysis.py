"""A fitted mixed model, as the `Analysis` that means and reports are drawn from."""

from collections.abc import Hashable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, Matrix, dense, indicator, ratio
from errorstrata.errors import InputError, listing
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.components import Components
from errorstrata.inference.distributions import t_tails
from errorstrata.inference.estimates import Estimates, Form, unknown_form
from errorstrata.inference.joint import joint_test, withheld
from errorstrata.inference.residuals import Residuals
from errorstrata.inference.settings import Setting, point_at
from errorstrata.mixed.covariance.written import VarianceTerm
from errorstrata.mixed.fitting import Fitted, fit_reml
from errorstrata.mixed.inference.hypotheses import Hypotheses
from errorstrata.mixed.inference.moments import moments
from errorstrata.mixed.inference.parameters import components_of, parameters_table, parts_of_a_unit, variance_components
from errorstrata.mixed.model.fixed import DEVIATION, Fixed
from errorstrata.mixed.model.mixed_model import MixedModel, Options
from errorstrata.mixed.model.random_part import mask_of
from errorstrata.notes import Note, announce, collecting, warn
from errorstrata.sharing import shared
from errorstrata.strata.layout import Layout
from errorstrata.strata.partition import Partition
from errorstrata.strata.strata import Strata
from errorstrata.treatments.effects import TreatmentEffects
from errorstrata.treatments.margins import Margin
from errorstrata.treatments.weights import Point, Weights

# A prediction with less than this share of its effect's variance has a variance that is mostly rounding.
_LEAST_RELIABILITY = 1e-4


@dataclass(frozen=True, eq=False)
class MixedAnalysis(Analysis):
    """`used_rows` are the data's rows that were fitted, or None for all. `weights` divide the errors' variances."""

    fitted: Fitted
    hypotheses: Hypotheses
    options: Options
    used_rows: Codes | None
    weights: Floats | None

    @property
    def effects(self) -> TreatmentEffects:
        return self.fitted.model.treatments.effects

    @property
    def strata(self) -> Strata:
        return self.fitted.model.strata

    @property
    def rows(self) -> Codes | None:
        return self.used_rows

    @property
    def response(self) -> Floats:
        return self.fitted.response

    @property
    def weighting(self) -> str:
        return "equal"

    @property
    def log_likelihood(self) -> float:
        return self.fitted.log_likelihood

    def refitted(self, fixed: Fixed, model: MixedModel | None = None) -> Fitted:
        """The same response with other columns for the covariates, and perhaps other fixed terms."""
        return fit_reml(model or self.fitted.model, fixed, self.response, self.weights, self.options.kenward_roger)

    def marked(self, estimates: Estimates) -> Estimates:
        """Estimates with whatever else this kind of model must say about them."""
        return estimates

    @cached_property
    def _tests(self) -> tuple[list[tuple[str, int, float, float, float]], list[Note]]:
        rows, replaced, fragile = [], [], []
        for term, found in zip(self.effects.terms, self.hypotheses.tests(self.fitted.without_effects), strict=True):
            if found:
                (test, estimates), name = found, term.name
                rows.append((name, test.df, test.den_df, test.statistic, withheld(test, self.marked(estimates))))
                replaced += [name] if test.doubts.replaced[0] else []
                fragile += [name] if test.doubts.fragile[0] else []
        notes = [estimates.errors.replacement_note(f"the test of {listing(replaced)}")] if replaced else []
        notes += [estimates.errors.fragility_note(f"the test of {listing(fragile)}")] if fragile else []
        return rows, notes

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._tests[0], columns=["source", "df", "den_df", "F", "p"])

    @property
    def test_notes(self) -> list[Note]:
        """Notes that are known only once the tests are worked out."""
        return self._tests[1]

    @property
    def all_notes(self) -> tuple[Note, ...]:
        """With those of the tests, which a large model works out only when asked."""
        with collecting():
            return announce([*self.notes, *self.test_notes], self.origin.accepted)

    @cached_property
    def components(self) -> pd.DataFrame:
        return variance_components(self.fitted).assign(**self.variance_estimates.limits())

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return parameters_table(self.fitted)

    @property
    def rho(self) -> pd.DataFrame | None:
        """`factor estimate se` for the option ar1."""
        if (time := self.origin.call.get("ar1")) is None:
            return None
        name = self.fitted.components[len(self.fitted.model.random_part.random)].written.factors[-1]
        found = self.parameters[self.parameters["parameter"] == f"rho[{name}]"].iloc[-1]
        return pd.DataFrame({"factor": [time], "estimate": found["estimate"], "se": found["se"]})

    @property
    def slopes(self) -> pd.DataFrame:
        """A slope that several strata share has a row for each."""
        slopes = self.fitted.fixed.slopes
        found = self.fitted.estimates(self.fitted.fixed.slope_rows()).singly()
        shown = (at for at, slope in enumerate(slopes) if slope.covariate != DEVIATION)
        rows = sorted((stratum, at) for at in shown for stratum in slopes[at].strata or [-1])
        places = np.array([at for _, at in rows], np.intp)
        columns = {
            "stratum": ["common" if stratum < 0 else self.strata.names[stratum] for stratum, _ in rows],
            "covariate": [self.covariates[slopes[at].covariate] for at in places],
        }
        numbers = {
            "estimate": found.value,
            "se": found.se,
            "df": found.df,
            "t": found.t,
            "p": t_tails(found.t, found.df),
        }
        return pd.DataFrame({**columns, **{name: values[places] for name, values in numbers.items()}})

    @cached_property
    def slope_test(self) -> pd.DataFrame:
        fitted, rows = self.fitted, []
        try:
            if self.covariates and not self.options.by_stratum:
                fitted = self.refitted(fitted.model.fixed(True)[0])
        except InputError as error:
            warn("not-testable", "The strata's slopes cannot be compared.", advice=str(error))
        owners = np.array([slope.covariate for slope in fitted.fixed.slopes])
        for place, name in enumerate(self.covariates):
            slopes = dense(fitted.fixed.slope_rows())[owners == place]
            if len(slopes) > 1:
                test = joint_test(fitted.estimates(slopes[:-1] - slopes[-1]))
                rows.append((name, test.df, test.den_df, test.statistic, test.p))
        return pd.DataFrame(rows, columns=["covariate", "df", "den_df", "F", "p"])

    def estimate(self, margin: Margin, weighting: str, point: Point) -> Estimates:
        def depends_on() -> Hashable:
            arrays = (margin.codes, point.constant, *point.columns, point.shifts)
            return self.fitted.model, id(self.fitted.fixed), margin.factors, weighting, *(a.tobytes() for a in arrays)

        # The fixed effects are kept with the rows, so that no others can come to have the same id.
        found = shared(
            depends_on, lambda: (self._rows(self.effects.of_margin(margin, weighting, point)), self.fitted.fixed)
        )
        return self._estimated(*found[0], are_compared=True)

    def estimate_of(self, weights: Weights) -> Estimates:
        return self._estimated(*self._rows(weights), are_compared=False)

    def _rows(self, weights: Weights) -> tuple[Matrix, Floats, Form | None]:
        """The weights as functions of the equations' unknowns, their constant, and what they need that is unknown."""
        fitted = self.fitted
        functions, unknown = fitted.model.treatments.functions(weights)
        return (
            fitted.with_curves(fitted.fixed.widened(functions, weights.shifts), weights.on_curves),
            weights.constant,
            unknown,
        )

    def _estimated(self, rows: Matrix, constant: Floats, unknown: Form | None, are_compared: bool) -> Estimates:
        estimable = np.ones(len(constant), bool) if unknown is None else unknown.diagonal() <= tolerances.ROUNDING
        estimates = self.fitted.estimates(rows, constant * self.fitted.centre, estimable if are_compared else None)
        return self.marked(replace(estimates, unknown=unknown))

    def with_notes(self, notes: tuple[Note, ...]) -> Self:
        """It keeps whatever has been worked out."""
        analysis = copy(self)
        vars(analysis)["notes"] = notes
        return analysis

    def mean_values(self, factors: Term, setting: Setting | None = None) -> tuple[Margin, Floats]:
        """Means without their errors, which cost far more. Where weighting equally fails, the grand mean goes by
        replication."""
        fitted, margin, point = self.fitted, self.margins.margin(factors), point_at(self, setting or {})
        for weighting in (self.weighting, "replication")[: 1 if factors else 2]:
            weights = self.effects.of_margin(margin, weighting, point)
            functions, unknown = fitted.model.treatments.functions(weights)
            if unknown is None:
                break
        rows = fitted.with_curves(fitted.fixed.widened(functions, weights.shifts), weights.on_curves)
        values = fitted.centre + fitted.sample.scale * (rows @ fitted.sample.solution.coefficients[: rows.shape[1]])
        return margin, values if unknown is None else np.where(unknown.diagonal() > tolerances.ROUNDING, np.nan, values)

    @property
    def curves_on_units(self) -> Floats | float:
        components = {component for component, _ in self.fitted.model.curves.parts}
        return sum((self.fitted.effects_on_units(component) for component in components), 0.0)

    @property
    def covariate_means(self) -> Floats:
        return np.asarray(self.fitted.model.covariate_means)

    @property
    def fitted_covariates(self) -> list[int]:
        return sorted(self.fitted.fixed.lowest_slopes)

    def parts_of_a_unit(self) -> Floats:
        if self.family != "normal":
            raise InputError("A count's own variation has no interval on the link scale. Use interval='mean'.")
        return parts_of_a_unit(self.fitted)

    def last_term_tests(self, layout: Layout, structure: Structure) -> pd.DataFrame:
        model = self.fitted.model.with_terms(layout, structure)
        fixed = model.fixed(self.options.by_stratum)[0]
        found = Hypotheses(model.treatments, fixed, 1).test(self.refitted(fixed, model), len(structure.terms) - 1)
        rows = []
        for test, estimates in [found] if found else []:
            estimates.errors.warn_of(test.doubts, "tests")
            rows.append(("combined", test.df, test.den_df, test.statistic, test.p))
        return pd.DataFrame(rows, columns=["stratum", "df", "den_df", "F", "p"])

    @cached_property
    def variance_estimates(self) -> Components:
        return components_of(self.fitted)

    def separate_slopes(self, covariate: int, margin: Margin) -> Estimates:
        fixed, multiples = self.fitted.model.with_separate_slopes(self.fitted.fixed, covariate, margin)
        unknown = unknown_form(np.empty((len(multiples), 0)), np.flatnonzero(~multiples.any(axis=1)))
        return replace(self.refitted(fixed).estimates(multiples @ fixed.slope_rows()), unknown=unknown)

    def residuals(self) -> Iterator[Residuals]:
        """Predicted random effects, and last what is left after them."""
        fitted, layout = self.fitted, self.layout
        effects = [fitted.effects_on_units(place) for place in range(len(fitted.components))]
        has_units = [component.written.is_of_units for component in fitted.components]
        so_far = self.response - np.sum(list(compress(effects, has_units)), axis=0)
        for place, (component, values) in compress(enumerate(zip(fitted.components, effects, strict=True)), has_units):
            stratum, factors = component.stratum, component.label.factors
            classes = layout.partition(layout.mask(factors)) if stratum is None else self.strata.partition(stratum)
            df = component.residual_df - fitted.fixed.slopes_in(stratum)
            if stratum == self.strata.lowest:
                df = max(df, round(self._screened[stratum][1]))  # A component at zero leaves its df to the errors.
            means = classes.means(np.column_stack([values, so_far]))
            if np.abs(values).max() < tolerances.OVERLAP * fitted.sample.scale:
                means[:, 0] = 0
            errors = partial(self._residual_errors, place, classes)
            above = [] if stratum in (None, self.strata.lowest) else self.strata.nests[:, stratum]
            shared_df = sum(
                df for at, df in compress(enumerate(fitted.model.treatments.residual_df), above) if at != stratum
            )
            factors = factors if stratum is None else factors or self.strata.terms[stratum]
            yield Residuals(
                component.label.name, factors, classes, df, means[:, 0], means[:, 1], {}, errors, float(shared_df)
            )
            so_far = so_far + values

    def _residual_errors(self, component: int, classes: Partition) -> Floats:
        """The standard deviation of each class's predicted effect, which is small where the data say little of it."""
        fitted, equations = self.fitted, self.fitted.solution.equations
        shares = 1 / classes.counts[classes.codes]
        if component == len(fitted.components) - 1:
            shares = shares / equations.root_weights
        averaging, variances = indicator(classes.codes, classes.size, shares).T.tocsr(), np.zeros(classes.size)
        for term in fitted.places[component]:
            found = moments(fitted.solution, term, averaging @ equations.terms[term].incidence)
            explained = found.variances - found.errors
            variances += np.where(explained > _LEAST_RELIABILITY * found.variances, explained, 0)
        return np.asarray(fitted.sample.scale * np.sqrt(variances))

    @property
    def correlated_factors(self) -> tuple[str, ...]:
        parts = (part for component in self.fitted.model.random_part.lowest for part in component.parts)
        return tuple(dict.fromkeys(name for part in parts for structure in part.correlated for name in structure.names))

    @cached_property
    def _unit_scales(self) -> Floats:
        """The standard deviation that the errors, and any other term of the units, give each unit."""
        components = self.fitted.components
        return np.sqrt(
            self._unit_variances([at for at, one in enumerate(components) if one.stratum == self.strata.lowest])
        )

    def _unit_variances(self, components: list[int]) -> Floats:
        fitted, equations, variances = self.fitted, self.fitted.solution.equations, np.zeros(self.layout.units)
        for component in components:
            for place in fitted.places[component]:
                added = equations.terms[place].incidence.power(2) @ fitted.solution.covariances[place].variances()
                variances += added / equations.root_weights**2 if component == len(fitted.components) - 1 else added
        return variances

    @property
    def error_variance(self) -> float:
        """The mean variance of the terms that have an effect for each unit, but for those that are treatments."""
        fitted, treatments = self.fitted, set(self.model.structure.random)
        own = [
            at
            for at, c in enumerate(fitted.components)
            if c.stratum == self.strata.lowest and not (c.written.with_matrix or c.label.factors in treatments)
        ]
        return float(fitted.sample.scale**2 * np.mean(self._unit_variances(own)))

    @cached_property
    def _screened(self) -> dict[int, tuple[int, float]]:
        """For the lowest stratum, and each other with one positive variance: its last component and its share of
        the df, which is the trace of P times its covariance."""
        fitted, solution = self.fitted, self.fitted.solution
        found: dict[int, tuple[int, float]] = {}
        shares = np.concatenate([covariance.growth for covariance in solution.covariances]) * solution.traces
        for at, (component, places) in enumerate(zip(fitted.components, fitted.places, strict=True)):
            share = sum(shares[solution.equations.parameters[place]].sum() for place in places)
            if component.stratum == self.strata.lowest:
                found[self.strata.lowest] = at, share + found.get(self.strata.lowest, (0, 0))[1]
            elif component.stratum is not None and len(places) == 1 and component.parts[0].is_plain and share > 1:
                found[component.stratum] = at, share
        return found

    @property
    def error_df(self) -> dict[int, float]:
        free = self.fitted.model.treatments.residual_df
        return {stratum: float(free[stratum]) for stratum in self._screened if free[stratum] > 0}

    def errors_at(self, stratum: int, units: Codes | None) -> Floats:
        solution, equations = self.fitted.solution, self.fitted.solution.equations
        if stratum == self.strata.lowest:
            weighted = solution.weighted_residuals[equations.unit_rows] * equations.root_weights
            values = self.fitted.sample.scale * self._unit_scales.mean() * self._unit_scales * weighted
        else:
            values = self.fitted.effects_on_units(self._screened[stratum][0])
        return np.asarray(values if units is None else values[units])

    def error_sums(self, stratum: int, columns: Floats) -> Floats:
        solution, (component, share) = self.fitted.solution, self._screened[stratum]
        if stratum == self.strata.lowest:
            columns = columns * self._unit_scales[:, None]
        else:
            classes, variance = (
                self.strata.partition(stratum),
                solution.covariances[self.fitted.places[component][0]].parts[0],
            )
            columns = (classes.means(columns) * np.sqrt(variance * classes.counts)[:, None])[classes.codes]
        placed = solution.equations.placing @ columns
        return np.asarray(np.einsum("ij,ij->j", placed, solution.project(placed)) * self.error_df[stratum] / share)

    def covariate_at(self, covariate: int, units: Codes | None) -> Floats:
        return np.asarray(self.fitted.model.covariates[slice(None) if units is None else units, covariate])

    def evened_errors_at(self, stratum: int, units: Codes | None) -> Floats:
        """Predicted effects are shrunk more where the errors vary more, so they are evened out too."""
        if np.ptp(self._unit_scales) == 0:
            return self.errors_at(stratum, units)
        errors = list(self.residuals())[-1 if stratum == self.strata.lowest else self._screened[stratum][0]]
        studentized = np.nan_to_num(ratio(errors.values, errors.standard_errors()))[errors.classes.codes]
        return np.asarray(
            self._unit_scales.mean() * self.fitted.sample.scale * (studentized if units is None else studentized[units])
        )

    def factors_with_variances(self, stratum: int) -> tuple[str, ...]:
        # Where errors are correlated, the residuals at the ends of a series also vary less than those inside it.
        layout, mask = self.layout, self.strata.masks[stratum]
        terms = (
            c.written
            for c in self.fitted.components
            if c.stratum == stratum or (c.written.split_by and layout.are_alike(mask_of(layout, c.written), mask))
        )
        return factors_of(term.inside(lambda kind: not kind.takes_matrix) for term in terms)

    def with_variances(self, stratum: int, factors: Term) -> dict[str, Any]:
        """A term that is already written gains the factors, unless that would cut its series apart."""
        terms = [component.written for component in self.fitted.components if component.written.is_declared]
        own = self.fitted.components[self._screened[stratum][0]].written
        series = self.layout.mask(own.plain + own.inside(lambda kind: kind.is_diagonal))
        is_correlated = bool(own.inside(lambda kind: not kind.is_diagonal))
        if own not in terms:
            return super().with_variances(stratum, factors)
        if is_correlated and not self.layout.nests(self.layout.mask(factors), series):
            terms.append(VarianceTerm("", (), True).with_variances(factors))
        else:
            terms[terms.index(own)] = own.with_variances(factors)
        return {"variance": " + ".join(term.text for term in terms), "ar1": None}
