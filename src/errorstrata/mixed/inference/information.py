"""How well the data determine the variance parameters.

The expected information, tr(P V_i P V_j) / 2, needs Z'PZ for each pair of terms. It is worked out where one of the
two is small, and subject by subject where the trial falls apart into many (`subjects.py`). Between other large terms
the average information takes its place: that is the same for balanced data, and
otherwise differs by a share that falls with the root of their df.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Flags, Floats, Matrix, dense, indicator
from errorstrata.errors import DesignError, listing
from errorstrata.mixed.inference.subjects import Subjects, subjects_of
from errorstrata.mixed.solver.equations import Solution
from errorstrata.mixed.solver.search import with_unidentified_fixed

# The most numbers in one block of Z'PZ, and the most for a term with so few effects that its df are few.
_BLOCK, _BLOCK_OF_FEW, _FEW = 4_500_000, 20_000_000, 300
# With no more effects than this, it is quicker not to look for subjects.
_WORTH_SORTING = 120
# Random responses on which a parameter must have no information before it is called unidentified, and the weight in a
# flat direction from which a term is named.
_PROBES, _INVOLVED = 8, 0.01


class Derivatives:
    """The derivatives V_i of the data's covariance V, as they act on the cells of the terms that have them.

    V is a combination of its own derivatives, with the multiples `growth`. So one parameter of the errors, the
    `pivot`, needs none. Where that is their only one, nothing here has a row for each unit.

    With Z the incidence of those cells and W = [X Z] as in the equations, `gram` is Z' inverse(R) Z, of shape (cells,
    cells), and `crossed` is Z' inverse(R) W, of shape (cells, equations). So Z'PZ = gram - crossed inverse(C) crossed'.
    """

    def __init__(self, solution: Solution) -> None:
        from scipy.sparse import csr_array, hstack

        self.solution, equations = solution, solution.equations
        self.growth = np.concatenate([covariance.growth for covariance in solution.covariances])
        self.pivot = equations.of_errors.start + int((self.growth * solution.traces)[equations.of_errors].argmax())
        self.others = np.delete(np.arange(len(self.growth)), self.pivot)
        self.terms = [at for at, place in enumerate(equations.parameters) if place != slice(self.pivot, self.pivot + 1)]
        ends = np.cumsum([0, *(equations.terms[at].cells for at in self.terms)])
        self.cells, self.size = (
            dict(zip(self.terms, (slice(*pair) for pair in pairwise(ends)), strict=True)),
            int(ends[-1]),
        )
        if self.terms and self.terms == list(range(len(equations.random))):
            effects = equations.matrix[:, equations.fixed_count : equations.fixed_count + self.size]
        else:
            effects = hstack(
                [csr_array((equations.matrix.shape[0], 0)), *map(equations.effects_of, self.terms)], format="csr"
            )
        weighted = (solution.precision @ effects).T.tocsr()
        self.crossed, self.gram = weighted @ equations.matrix, weighted @ effects
        self.crossed_transposed = self.crossed.T.tocsr()

    def times(self, direction: Floats, columns: Floats) -> Floats:
        """The change in the terms' covariances in a direction, times columns with a row for each of their cells."""
        solution = self.solution
        found = [
            solution.covariances[term].derivative_times(direction[solution.equations.parameters[term]], columns[cells])
            for term, cells in self.cells.items()
        ]
        return found[0] if len(found) == 1 else np.concatenate([columns[:0], *found])

    @cached_property
    def _subjects(self) -> Subjects | None:
        return subjects_of(self) if self.size > _WORTH_SORTING else None

    def project(self, columns: Floats) -> Floats:
        """Z'PZ times columns."""
        if self._subjects and self._subjects.terms == self.terms:
            return self._subjects.project(columns)
        return self._whole @ columns if self.size <= _FEW else self.solved_for(columns)

    @cached_property
    def _whole(self) -> Floats:
        return self.solved_for(np.eye(self.size))

    def solved_for(self, columns: Matrix) -> Floats:
        """The same, by solving the equations for each column."""
        explained = self.crossed @ self.solution.factor.solve(dense(self.crossed_transposed @ columns))
        return np.asarray(dense(self.gram @ columns) - explained)

    def without_pivot(self) -> Floats:
        """Rows that take a change of the parameters to the same change, but for scale, with the pivot unmoved."""
        rows = np.eye(len(self.growth))
        rows[:, self.pivot] -= self.growth / self.growth[self.pivot]
        return rows

    @cached_property
    def expected_information(self) -> Floats:
        solution, equations = self.solution, self.solution.equations
        average = solution.likely_information
        found, done = average.copy(), set()
        within = self._subjects.terms if self._subjects else []
        if self._subjects:
            places = [at for term in within for at in range(len(found))[equations.parameters[term]]]
            found[np.ix_(places, places)] = self._subjects.traces()
        for term in sorted(set(self.terms) - set(within), key=lambda term: equations.terms[term].cells):
            small, count = equations.terms[term], max(equations.order, self.size)
            block = count * small.cells
            if block > (_BLOCK_OF_FEW if small.cells <= _FEW else _BLOCK) or block * small.count > 2 * _BLOCK_OF_FEW:
                continue
            cells, place = self.cells[term], equations.parameters[term]
            if self.size <= _FEW:
                projected = self._whole[:, cells]
            else:
                projected = self.solved_for(indicator(np.arange(cells.start, cells.stop), self.size).T)
            on_right = np.array(
                [solution.covariances[term].derivative_times(unit, projected.T).T for unit in np.eye(small.count)]
            )
            for other in (other for other in self.terms if other not in done):
                rows, covariance = self.cells[other], solution.covariances[other]
                right = on_right[:, rows].reshape(small.count, -1)
                for at, unit in enumerate(np.eye(covariance.term.count), equations.parameters[other].start):
                    found[at, place] = found[place, at] = (
                        right @ covariance.derivative_times(unit, projected[rows]).ravel()
                    )
            done.add(term)
        done.update(within)
        if len(self.terms) < len(equations.terms) and (done or not self.terms):
            # The traces of P V_i P V are those of P V_i.
            pivot, others, growth = self.pivot, self.others, self.growth
            for at in [*others, pivot]:
                found[at, pivot] = found[pivot, at] = (
                    solution.traces[at] - growth[others] @ found[others, at]
                ) / growth[pivot]
        is_sound = len(done) == len(self.terms) or np.linalg.eigvalsh(_unit_diagonal(found)[0])[0] > -tolerances.OVERLAP
        return np.asarray((found if is_sound else average) / 2)


