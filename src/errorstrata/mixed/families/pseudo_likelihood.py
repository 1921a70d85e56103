"""Counts and proportions by restricted pseudo-likelihood (Schall 1991; Wolfinger and O'Connell 1993).

The data are linearized about the current fit, that working response is fitted by weighted REML, and so on until
the fit stands still. With the linear predictor eta, its mean mu and the family's variance V(mu), each round has

    working response  eta + (y - mu) / dmu_deta        weight  dmu_deta**2 / V(mu)

All of these have the shape (units,).
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats, ratio
from errorstrata.errors import ConvergenceError, DesignError, InputError, listing
from errorstrata.inference.estimates import Estimates, square
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.mixed.covariance.term import Label, RandomTerm
from errorstrata.mixed.families.family import Counts
from errorstrata.mixed.fitting import Fitted, bounds_of, equations_of, first_solution, small_sample, starting_values
from errorstrata.mixed.inference.small_sample import Functions
from errorstrata.mixed.model.fixed import Fixed
from errorstrata.mixed.model.mixed_model import MixedModel
from errorstrata.mixed.model.random_part import Component
from errorstrata.mixed.notes import harmful_dispersion
from errorstrata.mixed.solver.equations import Rows
from errorstrata.mixed.solver.search import maximize, newton_search
from errorstrata.mixed.solver.threads import threads_for
from errorstrata.notes import Note, WarningNote
from errorstrata.progress import progress
from errorstrata.strata.partition import Partition
from errorstrata.treatments.margins import Margin

MOST_ROUNDS = 200
# On the link scale: the change at which the loop stops, and the largest that one round may make.
_SETTLED, _LONGEST_STEP = 1e-6, 3.0
# A linear predictor this far from the data's own is running off to infinity.
_RUNAWAY = 25.0
# Variances are clearly underestimated where a random term's classes have less information than this (sum of weights).
_LITTLE_INFORMATION = 3.0


class Extremes(NamedTuple):
    """The treatments whose units are all zeros or all successes: their names, and a number for each such unit."""

    names: list[str]
    classes: Codes


def without_extremes(model: MixedModel, counts: Counts) -> tuple[Counts, Extremes]:
    """Such a treatment's effect is infinite. Half a count among its units makes it finite, as in Firth (1993)."""
    layout, terms = model.layout, model.treatments.margins.terms
    values, sizes = counts.values.copy(), counts.sizes.copy()
    names: list[str] = []
    marked = np.full(layout.units, -1)
    for term in (terms[place] for place in model.treatments.span.finest if place < len(terms)):
        classes = layout.partition(layout.mask(term))
        found, total = classes.totals(np.column_stack([counts.values, counts.sizes])).T
        extreme = (found == 0) | ((found == total) & counts.family.is_bounded)
        shares = np.where(extreme[classes.codes], counts.sizes / total[classes.codes], 0)
        if not extreme.all():
            # In a small sample half a count would be a higher rate than another treatment really has.
            rates = (found / total)[~extreme]
            rarest = np.where(found == 0, rates.min(), 1 - rates.max())
            shares *= np.clip(rarest * total, tolerances.COARSE, 1)[classes.codes]
        values += shares / 2
        sizes += shares if counts.family.is_bounded else 0
        marked = np.where(shares > 0, len(names) + np.cumsum(extreme)[classes.codes] - 1, marked)
        names += [layout.describe(unit, term) for unit in classes.members[extreme]]
    return replace(counts, values=values, sizes=sizes), Extremes(names, marked)


def _components(model: MixedModel, dispersion: str, extreme: Flags, is_binary: bool) -> list[Component]:
    """The model's random terms, and the errors of the working response."""
    part, units = model.random_part, model.layout.units
    written = [c for c in part.lowest if not (len(c.parts) == 1 and c.parts[0].is_plain)]
    if dispersion != "units" and written:
        problem = f"{written[0].written.text} is a variance of the units on the link scale"
        if is_binary:
            raise InputError(
                f"{problem}, which 0/1 data cannot show. Count the successes over several rows, such as those of a "
                "week or a plot, and give their number as total; or leave that term out."
            )
        raise InputError(f"{problem}, so it needs dispersion='units'.", {"dispersion": "units"})

    def errors(rows: Codes, is_known: bool) -> RandomTerm:
        label = Label("Dispersion" if dispersion == "scale" else "Sampling", ())
        return RandomTerm(label, units, rows, Partition(np.arange(len(rows)), len(rows)), is_known=is_known)

    # Extreme treatments fit exactly whatever the dispersion, and so must not help to estimate it.
    subsets = [(~extreme, False), (extreme, True)] if dispersion == "scale" else [(np.ones(units, bool), True)]
    parts = [errors(np.flatnonzero(chosen), is_known) for chosen, is_known in subsets if chosen.any()]
    # Units with small counts say little, so the layout's df are no floor for theirs.
    lowest = [component._replace(is_simple=False) for component in part.lowest]
    return [*part.random, *(lowest if dispersion == "units" else []), lowest[-1]._replace(parts=parts)]


