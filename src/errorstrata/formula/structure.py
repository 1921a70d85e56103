"""The terms of a trial's block and treatment formulas."""

from dataclasses import dataclass, field
from functools import cached_property

from errorstrata.formula.regressors import FixedTerm, Powers, Regressor, variables_of
from errorstrata.formula.terms import Term, factors_of, term_name, written_term
from errorstrata.notes import Note


@dataclass(frozen=True)
class Structure:
    """`treatments` are the fixed terms that hold only factors; `random` are those that `random=` made into block terms.

    `written` is all the fixed terms in order, if any is numeric. `crossed` has each covariate, by its place, that has
    different slopes among those.
    `variance` is what lme4's notation adds to the variance model.
    """

    treatments: tuple[Term, ...]
    blocks: tuple[Term, ...]
    random: tuple[Term, ...] = ()
    written: tuple[FixedTerm, ...] = ()
    crossed: tuple[tuple[int, Regressor], ...] = ()
    has_intercept: bool = True
    variance: tuple[str, ...] = ()
    notes: tuple[Note, ...] = field(default=(), compare=False)

    @property
    def groupings(self) -> tuple[Term, ...]:
        return self.blocks + self.random

    @cached_property
    def crossed_covariates(self) -> tuple[Powers, ...]:
        return tuple(regressor.powers for _, regressor in self.crossed)

    @cached_property
    def terms(self) -> tuple[FixedTerm, ...]:
        """All the fixed terms."""
        return self.written or tuple(FixedTerm(term_name(t), t, written=written_term(t)) for t in self.treatments)

    @cached_property
    def fixed_factors(self) -> tuple[str, ...]:
        return factors_of(term.factors for term in self.written) or factors_of(self.treatments)

    @cached_property
    def treatment_factors(self) -> tuple[str, ...]:
        """Fixed and random."""
        return factors_of((self.fixed_factors, *self.random))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The columns that numeric terms use."""
        return variables_of(term.powers for term in self.written)

    @cached_property
    def set_variables(self) -> tuple[str, ...]:
        """Those that were set as treatments, and not measured as covariates."""
        return tuple(name for name in self.variables if name not in variables_of(self.crossed_covariates))

    def as_factors(self) -> "Structure":
        """With a level for each value of the variables that were set. It goes with `Layout.as_factors`."""
        parts = (
            factors_of([term.factors, [x for x in term.variables if x in self.set_variables]]) for term in self.terms
        )
        return Structure(tuple(dict.fromkeys(filter(None, parts))), self.blocks, self.random) if self.written else self

    @cached_property
    def factors(self) -> tuple[str, ...]:
        return factors_of((*self.blocks, self.fixed_factors, *self.random))

    @cached_property
    def likely_grids(self) -> tuple[Term, ...]:
        """The sets of factors that are evenly crossed in most regular trials."""
        return self.factors, factors_of(self.groupings), self.fixed_factors
