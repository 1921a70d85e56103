"""The contrasts of a term, and their division into uncorrelated parts by generalized least squares."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Flags, Floats
from errorstrata.data.factor import Factor, label_text
from errorstrata.errors import InputError, listing
from errorstrata.formula.terms import Term, term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import chi2_tail
from errorstrata.inference.means import Means
from errorstrata.notes import warn
from errorstrata.treatments.margins import Margin, Margins

_DEGREES = ("", "linear", "quadratic", "cubic", "quartic", "quintic")
HIGHEST_DEGREE = 10
# The ratio of standard errors at which one mean hardly counts beside another.
_UNEQUAL_PRECISION = 2.0


class Part(NamedTuple):
    """Uncorrelated contrasts of a table of means, a row each. With `has_units`, a single one's size has a meaning."""

    name: str
    weights: Floats
    has_units: bool = True


class Pattern(NamedTuple):
    """Columns with a row for each level of a factor. `single` is the one whose coefficient is worth reporting."""

    degree: int
    name: str
    columns: Floats
    single: Floats | None


def whole_factor(factor: Factor) -> Pattern:
    """With two levels, a coefficient is that at the second less that at the first."""
    count = len(factor.levels)
    return Pattern(0, factor.name, np.eye(count), np.array([[-0.5], [0.5]]) if count == 2 else None)


def polynomials(factor: Factor, highest: int = HIGHEST_DEGREE) -> list[Pattern]:
    """Monic polynomials, each orthogonal to those before it so that high degrees keep their digits."""
    scores = factor.scores()
    assert scores is not None
    centred = scores - scores.mean()
    found, column = [], np.ones(len(scores))
    units = np.empty((len(scores), 0))
    for degree in range(min(len(scores), highest + 1)):
        for _ in range(2):
            column = column - units @ (units.T @ column)
        name = _DEGREES[degree] if degree < len(_DEGREES) else f"degree {degree}"
        found.append(Pattern(degree, name, column[:, None], column[:, None]))
        units = np.column_stack([units, column / np.linalg.norm(column)])
        column = column * centred
    if len(scores) > len(found):
        found.append(Pattern(len(found), "deviations", np.eye(len(scores)), None))
    return found


def on_table(margin: Margin, by_factor: Sequence[Floats]) -> Floats:
    """Every product of one column for each factor, on the rows of a table of means."""
    columns = np.ones((len(margin.codes), 1))
    for values, codes in zip(by_factor, margin.codes.T, strict=True):
        columns = (columns[:, :, None] * values[codes][:, None, :]).reshape(len(codes), -1)
    return columns


def estimable_means(means: Means) -> Flags:
    """Which means can take part in a split or a curve, with a warning if not all can."""
    known = np.isfinite(means.singly.value)
    if known.any() and not known.all():
        factors = [means.analysis.layout.factors[name] for name in means.margin.factors]
        cells = (
            "/".join(label_text(f.levels[code]) for f, code in zip(factors, row, strict=True))
            for row in means.margin.codes[~known]
        )
        warn(
            "not-estimable",
            f"{term_name(means.margin.factors)} has no mean at {listing(cells, 4)}, so its parts, curves and simple "
            "effects describe only the other levels. To include a level, work within each level of the other factors.",
            advice="Name them in by=.",
        )
    return known


def term_contrasts(means: Means, among: Floats | None = None, as_line: bool = True) -> Floats:
    """Orthonormal rows that span the estimable contrasts of the term itself, free of those marginal to it.

    If `among` is given, only combinations of its columns count. See `marginal_columns` for `as_line`.
    """
    from scipy.linalg import null_space, orth

    term, count = term_name(means.margin.factors), len(means.margin.codes)
    if count**2 > 2 * limits.PAIRS:
        raise InputError(f"{term} has too many means to split. Give your own weights to contrast.")
    known = estimable_means(means)
    among = np.eye(count) if among is None else among
    among = among[:, among.any(axis=0) & ~among[~known].any(axis=0)]
    if among.size:
        among = among / np.linalg.norm(among, axis=0)
        overlaps = marginal_columns(means.analysis.margins, means.margin, as_line).T @ among
        among = among @ null_space(overlaps * (np.abs(overlaps) > tolerances.NEGLIGIBLE), tolerances.NEGLIGIBLE)
    if not among.size:
        raise InputError(
            f"Too few of the means of {term} can be estimated, so it cannot be split. contrast with your own weights "
            "gives whatever can be."
        )
    return np.asarray(orth(among).T * known)


def require_in_model(analysis: Analysis, factors: Term) -> None:
    """The fitted means hold no interaction that the model lacks, so there is none to split or test."""
    layout = analysis.layout
    if not any(layout.nests(layout.mask(factors), layout.mask(term)) for term in analysis.margins.parts):
        raise InputError(
            f"The model has no interaction {term_name(factors)}, so its fitted means hold none. Add that term to the "
            "formula, or ask for one factor at a time."
        )


