"""The covariates' columns: one in all, or a part for each stratum, with any pattern of missing data.

Working from the finest stratum up, a covariate is fitted by the classes just above; what is left is
the stratum's part, and the fit is passed up to be split in its turn. With nested blocks the parts are
differences of class means, and with balanced data they are the projections.

Age at a visit, say, is a subject's value plus a treatment's. It does not vary on the error line within
subjects, but once visits are missed its deviations from subject means seem to, and a slope on them would
rest on the gaps alone. So the treatments' share of such a covariate is taken out first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats, Matrix, indicator
from errorstrata.formula.terms import factors_of
from errorstrata.inference.covariates import Reason, independent, slope_groups
from errorstrata.mixed.fixed import Slope, Treatments
from errorstrata.mixed.span import Span
from errorstrata.strata.partition import Partition
from errorstrata.strata.strata import Strata

# The share of a sum of squares that the iterative fits below may leave.
_UNFITTED = 1e-17


class Share(NamedTuple):
    """A stratum's share of the covariates, and why any of them has no slope there."""

    values: Floats
    left_out: dict[int, Reason]


def choose_slopes(
    treatments: Treatments, strata: Strata, covariates: Floats, noise: Floats, by_stratum: bool, borrowing: list[int]
) -> tuple[list[Slope], dict[str, dict[int, Reason]]]:
    """The covariates' columns in the model, and why any are left out of each stratum.

    The `borrowing` strata have no variance component of their own.
    """
    if not covariates.size:
        return [], {}
    parts: dict[tuple[int, ...], Share] = {(): Share(covariates, {})}
    if by_stratum:
        parts = shares_by_stratum(treatments, strata, covariates, noise, borrowing)
    slopes: list[Slope] = []
    left_out: dict[str, dict[int, Reason]] = {}
    earlier = np.empty((len(covariates), 0))
    for members, (part, known) in parts.items():
        room = treatments.free[list(members)].sum() if members else len(part) - treatments.span.rank
        columns, earlier, reasons = independent_columns(treatments.span, part, known, earlier, noise, room)
        slopes += [Slope(members, z, *column) for z, column in columns.items()]
        left_out |= {
            strata.names[stratum]: reasons for stratum in members or [strata.lowest] if stratum not in borrowing
        }
    return slopes, left_out


def shares_by_stratum(
    treatments: Treatments, strata: Strata, covariates: Floats, noise: Floats, borrowing: list[int]
) -> dict[tuple[int, ...], Share]:
    """The covariates split among the strata, coarse to fine. Those that share a slope have one share."""
    return _with_shared(strata, _split(treatments, strata, covariates, noise), borrowing)


def independent_columns(
    span: Span, part: Floats, known: dict[int, Reason], earlier: Floats, noise: Floats, room: int
) -> tuple[dict[int, tuple[Floats, float]], Floats, dict[int, Reason]]:
    """The columns that add to the treatments and to the orthonormal `earlier`, if fewer than `room` do.

    Returns each as a direction and a length, `earlier` with them added, and why the others are left out.
    """
    left = span.residuals(part)
    left -= earlier @ (earlier.T @ left)
    left[:, list(known)] = 0
    root, reasons = independent(left.T @ left, noise)
    reasons |= known
    if len(root) >= room:
        return {}, earlier, reasons | {z: "df" for z in range(len(noise)) if z not in reasons or room <= 0}
    lengths = np.sqrt((part**2).mean(axis=0))
    columns = {z: (part[:, z] / lengths[z], float(lengths[z])) for z in range(len(noise)) if z not in reasons}
    return columns, np.hstack([earlier, left @ root.T]), reasons


def lenders_of(strata: Strata, borrowing: list[int]) -> dict[int, set[int]]:
    """For each stratum with no variance component of its own, the strata whose variances make up its error."""
    lending = [stratum for stratum in range(len(strata)) if stratum not in borrowing]
    nests = strata.nests.astype(float)
    multiples = np.rint(np.linalg.solve(nests[lending][:, lending].T, nests[borrowing][:, lending].T)).T
    return {s: {lending[at] for at in np.flatnonzero(row)} for s, row in zip(borrowing, multiples, strict=True)}