def _unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    return matrix / np.outer(scales, scales), scales


def is_definite(matrix: Floats) -> bool:
    return bool(len(matrix) and np.linalg.eigvalsh(_unit_diagonal(matrix)[0])[0] > tolerances.NEGLIGIBLE)


def covariance_from(information: Floats, estimated: Flags) -> Floats:
    """The inverse for the `estimated` parameters. Combinations on which there is no information count as known."""
    among, covariance = np.ix_(estimated, estimated), np.zeros_like(information)
    scaled, scales = _unit_diagonal(information[among])
    sizes, axes = np.linalg.eigh(scaled)
    root = (axes / scales[:, None])[:, sizes > tolerances.OVERLAP] / np.sqrt(sizes[sizes > tolerances.OVERLAP])
    covariance[among] = root @ root.T
    return covariance


def require_identifiable(solution: Solution) -> None:
    """Refuses parameters that no response on this layout could tell apart."""
    equations, free = solution.equations, ~solution.equations.held
    unidentified = equations.unidentified_directions(solution.parameters)

    def flat_direction(weighted: Floats) -> Floats | None:
        information, sizes = np.zeros((len(free), len(free))), np.zeros(len(free))
        for column in weighted.T:
            variates = solution.variates(column)
            information += variates.T @ solution.project(variates)
            sizes += np.einsum("ij,ij->j", variates, solution.precision @ variates)
        # A term that the fixed terms fit exactly has no effect on P y beyond rounding.
        void = (information.diagonal() <= tolerances.ROUNDING * sizes) | (
            sizes <= tolerances.ROUNDING**1.5 * sizes.max()
        )
        if (void & free).any():
            return np.asarray(void & free, float)
        scaled, scales = _unit_diagonal(information)
        curvatures, axes = np.linalg.eigh(with_unidentified_fixed(scaled, unidentified * scales)[np.ix_(free, free)])
        direction = np.zeros(len(free))
        direction[free] = axes[:, :1].sum(axis=1)
        return direction if (curvatures < tolerances.ACCUMULATED).any() else None

    average = solution.average_information
    if is_definite(average[np.ix_(free, free)]) and average.diagonal().min() > tolerances.OVERLAP:
        return
    probes = np.random.default_rng(0).standard_normal((equations.matrix.shape[0], _PROBES))
    weighted = solution.project(probes)
    if flat_direction(weighted[:, :1]) is None or (direction := flat_direction(weighted)) is None:
        return
    involved = zip(equations.terms, equations.parameters, strict=True)
    names = list(
        dict.fromkeys(term.label.in_full for term, place in involved if np.abs(direction[place]).max() > _INVOLVED)
    )
    raise DesignError(
        f"These data cannot tell the variance parameters of {listing(names)} apart: the fixed terms and the other "
        "terms leave no degrees of freedom for one of them. Leave out a block term or a treatment term, or simplify "
        "the structure. A fixed factor has no variance unless random= names it."
    )