def warn_of_unused_levels(means: Means, name: str, contrasts: Floats) -> None:
    """A zero dose, say, is often compared with all the others by a term of its own, and then has no part in theirs."""
    factor, codes = means.analysis.layout.factors[name], means.margin.codes[:, means.margin.factors.index(name)]
    used = np.abs(contrasts).max(axis=0) > tolerances.NEGLIGIBLE
    unused = np.setdiff1d(codes[np.isfinite(means.singly.value)], codes[used])
    if len(unused):
        warn(
            "level-left-out",
            f"The polynomials leave out {name} {listing(map(label_text, factor.levels[unused]))}, which another term "
            f"already compares with the rest. A curve through every level needs contrasts of {name} alone.",
            advice="Use trends or contrast.",
        )


def marginal_columns(margins: Margins, margin: Margin, as_line: bool = True) -> Floats:
    """Indicators, on the table's rows, of the mean and of the model's terms that are marginal to it.

    In Treated/Dose, the line of Dose is free of Treated. Unless the table is taken `as_line`, only the terms that
    some of its own factors describe are marginal, so the contrasts of Dose then include the control.
    """
    layout = margins.layout
    whole = layout.mask(margin.factors)
    columns = [np.ones((len(margin.codes), 1))]
    for mask in map(layout.mask, margins.terms):
        is_coarser = layout.nests(mask, whole) and not layout.nests(whole, mask)
        if is_coarser and (as_line or layout.nests(mask, whole & layout.closure(mask))):
            classes = layout.partition(mask)
            columns.append(np.zeros((len(margin.codes), classes.size)))
            columns[-1][margin.rows, classes.codes] = 1
    return np.hstack(columns)


def whitened(means: Means, contrasts: Floats) -> Floats:
    """Combinations of the contrasts that are uncorrelated and have equal variances."""
    estimates, errors = means.estimates.combined(contrasts), means.estimates.errors
    used = estimates.singly().parts.any(axis=0)
    usable = np.count_nonzero(used) > 1 and (errors.values[used] > 0).all()
    # One mean square scales all alike, so it need not even be known.
    in_use = None if usable or errors.df is None else np.ones(len(errors.values))
    try:
        return np.asarray(np.linalg.solve(np.linalg.cholesky(estimates.covariance(in_use)), contrasts), float)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The contrasts of {term_name(means.margin.factors)} have no positive variance. Try reml."
        ) from None


def sequential_parts(
    means: Means, contrasts: Floats, choices: Sequence[Sequence[Pattern]], name_of: Callable[[list[str]], str]
) -> list[Part]:
    """What each product of one pattern for each factor adds to those of lower degree.

    The parts are uncorrelated, and add up to the test of all the contrasts, whatever the spacing,
    replication or covariates.
    """
    rows, parts = whitened(means, contrasts), []
    earlier = np.empty((len(rows), 0))

    def added_by(by_factor: Sequence[Floats]) -> tuple[Floats, float]:
        columns = on_table(means.margin, by_factor)
        trend = rows @ columns
        for _ in range(2):
            trend = trend - earlier @ (earlier.T @ trend)
        return trend, tolerances.ACCUMULATED * float(np.linalg.norm(rows) * np.linalg.norm(columns))

    for chosen in sorted(product(*choices), key=lambda chosen: sum(pattern.degree for pattern in chosen)):
        trend, rounding = added_by([pattern.columns for pattern in chosen])
        axes, sizes, _ = np.linalg.svd(trend, full_matrices=False)
        axes = axes[:, sizes > rounding]
        if not axes.size:
            continue
        part = Part(name_of([pattern.name for pattern in chosen]), axes.T @ rows, has_units=False)
        singles = [pattern.single for pattern in chosen if pattern.single is not None]
        if axes.shape[1] == 1 and len(singles) == len(chosen):
            trend, rounding = added_by(singles)
            if np.linalg.norm(trend) > rounding:
                # This scale gives the polynomial's leading coefficient.
                part = Part(part.name, (trend / (trend**2).sum()).T @ rows)
        parts.append(part)
        earlier = np.hstack([earlier, axes])
    return parts


def warn_of_a_poor_curve(means: Means, name: str, degree: int) -> None:
    """A curve through counts follows the precise means. If it misses the others, even its sign can mislead."""
    if means.analysis.family == "normal":
        return
    place, found = means.margin.factors.index(name), means.singly
    scores = means.analysis.layout.factors[name].scores()
    assert scores is not None
    along = ((scores - scores.mean()) / scores.std())[means.margin.codes[:, place]]
    curves = np.unique(np.delete(means.margin.codes, place, axis=1), axis=0, return_inverse=True)[1].ravel()
    for curve in range(curves.max() + 1):
        rows = np.flatnonzero((curves == curve) & np.isfinite(found.value) & (found.se > 0))
        if len(rows) <= degree + 1 or found.se[rows].max() < _UNEQUAL_PRECISION * found.se[rows].min():
            continue
        basis, values = along[rows, None] ** np.arange(degree + 1) / found.se[rows, None], found.t[rows]
        missed = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
        if chi2_tail(missed @ missed, len(rows) - degree - 1) < 0.05:
            warn(
                "poor-curve",
                f"A polynomial of degree {degree} in {name} does not fit the means, and gives little weight to those "
                "with few counts, so its coefficients and their tests can mislead. Raise the degree, use a contrast "
                f"with weights of your own, or fit {name} as a covariate.",
                advice="contrast takes such weights.",
            )
            return
