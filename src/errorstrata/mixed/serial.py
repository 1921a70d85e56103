"""First-order autoregressive errors within series of units."""

from collections.abc import Iterator

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Matrix, sparse
from errorstrata.errors import DesignError, WarningNote
from errorstrata.formula.model import Structure
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.strata.layout import Layout


class Series:
    """Errors k levels apart in one series have correlation rho^k.

    `steps` is each unit's level of the time factor, counted before any empty rows were left out, so
    that a time at which nothing was recorded is still a gap.
    """

    def __init__(self, layout: Layout, structure: Structure, time: str, steps: np.ndarray) -> None:
        terms = [t for t in structure.blocks if time in t or layout.size(layout.mask(t)) < layout.units]
        subject = tuple(name for name in factors_of(terms) if name != time)
        if not subject:
            raise DesignError(f"ar1 needs the subjects in the block structure, as in blocks='Subject/{time}'.")
        self.time, self.factor = time, layout.factors[time]
        classes = layout.partition(layout.mask(subject))
        order = np.lexsort((steps, classes.codes))
        follows = np.diff(classes.codes[order]) == 0
        self._later, self._earlier = order[1:][follows], order[:-1][follows]
        self._lags = steps[self._later] - steps[self._earlier]
        if not follows.any():
            raise DesignError(f"No {term_name(subject)} has more than one {time}, so ar1 has nothing to correlate.")
        if not self._lags.all():
            raise DesignError(
                f"There are several rows for {layout.describe(self._later[self._lags.argmin()], [*subject, time])}. "
                "ar1 needs one row for each time in a series; add the factor that tells the series apart to blocks."
            )
        if (classes.counts.astype(float) ** 2).sum() > limits.DENSE_VALUES / 4:
            raise DesignError("The series are too long for ar1. Analyse fewer times, or means over periods.")
        pairs = (classes.indicator() @ classes.indicator().T).tocoo()
        self._pairs, self._distances = (pairs.row, pairs.col), np.abs(steps[pairs.row] - steps[pairs.col])
        self._units = layout.units
        # With only even gaps, rho and -rho are the same model.
        self.least = 0.0 if (self._lags % 2 == 0).all() else -1.0

    def whitening(self, rho: float) -> tuple[Matrix, float]:
        """B with BRB' = I for the correlation matrix R, and R's log determinant."""
        units, shape = np.arange(self._units), (self._units, self._units)
        carried = rho**self._lags
        scale = np.ones(self._units)
        scale[self._later] = (1 - carried**2) ** -0.5
        entries = np.concatenate([scale, -carried * scale[self._later]])
        whitener = sparse(entries, np.concatenate([units, self._later]), np.concatenate([units, self._earlier]), shape)
        return whitener, -2 * float(np.log(scale).sum())

    def derivative(self, rho: float, order: int) -> Matrix:
        """The first or second derivative of R."""
        lags = self._distances
        multiples = lags if order == 1 else lags * (lags - 1)
        return sparse(multiples * rho ** np.maximum(lags - order, 0), *self._pairs, (self._units, self._units))

    def notes(self, scores: np.ndarray | None) -> Iterator[str]:
        if scores is not None and not np.allclose(np.diff(scores), scores[1] - scores[0]):
            yield WarningNote(
                f"The levels of {self.time} are unequally spaced, but ar1 counts each as one step from the last."
            )
        elif scores is None:
            levels = ", ".join(map(str, self.factor.levels[:8])) + ", ..." * (len(self.factor.levels) > 8)
            yield f"ar1 takes the levels of {self.time} in this order: {levels}. A Categorical sets another."
