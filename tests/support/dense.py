"""The analyses by n x n matrices and general least squares. Shares no code with errorstrata."""

import numpy as np
from scipy import linalg, optimize
from trials import classes


def indicators(data, factors):
    codes = classes(data, factors)
    return np.eye(codes.max() + 1)[codes]


def sum_coded(data, factors):
    columns = np.ones((len(data), 1))
    for factor in factors:
        part = indicators(data, [factor])
        columns = np.einsum("ni,nj->nij", columns, part[:, :-1] - part[:, -1:]).reshape(len(data), -1)
    return columns


def projector(*blocks):
    left, sizes, _ = np.linalg.svd(np.column_stack(blocks), full_matrices=False)
    return left[:, sizes > 1e-8] @ left[:, sizes > 1e-8].T


def rank(matrix):
    return round(np.trace(matrix))


def strata(data, block_terms):
    """Each term's projector after those before it; what is left is Units."""
    spanned, found = projector(np.ones(len(data))), {}
    for name, columns in [*((".".join(t), indicators(data, t)) for t in block_terms), ("Units", np.eye(len(data)))]:
        wider = projector(spanned, columns)
        if rank(wider - spanned):
            found[name] = wider - spanned
        spanned = wider
    return found


def analysis(data, terms, block_terms, covariates=(), ss_type=None):
    """{(stratum, source): (df, ss)}, each line as the difference of two least-squares fits within the stratum."""
    y = data["y"].to_numpy()
    lines = {}
    for name, stratum in strata(data, block_terms).items():
        nothing = np.zeros(len(data))
        x = {term: stratum @ sum_coded(data, term) for term in terms}
        full = projector(nothing, *x.values())
        z = stratum @ data[list(covariates)].to_numpy()
        fitted = rank(projector(full, z) - full)
        if not fitted or fitted >= rank(stratum - full):
            z, fitted = nothing, 0
        for at, term in enumerate(terms):
            before = {
                2: [t for t in terms if not set(term) <= set(t)],
                3: [t for t in terms if t != term],
            }.get(ss_type, terms[:at])
            base = projector(nothing, *(x[t] for t in before))
            part = projector(base, x[term]) - base
            if ss_type is None:
                base = full - part
            gain = projector(base, part, z) - projector(base, z)
            if rank(part):
                lines[name, ".".join(term)] = rank(part), y @ gain @ y
        if fitted:
            lines[name, "Covariates"] = fitted, y @ (projector(full, z) - full) @ y
        if df := rank(stratum - full) - fitted:
            lines[name, "Residual"] = df, y @ (stratum - projector(full, z)) @ y
    return lines


def as_lines(table):
    return {(row.stratum, row.source): (row.df, row.ss) for row in table.itertuples()}


def assert_same_lines(found, expected):
    assert list(found) == list(expected) or set(found) == set(expected)
    for key, (df, ss) in expected.items():
        assert found[key][0] == df, key
        np.testing.assert_allclose(found[key][1], ss, rtol=1e-6, atol=1e-7, err_msg=str(key))


def least_squares(x, y, function):
    """A linear function's estimate, standard error and df."""
    inverse = np.linalg.pinv(x, 1e-10)
    df = len(y) - np.linalg.matrix_rank(x, 1e-8)
    variance = ((y - x @ inverse @ y) ** 2).sum() / df
    return function @ inverse @ y, np.sqrt(variance * ((function @ inverse) ** 2).sum()), df


def residual_deviance(y, x, variance):
    inverse = np.linalg.inv(variance)
    information = x.T @ inverse @ x
    left = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    return np.linalg.slogdet(variance)[1] + np.linalg.slogdet(information)[1] + left @ inverse @ left


def best_deviance(y, x, variance_of, start, bounds):
    result = optimize.minimize(lambda t: residual_deviance(y, x, variance_of(t)), start, bounds=bounds, tol=1e-13)
    return result.fun


def information(y, p, derivatives, observed=False):
    """Of the variance parameters. The observed information is for a variance that is linear in them."""
    expected = np.array([[np.trace(p @ a @ p @ b) / 2 for a in derivatives] for b in derivatives])
    if not observed:
        return expected
    return np.array([[y @ p @ a @ p @ b @ p @ y for a in derivatives] for b in derivatives]) - expected


def kenward_roger(y, x, variance, derivatives, hypothesis, observed=False):
    """F and its denominator df, from the formulas of Kenward and Roger (1997)."""
    inverse = np.linalg.inv(variance)
    phi = np.linalg.inv(x.T @ inverse @ x)
    residual = inverse - inverse @ x @ phi @ x.T @ inverse
    w = np.linalg.inv(information(y, residual, derivatives, observed))
    p = [-x.T @ inverse @ d @ inverse @ x for d in derivatives]
    pairs = [(i, j) for i in range(len(p)) for j in range(len(p))]
    q = {(i, j): x.T @ inverse @ derivatives[i] @ inverse @ derivatives[j] @ inverse @ x for i, j in pairs}
    adjusted = phi + 2 * phi @ sum(w[i, j] * (q[i, j] - p[i] @ phi @ p[j]) for i, j in pairs) @ phi
    theta = hypothesis.T @ np.linalg.inv(hypothesis @ phi @ hypothesis.T) @ hypothesis
    moved = [theta @ phi @ part @ phi for part in p]
    a1 = sum(w[i, j] * np.trace(moved[i]) * np.trace(moved[j]) for i, j in pairs)
    a2 = sum(w[i, j] * np.trace(moved[i] @ moved[j]) for i, j in pairs)
    size = len(hypothesis)
    b, g = (a1 + 6 * a2) / (2 * size), ((size + 1) * a1 - (size + 4) * a2) / ((size + 2) * a2)
    c1, c2, c3 = np.array([g, size - g, size + 2 - g]) / (3 * size + 2 * (1 - g))
    mean, spread = 1 / (1 - a2 / size), 2 / size * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (size + 2) / (size * spread / (2 * mean**2) - 1)
    value = hypothesis @ phi @ x.T @ inverse @ y
    wald = value @ linalg.solve(hypothesis @ adjusted @ hypothesis.T, value) / size
    return wald * df / (mean * (df - 2)), df


def log_likelihood(y, x, variance):
    """Of orthonormal contrasts that are free of x."""
    contrasts = linalg.null_space(x.T)
    inner, values = contrasts.T @ variance @ contrasts, contrasts.T @ y
    return -(np.linalg.slogdet(2 * np.pi * inner)[1] + values @ np.linalg.solve(inner, values)) / 2


def generalized(y, x, variance):
    """The coefficients, their covariance, and the matrix P that takes y to weighted residuals."""
    inverse = np.linalg.inv(variance)
    covariance = np.linalg.inv(x.T @ inverse @ x)
    return covariance @ x.T @ inverse @ y, covariance, inverse - inverse @ x @ covariance @ x.T @ inverse


def same(data, *factors):
    """1 where two units agree in all the factors."""
    return indicators(data, factors) @ indicators(data, factors).T


def model_matrix(data, terms, *covariates):
    centred = (data[name] - data[name].mean() for name in covariates)
    return np.column_stack([np.ones(len(data)), *(sum_coded(data, term) for term in terms), *centred])