def fit_glmm(
    model: MixedModel, fixed: Fixed, counts: Counts, extremes: Extremes, dispersion: str, kenward_roger: bool
) -> Fitted:
    if (
        dispersion != "none"
        and fixed.matrix.shape[1] + (extremes.classes >= 0).sum() - len(extremes.names) >= model.layout.units
    ):
        raise DesignError(
            "The fixed terms leave no residual for the dispersion. Leave out the highest interaction, or use "
            "dispersion='none'.",
            {"dispersion": "none"},
        )
    extreme = extremes.classes >= 0
    components, first = _components(model, dispersion, extreme, counts.is_binary), counts.first_predictor()
    predictor, solution, share, last = first, None, 1.0, np.zeros(len(first))
    with progress("Pseudo-likelihood", "rounds") as advance, ExitStack() as limits:
        for _ in range(MOST_ROUNDS):
            working, weights = counts.linearized(predictor)
            if solution is None:
                equations = equations_of(components, fixed, working, weights)
                limits.enter_context(threads_for(equations.pattern.root_size))
                residuals = fixed.residuals(working)
                start = starting_values(equations, np.where(residuals == 0, 0.1, residuals), len(components))
                start[equations.of_errors] = 1
                bounds = bounds_of(equations)
                solution = newton_search(first_solution(equations, np.clip(start, *bounds)), bounds, 0.01)
            else:
                if dispersion == "scale":
                    weights[extreme] /= solution.parameters[equations.of_errors][0]
                equations = equations_of(components, fixed, working, weights, equations.pattern)
                solution = maximize(equations, solution.parameters, bounds, min(np.abs(last).max() ** 2 / 100, 0.01))
            change = equations.on_units @ solution.coefficients[: equations.on_units.shape[1]] - predictor
            if np.abs(change).max() < _SETTLED:
                return Fitted(
                    model,
                    fixed,
                    components,
                    working,
                    0.0,
                    bounds,
                    small_sample(solution, model, components, fixed, bounds, 1.0, kenward_roger),
                )
            # Rounds that undo each other are shortened.
            share = max(share / 2, 0.1) if change @ last < -0.5 * (last @ last) else min(1.2 * share, 1)
            predictor, last = predictor + share * np.clip(change, -_LONGEST_STEP, _LONGEST_STEP), change
            if np.abs(predictor - first).max() > _RUNAWAY:
                break
            advance(1)
    raise ConvergenceError(
        "The pseudo-likelihood did not converge. Some combination of treatments or covariates may predict the zeros "
        "or the successes perfectly. Try leaving out an interaction or a covariate, pooling sparse levels, or "
        "dispersion='scale'."
    )


@dataclass(frozen=True, eq=False)
class CountAnalysis(MixedAnalysis):
    """`counts` are as they were given. `response` is the working response, on the link scale."""

    counts: Counts
    extremes: Extremes
    kind_of_dispersion: str

    @property
    def family(self) -> str:
        return self.counts.family.name

    @property
    def mean_name(self) -> str:
        return self.counts.family.mean_name

    @property
    def dispersion(self) -> float:
        solution = self.fitted.solution
        return float(solution.parameters[solution.equations.of_errors][0])

    def refitted(self, fixed: Fixed, model: MixedModel | None = None) -> Fitted:
        model = model or self.fitted.model
        counts, extremes = without_extremes(model, self.counts)
        return fit_glmm(model, fixed, counts, extremes, self.kind_of_dispersion, self.options.kenward_roger)

    @property
    def as_observed(self) -> Floats:
        return self.counts.linked(self.counts.values / self.counts.sizes)

    def plain_means(self, margin: Margin) -> Floats:
        found, total = (
            np.bincount(margin.rows, column, len(margin.codes)) for column in (self.counts.values, self.counts.sizes)
        )
        return self.counts.linked(ratio(found, total))

    def marked(self, estimates: Estimates) -> Estimates:
        if not self.extremes.names:
            return estimates
        assert isinstance(estimates.forms, Functions)
        effects = np.vstack([1 + np.random.default_rng(0).random((len(self.extremes.names), 3)), np.zeros(3)])
        span = self.fitted.fixed.span
        shares = estimates.forms.rows[:, : span.rank] @ span.coefficients(effects[self.extremes.classes])
        return replace(estimates, shrunk=square(shares * (np.abs(shares) > tolerances.OVERLAP)))

    def count_notes(self) -> Iterator[Note]:
        fitted, equations = self.fitted, self.fitted.solution.equations
        if self.extremes.names:
            what = "only zeros or only successes" if self.counts.family.is_bounded else "only zeros"
            yield WarningNote(
                "separation",
                f"There are {what} for {listing((f'({name})' for name in self.extremes.names), 10)}, so the effect "
                "there is infinite on the link scale. Up to half a count is added there, which understates it. A "
                "test that involves it is therefore too cautious: its p is given if it is significant even so, and "
                "is left blank otherwise. That includes margins that average over it. Comparisons among other cells "
                "are not affected; the other factors can be tested by their simple effects, or with those rows left "
                "out.",
                advice="See simple_effects.",
            )
        is_free = self.kind_of_dispersion == "none" and not self.counts.is_binary
        if is_free and (dispersion := harmful_dispersion(fitted)):
            yield WarningNote(
                "overdispersion",
                f"The data vary {dispersion:.2g} times as much as the {self.family} allows, so the standard errors "
                "and p-values are too small. A random effect for each unit, or an estimated dispersion factor, "
                "allows for this.",
                {"dispersion": "units"},
                {"dispersion": "scale"},
                advice="Use dispersion='units' or dispersion='scale'.",
            )
        thin = [
            component.label.name
            for component in fitted.components[:-1]
            if not component.written.smoothed
            and np.median(np.concatenate([_information(part, equations) for part in component.parts]))
            < _LITTLE_INFORMATION
        ]
        if thin:
            yield WarningNote(
                "sparse-counts",
                f"Each level of {listing(thin)} has very few counts or trials. Pseudo-likelihood then underestimates "
                "variances and draws effects towards zero. Pool the data into larger units if you can, and confirm "
                "important estimates by a method that integrates the likelihood.",
            )


def _information(term: RandomTerm, equations: Rows) -> Floats:
    totals = term.incidence.power(2).T @ equations.root_weights**2
    return np.asarray(totals[totals > 0])
