"""Splits a covariate into a part for each stratum, with any pattern of missing data.

Work from the finest stratum up. The covariate is fitted by the units just above *and* by the treatments:

    z = (effect of the unit above) + (effect of the treatments) + residual

Only the units' effects are passed up, to be split in their turn; the rest is this stratum's part. A treatment that is
constant on the units above belongs to those units, and is passed up with them.

A plain mean of z would not do. Feed intake rises from week to week, say. A cow that left early then has a low mean,
though it is an ordinary cow, and its group would be adjusted for a difference that is only the weeks'. In a complete
orthogonal design the two ways agree, and each part is the stratum's projection of z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats, Matrix, components, ratio
from errorstrata.formula.terms import factors_of
from errorstrata.inference.covariates import Reason, independent
from errorstrata.mixed.model.fixed import Treatments
from errorstrata.mixed.model.span import Span
from errorstrata.strata.partition import Partition
from errorstrata.strata.strata import Strata

# The share of a sum of squares that the iterative fits below may leave.
_UNFITTED = 1e-17


class Split(NamedTuple):
    """What one stratum holds of the covariates. The arrays are (units, covariates).

    `values` reached it from below, and `part` is what it keeps. `left_out` says why a covariate has no slope there.
    `above` is the lattice's members that hold its units most closely.
    """

    values: Floats
    part: Floats
    left_out: dict[int, Reason]
    above: list[int]


def split_by_stratum(treatments: Treatments, strata: Strata, covariates: Floats, noise: Floats) -> dict[int, Split]:
    """Coarse to fine. The parts of a centred covariate are centred, and add up to it."""
    lattice = strata.lattice
    noise = noise_after_fitting(covariates, noise)
    passed = {len(strata): covariates}
    splits = {}
    of_factors = Span(treatments.layout, treatments.masks).matrix if treatments.numeric else treatments.span.matrix
    for member in range(len(strata), 0, -1):
        coarser = np.flatnonzero(lattice.nests[:member, member])
        above = coarser[lattice.nests[coarser][:, coarser].sum(axis=1) == 1].tolist()
        holders, values = [lattice.partition(holder) for holder in above], passed.pop(member)
        blocks = [of_factors, *(holder.indicator() for holder in holders)]
        numeric = numeric_terms_in(treatments, strata, member - 1, above).values()
        shares = fitted_shares([*blocks, *numeric], values)
        of_treatments, of_units, residuals = shares[0], shares[1 : len(blocks)], values - np.sum(shares, axis=0)
        effects = np.add(of_units, _constant_on(treatments, holders, of_treatments))
        effects -= effects.mean(axis=1, keepdims=True)
        left_out = independent(residuals.T @ residuals, noise)[1]
        splits[member - 1] = Split(values, values - effects.sum(axis=0), left_out, above)
        for holder, effect in zip(above, effects, strict=True):
            passed[holder] = passed.get(holder, 0) + effect
    return dict(sorted(splits.items()))


def numeric_terms_in(treatments: Treatments, strata: Strata, stratum: int, above: Sequence[int]) -> dict[str, Matrix]:
    """By name, the columns of the numeric treatments that were applied to a stratum's units, and not to those above."""
    effects, holders = treatments.effects, [strata.lattice.masks[member] for member in above]
    return {
        effects.terms[place].name: columns
        for place, columns in treatments.numeric.items()
        if not effects.is_of_covariate(place)
        and effects.is_constant_on(place, strata.masks[stratum])
        and not any(effects.is_constant_on(place, holder) for holder in holders)
    }


def noise_after_fitting(covariates: Floats, noise: Floats) -> Floats:
    """The sum of squares that rounding and an iterative fit can leave in each covariate."""
    return np.asarray(np.maximum(noise, _UNFITTED * (covariates**2).sum(axis=0)))


def _constant_on(treatments: Treatments, holders: Sequence[Partition], effects: Floats) -> list[Floats]:
    """For each holder, the share of the treatments' effects that is constant on its classes.

    The other treatments are averaged equally. Their main effects are fitted first, so an empty cell brings none in.
    """
    layout = treatments.layout
    cells = layout.partition(layout.mask(factors_of(treatments.margins.terms)))

    def sets_within(holder: Partition, classes: Partition) -> Partition:
        """The finest grouping of the cells that is made of whole classes of both."""
        if holder.size == 1:
            return Partition(np.zeros(cells.size, np.intp), 1)
        labels = components(classes.codes, holder.codes, (classes.size, holder.size))[0]
        return Partition(labels[classes.at(cells.members)], int(labels.max()) + 1)

    constant = [sets_within(holder, cells) for holder in holders]
    if all(sets.size == 1 for sets in constant):
        return [np.zeros_like(effects) for _ in holders]
    varying = [
        mask
        for mask in treatments.masks
        if all(sets_within(holder, layout.partition(mask)).size == 1 for holder in holders)
    ]
    groupings = [*constant, *(layout.partition_of(mask, cells.members) for mask in varying)]
    shares = fitted_shares([grouping.indicator() for grouping in groupings], effects[cells.members])
    return [share[cells.codes] for share in shares[: len(holders)]]


def fitted_shares(blocks: Sequence[Matrix], values: Floats) -> list[Floats]:
    """Each block's share in their joint least-squares fit to the columns of `values`. The first holds the constant."""
    from scipy.sparse import hstack
    from scipy.sparse.linalg import lsqr

    matrix = hstack(blocks, format="csr")
    width = matrix.shape[1]
    scale = np.nan_to_num(ratio(1, np.sqrt(np.bincount(matrix.indices, matrix.data**2, width))))
    matrix.data = matrix.data * scale[matrix.indices]
    coefficients = np.zeros((width, values.shape[1]))
    for place, column in enumerate(values.T):
        if length := np.linalg.norm(column):
            # The iterations diverge if nothing at all can be fitted, so a constant is added and then taken back.
            raised = (column - column.mean()) / length + len(column) ** -0.5
            found = lsqr(matrix, raised, atol=tolerances.ROUNDING, btol=tolerances.ROUNDING, iter_lim=20 * width)[0]
            coefficients[:, place] = found * scale * length
    ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
    shares = [block @ part for block, part in zip(blocks, np.split(coefficients, ends), strict=True)]
    shares[0] += values.mean(axis=0) - np.sum(shares, axis=0).mean(axis=0)
    return shares
