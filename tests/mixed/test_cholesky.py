"""The sparse factor against numpy's dense algebra."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from trials import seeds

from errorstrata.mixed.solver.cholesky import Cholesky, Pattern


@given(seeds, st.integers(1, 60), st.integers(1, 3), st.sampled_from([0.01, 20, 400]))
def test_determinant_solutions_and_inverse_are_those_of_the_dense_matrix(seed, nodes, block, cost):
    rng = np.random.default_rng(seed)
    links = np.kron((rng.random((nodes, nodes)) < 1.5 / nodes) + np.eye(nodes), np.ones((block, block)))
    links = links * rng.normal(size=links.shape)
    matrix = links @ links.T + np.eye(len(links))
    with mock.patch.multiple("errorstrata.mixed.solver.ordering", _SMALL_ROOT=0, SCATTER_COST=cost):
        pattern = Pattern(sparse.csr_array(matrix != 0))
    rows, columns = np.nonzero(matrix)
    entries = np.zeros(pattern.size)
    entries[pattern.locate(rows, columns)] = matrix[rows, columns]
    factor, right = Cholesky(pattern, entries), rng.normal(size=(len(matrix), 2))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(factor.solve(right), np.linalg.solve(matrix, right), atol=1e-10)
    assert_allclose(factor.inverse()[pattern.locate(rows, columns)], np.linalg.inv(matrix)[rows, columns], atol=1e-10)


def test_a_matrix_that_is_not_positive_definite_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(Pattern(sparse.csr_array(np.ones((2, 2), bool))), np.array([1.0, 2, 0, 1]))
