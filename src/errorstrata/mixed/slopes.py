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

from errorstrata.arrays import Floats, Matrix, indicator
from errorstrata.inference.covariates import Reason, independent
from errorstrata.mixed.fixed import Slope, Treatments
from errorstrata.strata.partition import Partition
from errorstrata.strata.strata import Strata

# The share of a sum of squares that the iterative fits below may leave.
_UNFITTED = 1e-17


class Part(NamedTuple):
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
    parts = {strata.lowest: Part(covariates, {})}
    if by_stratum:
        parts = _with_borrowed(strata, _split(treatments, strata, covariates, noise), borrowing)
    slopes: list[Slope] = []
    left_out = {}
    earlier = np.empty((len(covariates), 0))
    for stratum, (part, known) in parts.items():
        own = treatments.residuals(part)
        own -= earlier @ (earlier.T @ own)
        own[:, list(known)] = 0
        root, reasons = independent(own.T @ own, noise)
        reasons |= known
        room = treatments.free[stratum] if by_stratum else treatments.units - len(treatments.kept)
        if len(root) >= room:
            reasons |= {z: "df" for z in range(len(noise)) if z not in reasons or room <= 0}
        else:
            earlier = np.hstack([earlier, own @ root.T])
        left_out[strata.names[stratum]] = reasons
        for z in (z for z in range(len(noise)) if z not in reasons):
            length = float(np.linalg.norm(part[:, z]))
            slopes.append(Slope(stratum if by_stratum else None, z, part[:, z] / length, length))
    return slopes, left_out


def _with_borrowed(strata: Strata, parts: dict[int, Part], borrowing: list[int]) -> dict[int, Part]:
    """A stratum whose variance is a combination of others' takes the same combination of their slopes.

    With no slope, its treatments would stay unadjusted and yet be judged against adjusted variances.
    """
    own = [stratum for stratum in parts if stratum not in borrowing]
    nests = strata.nests.astype(float)
    multiples = np.rint(np.linalg.solve(nests[own][:, own].T, nests[borrowing][:, own].T))
    for stratum, row in zip(own, multiples, strict=True):
        for other, multiple in zip(borrowing, row, strict=True):
            parts[stratum].values[:] += multiple * parts[other].values
    return {stratum: parts[stratum] for stratum in own}


def _split(treatments: Treatments, strata: Strata, covariates: Floats, noise: Floats) -> dict[int, Part]:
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
        parts[member - 1] = Part(values - np.sum(effects, axis=0), left_out)
        for holder, own in zip(nearest, effects, strict=True):
            passed[holder] = passed.get(holder, 0) + own
    return dict(sorted(parts.items()))


def _without_treatments(treatments: Treatments, holders: Sequence[Partition], values: Floats, noise: Floats) -> Part:
    coding = treatments.coding
    fits = _fit([coding.classes[coding.cells.codes], *(holder.indicator() for holder in holders)], values)
    left = values - np.sum(fits, axis=0)
    root, left_out = independent(left.T @ left, noise)
    values = values.copy()
    for z in left_out:
        # The combination of covariates that treatments and holders fit exactly.
        weights = (np.eye(len(noise))[z] - root.T @ (root @ (left.T @ left[:, z])))[:, None]
        plain = values @ weights - np.sum(_effects(holders, values @ weights), axis=0)
        if (treatments.residuals(plain) ** 2).sum() > noise[z]:
            values[:, z] -= _within(treatments, holders, fits[0] @ weights[:, 0])
    return Part(values, left_out)


def _within(treatments: Treatments, holders: Sequence[Partition], share: Floats) -> Floats:
    """A function of the treatments, less what is constant on the holders' classes. Cells count equally."""
    cells = treatments.coding.cells.members
    constant = np.hstack([treatments.constant_on(holder) for holder in holders])
    multiples = np.linalg.lstsq(treatments.times(constant)[cells], share[cells], rcond=1e-7)[0]
    return np.asarray(share - treatments.times(constant @ multiples[:, None])[:, 0])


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
            found = lsqr(matrix, column / length, atol=1e-13, btol=1e-13, iter_lim=20 * width)[0]
            coefficients[:, place] = found * scale * length
    ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
    return [block @ own for block, own in zip(blocks, np.split(coefficients, ends), strict=True)]
