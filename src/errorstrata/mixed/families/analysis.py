"""A fitted generalized linear mixed model, as an `Analysis` on the link scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Floats, indicator, ratio
from errorstrata.errors import listing
from errorstrata.inference.estimates import Estimates, square
from errorstrata.inference.residuals import Residuals
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.mixed.covariance.term import RandomTerm
from errorstrata.mixed.families.extremes import Extremes, without_extremes
from errorstrata.mixed.families.family import LAPLACE, PSEUDO_LIKELIHOOD, Counts, is_fractional
from errorstrata.mixed.families.maximum_likelihood import LaplaceFitted, by_laplace
from errorstrata.mixed.families.pseudo_likelihood import by_pseudo_likelihood
from errorstrata.mixed.families.working import DISPERSION, of_the_predictor, require_residual
from errorstrata.mixed.fitting import Fitted
from errorstrata.mixed.inference.small_sample import Functions
from errorstrata.mixed.model.fixed import Fixed
from errorstrata.mixed.model.mixed_model import MixedModel
from errorstrata.mixed.notes import harmful_dispersion
from errorstrata.notes import Note, WarningNote
from errorstrata.treatments.margins import Margin

# Pseudo-likelihood clearly underestimates a variance if this share of the term's classes have less information (sum of
# weights) than the first figure. The Laplace approximation does if half of them have less than the second.
_SOME_CLASSES, _LITTLE_INFORMATION, _VERY_LITTLE = 0.15, 3.0, 0.6
# From this dispersion of a gamma, which is a CV of 45%, a 5% test by pseudo-likelihood rejects 8% or more.
_VERY_SKEWED = 0.2
# Below this shape of a treatment's total, the tests of the Laplace approximation do so too.
_LEAST_SHAPE = 3.5
QUANTILE_RESIDUALS = "Quantile residuals"


def fit_glmm(
    model: MixedModel, fixed: Fixed, counts: Counts, dispersion: str, estimation: str, kenward_roger: bool
) -> tuple[Fitted, Extremes]:
    finite, extremes = without_extremes(model, counts)
    require_residual(model, fixed, counts, extremes, dispersion)
    fit = by_laplace if estimation == LAPLACE else by_pseudo_likelihood
    return fit(model, fixed, finite, extremes, dispersion, kenward_roger), extremes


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
    def means_title(self) -> str:
        return "Rates" if "exposure" in self.origin.call else self.counts.family.means_title

    @property
    def estimation(self) -> str:
        return LAPLACE if isinstance(self.fitted, LaplaceFitted) else PSEUDO_LIKELIHOOD

    @property
    def log_likelihood(self) -> float:
        return self.fitted.log_likelihood if self.estimation == LAPLACE else np.nan

    @property
    def dispersion(self) -> float:
        solution = self.fitted.solution
        terms = zip(solution.equations.terms, solution.equations.parameters, strict=True)
        return next(
            (
                float(solution.parameters[at][0])
                for term, at in terms
                if term.label.name == DISPERSION and not term.label.factors
            ),
            1.0,
        )

    @property
    def own(self) -> Floats:
        """The family's own parameters."""
        if isinstance(self.fitted, LaplaceFitted):
            return self.fitted.own
        return np.array([max(self.dispersion, tolerances.NEGLIGIBLE)] if self.counts.family.dispersion_words else [])

    def refitted(self, fixed: Fixed, model: MixedModel | None = None) -> Fitted:
        choices = self.kind_of_dispersion, self.estimation, self.options.kenward_roger
        return fit_glmm(model or self.fitted.model, fixed, self.counts, *choices)[0]

    @property
    def as_observed(self) -> Floats:
        return self.counts.linked(self.counts.values / self.counts.sizes)

    def plain_means(self, margin: Margin) -> Floats:
        found, total = (
            np.bincount(margin.rows, column, len(margin.codes)) for column in (self.counts.values, self.counts.sizes)
        )
        return self.counts.linked(ratio(found, total))

    def marked(self, estimates: Estimates) -> Estimates:
        if not (count := self.extremes.classes.max() + 1):
            return estimates
        assert isinstance(estimates.forms, Functions)
        effects = np.vstack([1 + np.random.default_rng(0).random((count, 3)), np.zeros(3)])
        span = self.fitted.fixed.span
        shares = estimates.forms.rows[:, : span.rank] @ span.coefficients(effects[self.extremes.classes])
        return replace(estimates, shrunk=square(shares * (np.abs(shares) > tolerances.OVERLAP)))

    @property
    def has_distribution(self) -> bool:
        """Quasi-likelihood has none, and nor have counts with weights."""
        return not self.counts.is_quasi and not (self.counts.family.is_discrete and "unit_weights" in self.origin.call)

    def drawn_residuals(self) -> Iterator[Residuals]:
        """The last are randomized quantile residuals (Dunn and Smyth 1996), which are normal if the model is right.

        Each unit's linear predictor is drawn from its error of prediction, so that they are not shrunk by the fit.
        """
        *others, last = self.residuals()
        if not self.has_distribution:
            return iter([*others, last])
        solution, counts, random = self.fitted.solution, self.counts, np.random.default_rng(0)
        equations = solution.equations
        count = equations.fixed_count + sum(term.cells for term in of_the_predictor(self.fitted.components))
        rows = equations.on_units[:, :count] @ indicator(np.arange(count), equations.order)
        errors = np.sqrt(np.maximum(solution.error_variances(rows), 0))
        eta = rows @ solution.effects[: equations.order] + errors * random.standard_normal(len(errors))
        chance = counts.family.at_most(counts, eta, self.own, counts.values)
        if counts.family.is_discrete:
            below = counts.family.at_most(counts, eta, self.own, np.maximum(counts.values - 1, 0)) * (counts.values > 0)
            chance = random.uniform(below, np.maximum(chance, below))
        values = special.ndtri(np.clip(chance, tolerances.ROUNDING, 1 - tolerances.ROUNDING))
        by_class = last.classes.means(np.column_stack([values, eta])).T
        quantiles = last._replace(name=QUANTILE_RESIDUALS, values=by_class[0], fitted=by_class[1])
        return iter([*(residuals for residuals in others if residuals.name != DISPERSION), quantiles])

    def family_notes(self) -> Iterator[Note]:
        family = self.counts.family
        if self.extremes.names:
            added = "half a unit is moved inwards" if family.is_ordered else "half a count is added"
            yield WarningNote(
                "separation",
                f"There are {family.extremes} for {listing((f'({name})' for name in self.extremes.names), 10)}, so the "
                f"effect there is infinite on the link scale. Up to {added} there, which understates it. A "
                "test that involves it is therefore too cautious: its p is given if it is significant even so, and "
                "is left blank otherwise. That includes margins that average over it. Comparisons among other cells "
                "are not affected; the other factors can be tested by their simple effects, or with those rows left "
                "out.",
                advice="See simple_effects.",
            )
        if self.extremes.divides:
            yield WarningNote(
                "separation",
                f"The scores of {'; and of '.join(self.extremes.divides)} at most touch those of all the other "
                "treatments, "
                "so the difference is infinite on the link scale. Half a unit is moved across, which understates "
                "it. The p "
                "of a test that spans it is given if it is significant even so, and is left blank otherwise. "
                "Pooling the "
                "rare categories avoids this, and so does taking many varieties as random.",
            )
        is_free = self.kind_of_dispersion == "none" and not self.counts.is_binary
        if is_free and (dispersion := harmful_dispersion(self.fitted)):
            yield WarningNote(
                "overdispersion",
                f"The data vary {dispersion:.2g} times as much as the {self.family} allows, so the standard errors "
                "and p-values are too small. A random effect for each unit, or an estimated dispersion factor, "
                "allows for this.",
                {"dispersion": "units"},
                {"dispersion": "scale"} | ({"estimation": PSEUDO_LIKELIHOOD} if self.estimation == LAPLACE else {}),
                advice="Use dispersion='units' or dispersion='scale'.",
            )
        if family.special_case and not self.dispersion:
            yield Note(
                "zero-variance",
                "The dispersion is estimated at its bound of zero, where the model is the "
                f"{family.special_case.title()}.",
            )
        if not family.is_discrete and self.estimation == PSEUDO_LIKELIHOOD and self.dispersion > _VERY_SKEWED:
            yield WarningNote(
                "skewed-errors",
                "The data are so skewed that pseudo-likelihood underestimates their dispersion in a small trial, and "
                "its tests then reject too often. The Laplace approximation does not.",
                {"estimation": LAPLACE},
                advice="Use estimation='laplace'.",
            )
        elif (
            not family.is_discrete
            and self.counts.sizes.sum() / self.fitted.fixed.matrix.shape[1] < _LEAST_SHAPE * self.dispersion
        ):
            yield WarningNote(
                "skewed-errors",
                "The data are so skewed, and each treatment has so few units, that the tests can reject twice as often "
                "as they should. Confirm them by an analysis of variance of the logarithms.",
            )
        yield from self._on_little_information() if family.is_discrete else ()

    def _on_little_information(self) -> Iterator[Note]:
        is_laplace = self.estimation == LAPLACE
        share, least = (0.5, _VERY_LITTLE) if is_laplace else (_SOME_CLASSES, _LITTLE_INFORMATION)
        thin = [
            "Units" if component.is_family else component.label.name
            for component in self.fitted.components[:-1]
            if not (component.written.smoothed or (component.is_family and is_laplace))
            and np.quantile(np.concatenate([self._information(part) for part in component.parts]), share) < least
        ]
        if thin and is_laplace:
            yield Note(
                "laplace-bias",
                f"Most levels of {listing(thin)} hold little information, such as a few responses of yes or no. Even "
                "the Laplace approximation is then somewhat biased, so take the variances as rough.",
            )
        elif thin:
            can_integrate = self.has_distribution and not is_fractional(self.counts.values).any()
            yield WarningNote(
                "sparse-counts",
                f"Many levels of {listing(thin)} have very few counts or trials. Pseudo-likelihood then underestimates "
                "variances and draws effects towards zero. The Laplace approximation to the likelihood is less biased.",
                *([{"estimation": LAPLACE}] if can_integrate else []),
                advice=(
                    f"Use estimation='laplace'{'' if can_integrate else ', on whole counts with no scale or weights'}."
                ),
            )

    def _information(self, term: RandomTerm) -> Floats:
        """On each of its effects that has data. Extreme treatments have a warning of their own."""
        scale = self.dispersion if self.counts.is_quasi else 1
        weights = self.fitted.solution.equations.root_weights**2 * ~self.extremes.at_an_end / scale
        totals = term.incidence.power(2).T @ weights
        return np.asarray(totals[totals > 0]) if totals.any() else np.full(1, np.inf)
