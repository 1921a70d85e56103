"""The arithmetic of the search, and the upper bound."""

from fractions import Fraction
from itertools import combinations, permutations

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pytest import approx
from trials import seeds

from errorstrata.planning.search.blocking import Blocking
from errorstrata.planning.search.criteria import AverageVariance, Unevenness
from errorstrata.planning.search.exact import inverse, product, shortened
from errorstrata.planning.search.problem import Problem


@given(seeds)
def test_a_product_of_shortened_matrices_has_no_rounding(seed):
    rng = np.random.default_rng(seed)
    left, right = (shortened(scale * rng.uniform(0.9, 1, (2, 255)), 255) for scale in (1e-3, -7.0))
    exact = [[sum(Fraction(a) * Fraction(b) for a, b in zip(x, y, strict=True)) for y in right] for x in left]
    assert [list(map(Fraction, row)) for row in left @ right.T] == exact


def test_the_portable_product_and_inverse_agree_with_lapack():
    matrix = np.random.default_rng(0).normal(size=(60, 30))
    assert_allclose(product(matrix.T, matrix), matrix.T @ matrix, atol=1e-10)
    assert_allclose(inverse(matrix.T @ matrix), np.linalg.inv(matrix.T @ matrix), atol=1e-12)


def factors_by_projectors(groupings, plan):
    mean = dense.projector(np.ones(len(plan)))
    contrasts = dense.projector(np.eye(plan.max() + 1)[plan]) - mean
    blocks = dense.projector(*(np.eye(codes.max() + 1)[codes] for codes in groupings))
    return np.linalg.eigvalsh(contrasts - contrasts @ blocks @ contrasts)[-plan.max() :]


@pytest.mark.parametrize("kind", [AverageVariance, Unevenness])
@pytest.mark.parametrize("treatments", [3, 10], ids=["contrasts among treatments", "contrasts among blocks"])
@pytest.mark.parametrize("crossed", [False, True])
def test_each_interchange_changes_the_score_as_dense_projectors_say(kind, treatments, crossed):
    rng = np.random.default_rng(1)
    groupings = [np.arange(19) // 5, np.arange(19) % 5][: 1 + crossed]
    plan = rng.permutation(np.arange(19) % treatments)
    problem = Problem(np.arange(treatments)[:, None], 0, plan.copy(), Blocking(groupings, 19), [])
    criterion = kind(problem.view(problem.blocking, plan))

    def score(plan):
        factors = factors_by_projectors(groupings, plan)
        return (1 / (factors + problem.ridge)).sum() if kind is AverageVariance else -factors.sum()

    for one, other in list(combinations(range(19), 2))[::7]:
        changed = plan.copy()
        changed[[one, other]] = plan[[other, one]]
        expected, before = score(changed) - score(plan), criterion.score()[0]
        if plan[one] != plan[other] and expected < 50:
            assert criterion.changes(np.arange(19))[one, other] == approx(expected, rel=1e-3, abs=1e-3)
            criterion.interchange(one, other)
            assert criterion.score()[0] - before == approx(expected, abs=1e-7)
            plan = changed


@pytest.mark.parametrize(
    ("groupings", "treatments"),
    [
        (["0001122"], "0011223"),
        (["0001111"], "0001122"),
        (["000111", "012012"], "001122"),
        (["0001122", "0120112"], "0001122"),
    ],
)
def test_no_arrangement_passes_the_bound(groupings, treatments):
    groupings, plan = [np.array(list(text), int) for text in groupings], np.array(list(treatments), int)
    factors = pd.DataFrame(factors_by_projectors(groupings, np.array(order)) for order in set(permutations(plan)))
    best = (1 / (1 / factors.clip(1e-12)).mean(axis=1)).max()
    assert best - 1e-9 <= Blocking(groupings, len(plan)).bound(plan) < 1


def test_the_bound_for_complete_replicates_has_its_textbook_form():
    entries, replicates, blocks = 24, 3, 6
    plots = np.arange(entries * replicates)
    share = (entries - 1) * (replicates - 1)
    bound = Blocking([plots // entries, plots // 4], len(plots)).bound(plots % entries)
    assert bound == approx(share / (share + replicates * (blocks - 1)))