def _with_shared(strata: Strata, parts: dict[int, Share], borrowing: list[int]) -> dict[tuple[int, ...], Share]:
    """A stratum whose variance is a combination of others' shares one slope with them.

    With no slope, its treatments would stay unadjusted and yet be judged against adjusted variances.
    """
    found: dict[tuple[int, ...], Share] = {(s,): share for s, share in parts.items() if s not in borrowing}
    for borrowers, lenders in slope_groups(lenders_of(strata, borrowing)):
        lines = [found.pop((stratum,)) for stratum in lenders]
        left_out = {z: why for z, why in lines[-1].left_out.items() if all(z in line.left_out for line in lines)}
        members = tuple(sorted(borrowers + lenders))
        found[members] = Share(np.sum([parts[stratum].values for stratum in members], axis=0), left_out)
    return dict(sorted(found.items(), key=lambda pair: pair[0][-1]))


def _split(treatments: Treatments, strata: Strata, covariates: Floats, noise: Floats) -> dict[int, Share]:
    """Each stratum's part, coarse to fine, and the covariates that do not vary on its error line."""
    lattice = strata.lattice
    noise = np.maximum(noise, _UNFITTED * (covariates**2).sum(axis=0))
    passed = {len(strata): covariates}
    parts = {}
    for member in range(len(strata), 0, -1):
        above = np.flatnonzero(lattice.nests[:member, member])
        nearest = above[lattice.nests[above][:, above].sum(axis=1) == 1].tolist()
        holders = [lattice.partition(holder) for holder in nearest]
        values, left_out = _without_treatments(treatments, holders, passed.pop(member), noise)
        effects = _effects(holders, values)
        parts[member - 1] = Share(values - np.sum(effects, axis=0), left_out)
        for holder, effect in zip(nearest, effects, strict=True):
            passed[holder] = passed.get(holder, 0) + effect
    return dict(sorted(parts.items()))


def _without_treatments(treatments: Treatments, holders: Sequence[Partition], values: Floats, noise: Floats) -> Share:
    fits = _fit([treatments.span.matrix, *(holder.indicator() for holder in holders)], values)
    left = values - np.sum(fits, axis=0)
    root, left_out = independent(left.T @ left, noise)
    values = values.copy()
    for z in left_out:
        # The combination of covariates that treatments and holders fit exactly.
        weights = (np.eye(len(noise))[z] - root.T @ (root @ (left.T @ left[:, z])))[:, None]
        plain = values @ weights - np.sum(_effects(holders, values @ weights), axis=0)
        if (treatments.span.residuals(plain) ** 2).sum() > noise[z]:
            values[:, z] -= _within(treatments, holders, fits[0] @ weights[:, 0])
    return Share(values, left_out)


def _within(treatments: Treatments, holders: Sequence[Partition], share: Floats) -> Floats:
    """A function of the treatments, less what is constant on the holders' classes. Cells count equally."""
    layout, matrix = treatments.layout, treatments.span.matrix
    cells = layout.partition(layout.mask(factors_of(treatments.margins.terms))).members
    constant = np.hstack([treatments.constant_on(holder) for holder in holders])
    multiples = np.linalg.lstsq(matrix[cells] @ constant, share[cells], rcond=tolerances.OVERLAP)[0]
    return np.asarray(share - matrix @ (constant @ multiples))


def _effects(holders: Sequence[Partition], values: Floats) -> list[Floats]:
    if len(holders) == 1:
        return [holders[0].means(values)[holders[0].codes]]
    return _fit([holder.indicator() for holder in holders], values)


def _fit(blocks: Sequence[Matrix], values: Floats) -> list[Floats]:
    """Each block of indicators' share in their joint least-squares fit."""
    from scipy.sparse import hstack
    from scipy.sparse.linalg import lsqr

    matrix = hstack(blocks, format="csr")
    width = matrix.shape[1]
    scale = np.asarray(matrix.sum(axis=0)).ravel() ** -0.5
    matrix = matrix @ indicator(np.arange(width), width, scale)
    coefficients = np.zeros((width, values.shape[1]))
    for place, column in enumerate(values.T):
        if length := np.linalg.norm(column):
            found = lsqr(
                matrix, column / length, atol=tolerances.CANCELLATION, btol=tolerances.CANCELLATION, iter_lim=20 * width
            )[0]
            coefficients[:, place] = found * scale * length
    ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
    return [block @ part for block, part in zip(blocks, np.split(coefficients, ends), strict=True)]
