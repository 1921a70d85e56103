"""How good a plan is for its model."""

from typing import Any

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.formula.terms import term_name
from errorstrata.planning.optimal.problem import ModelProblem

# Weaker aliasing than this is not listed.
_LEAST_CORRELATION = 0.1


def model_quality(problem: ModelProblem, runs: Codes) -> dict[str, Any]:
    """In plain values. The D-efficiency ignores blocks, and is 1 for all the allowed combinations equally often."""
    columns, rows = problem.columns, problem.columns.at(runs)
    efficiency = np.exp(np.linalg.slogdet(rows.T @ rows / problem.units)[1] / problem.width)
    rows = columns.as_written(runs)
    information, first = rows.T @ problem.weights @ rows, int(columns.has_constant)
    covariance = np.linalg.inv(information)
    alone = information - information[:, :first] @ information[:first] / information[0, 0]
    left_out, terms, aliases = columns.left_out(columns.next_order), [], []
    others = left_out.at(runs)
    bases = [_basis(others[:, left_out.owners == at], first) for at in range(len(left_out.terms))]
    for at, term in list(enumerate(columns.terms))[first:]:
        own = np.flatnonzero(columns.owners == at)
        # Fox and Monette's (1992) inflation, for each df.
        logs = (np.linalg.slogdet(matrix[np.ix_(own, own)])[1] for matrix in (covariance, alone))
        inflation = round(float(np.exp(sum(logs) / len(own))), 9)
        terms.append(
            {
                "stratum": _stratum_of(problem, rows[:, own]),
                "source": term.name,
                "df": len(own),
                "variance_inflation": inflation,
            }
        )
        basis = _basis(rows[:, own], first)
        for other, vectors in zip(left_out.terms, bases, strict=True):
            correlation = round(float(np.linalg.svd(basis.T @ vectors, compute_uv=False).max(initial=0)), 9)
            if correlation >= _LEAST_CORRELATION:
                aliases.append({"source": term.name, "alias": other.name, "correlation": correlation})
    return {"d_efficiency": round(float(efficiency), 9), "terms": terms, "aliases": aliases}


def _basis(columns: Floats, is_centred: int) -> Floats:
    vectors, sizes, _ = np.linalg.svd(columns - is_centred * columns.mean(axis=0), full_matrices=False)
    return np.asarray(vectors[:, sizes > tolerances.COARSE])


def _stratum_of(problem: ModelProblem, columns: Floats) -> str:
    """The largest units within which they do not vary."""
    layout = problem.request.layout
    for term in sorted(problem.request.blocks, key=lambda term: layout.size(layout.mask(term))):
        classes = layout.partition(layout.mask(term))
        if np.abs(columns - classes.means(columns)[classes.codes]).max() < tolerances.OVERLAP:
            return term_name(term)
    return "Units"
