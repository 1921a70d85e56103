"""The Laplace approximation to the likelihood of a generalized linear mixed model, and its gradient.

Let the linear predictor be eta = offset + Wb, where b has the inverse covariance Q. At the mode of b, with each unit's
log likelihood l, score s and weight w, and with C = W' diag(w) W + Q, minus twice the log likelihood is about

    -2 sum(l) + b'Qb - log |Q| + log |C|    (Breslow and Clayton 1993; Skaug and Fournier 2006).

For maximum likelihood b is the random effects, and the fixed ones are in the offset. If b holds the fixed effects too,
with no penalty, they are integrated out as in REML.

At a fixed mode the derivatives are those of the linear equations. But the mode moves, and log |C| with it, by
c = h * dw/deta for each unit's eta, where h is the diagonal of W inverse(C) W'. With v = W inverse(C) W'c and
r = c - w * v, that adds r to the gradient by the offset, r'Z dG Z's for a change dG in a term's covariance, and v'ds
for a change ds in the scores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats, Matrix
from errorstrata.mixed.covariance.term import Label, RandomTerm
from errorstrata.mixed.families.family import Counts, Likelihood
from errorstrata.mixed.solver.cholesky import Cholesky
from errorstrata.mixed.solver.equations import Equations, covariances_at
from errorstrata.strata.partition import Partition

_MOST_STEPS, _MOST_HALVINGS = 200, 40
# The mode is found once a Newton step promises less than this. Below the second, the rise is lost in rounding.
_AT_THE_MODE, _TOO_SMALL_TO_SEE = 1e-15, 1e-6
# The step of a central difference, as a share of the scale on which a function bends.
_STEP = 1e-4


class Deviance(NamedTuple):
    """Its value; and its gradient by the random terms' parameters, by the family's own, and by each unit's offset."""

    value: float
    by_parameters: Floats
    by_own: Floats
    by_offset: Floats


class _Reweighted(Equations):
    """Equations in which each unit's weight is one of the entries from which C is assembled."""

    def _list_entries(self) -> None:
        super()._list_entries()
        first = self.kinds[-1].start
        self.entries[2][self._in_random :] = first + np.arange(self.units)
        self.kinds[-1] = slice(first, first + self.units)


class Approximation:
    """`fixed` has the columns of the fixed effects that are integrated out, if any. `effects` is the latest mode."""

    def __init__(self, counts: Counts, fixed: Matrix, random: Sequence[RandomTerm], effects: Floats) -> None:
        units = np.arange(len(counts.values))
        sampling = RandomTerm(Label("", ()), len(units), units, Partition(units, len(units)), is_known=True)
        self.counts, self.effects = counts, effects
        self.equations = _Reweighted(np.zeros(len(units)), fixed, random, [sampling])
        self._entries = [array[: len(array) - len(units)] for array in self.equations.entries]

    def at(self, parameters: Floats, own: Floats, offset: Floats) -> Deviance:
        """Raises `LinAlgError` where it has no value."""
        equations, (rows, columns, kinds) = self.equations, self._entries
        covariances = covariances_at(equations, np.append(parameters, 1))[:-1]
        inverses = [covariance.inverse() for covariance in covariances]
        distinct = np.concatenate([np.empty(0), *(entries for entries, _ in inverses)])
        effects, found, factor = self._mode(distinct, own, offset)
        eta = offset + equations.matrix @ effects
        products = np.bincount(kinds, effects[rows] * effects[columns], len(distinct))
        value = -2 * found.values.sum() + distinct @ products + factor.log_determinant + sum(x for _, x in inverses)
        traces = equations.adjoint @ factor.inverse()
        leverages = traces[len(distinct) :]
        above, below = (self.counts.likelihood(eta + step, own).weights for step in (_STEP, -_STEP))
        pull = leverages * (above - below) / (2 * _STEP)
        moved = equations.matrix @ factor.solve(equations.transposed @ pull)
        left = pull - found.weights * moved
        on_left, on_scores = equations.transposed @ left, equations.transposed @ found.scores
        by_parameters = np.empty(len(parameters))
        for covariance, own_kinds, cells, place in zip(
            covariances, equations.kinds, equations.cells, equations.parameters, strict=False
        ):
            changes = (covariance.derivative_times(unit, on_scores[cells]) for unit in np.eye(covariance.term.count))
            by_parameters[place] = covariance.gradient(products[own_kinds] + traces[own_kinds])[0]
            by_parameters[place] += [on_left[cells] @ change for change in changes]
        by_own = [
            -2 * change.values.sum() + leverages @ change.weights + moved @ change.scores
            for change in changes_by_own(self.counts, eta, own)
        ]
        if not np.isfinite([value, *by_parameters, *by_own]).all():
            raise np.linalg.LinAlgError
        self.effects = effects
        return Deviance(float(value), by_parameters, np.array(by_own), left - 2 * found.scores)

    def _mode(self, distinct: Floats, own: Floats, offset: Floats) -> tuple[Floats, Likelihood, Cholesky]:
        """By Newton's method from the last mode. `distinct` has the distinct entries of Q."""
        equations, (rows, columns, kinds) = self.equations, self._entries

        def penalized(effects: Floats) -> tuple[float, Likelihood, Floats]:
            found = self.counts.likelihood(offset + equations.matrix @ effects, own)
            penalty = np.bincount(rows, distinct[kinds] * effects[columns], equations.order)
            return float(found.values.sum() - effects @ penalty / 2), found, np.asarray(penalty, float)

        effects, last = self.effects, np.inf
        height, found, penalty = penalized(effects)
        for _ in range(_MOST_STEPS):
            weights = np.maximum(found.weights, tolerances.ROUNDING)
            factor = Cholesky(equations.pattern, np.atleast_1d(equations.assembly @ np.append(distinct, weights)))
            gradient = equations.transposed @ found.scores - penalty
            step = factor.solve(gradient)
            promised = float(step @ gradient)
            if promised < _AT_THE_MODE or last / 2 < promised < _TOO_SMALL_TO_SEE**2:
                return effects + step, found, factor
            for _ in range(_MOST_HALVINGS):
                trial = penalized(effects + step)
                if trial[0] >= height or promised < _TOO_SMALL_TO_SEE:
                    break
                step = step / 2
            else:
                break
            effects, last, (height, found, penalty) = effects + step, promised, trial
        raise np.linalg.LinAlgError


def changes_by_own(counts: Counts, eta: Floats, own: Floats) -> list[Likelihood]:
    """The derivatives by each of the family's own parameters."""
    found = []
    for step in np.diag(_STEP * counts.family.typical_size(counts, own)):
        above, below = np.array(counts.likelihood(eta, own + step)), np.array(counts.likelihood(eta, own - step))
        found.append(Likelihood(*(above - below) / (2 * step.sum())))
    return found
