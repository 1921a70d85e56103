"""The covariates' columns in a mixed model: one for each covariate, or one for each of its parts by stratum."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.inference.covariates import Reason, independent, slope_groups
from errorstrata.mixed.model.fixed import Slope, Treatments
from errorstrata.mixed.model.span import Span
from errorstrata.mixed.model.splitting import Split
from errorstrata.strata.strata import Strata


class Share(NamedTuple):
    """A stratum's share of the covariates, and why any of them has no slope there."""

    values: Floats
    left_out: dict[int, Reason]


def choose_slopes(
    treatments: Treatments, strata: Strata, shares: Mapping[tuple[int, ...], Share], noise: Floats
) -> tuple[list[Slope], dict[int, dict[int, Reason]]]:
    """The covariates' columns in the model, and why any are left out of each stratum.

    `shares` has the covariates' values for each set of strata that shares a slope; the empty set stands for all.
    """
    slopes: list[Slope] = []
    left_out: dict[int, dict[int, Reason]] = {}
    earlier = np.empty((treatments.layout.units, 0))
    for members, (part, known) in shares.items():
        room = treatments.residual_df[list(members)].sum() if members else len(part) - treatments.span.rank
        columns, earlier, reasons = independent_columns(treatments.span, part, known, earlier, noise, room)
        slopes += [Slope(members, z, *column) for z, column in columns.items()]
        left_out |= dict.fromkeys(members or [strata.lowest], reasons)
    return slopes, left_out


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


def error_sources(strata: Strata, without_error: list[int]) -> dict[int, set[int]]:
    """For each stratum with no variance component of its own, the strata whose variances make up its error."""
    with_error = [stratum for stratum in range(len(strata)) if stratum not in without_error]
    nests = strata.nests.astype(float)
    multiples = np.rint(np.linalg.solve(nests[with_error][:, with_error].T, nests[without_error][:, with_error].T)).T
    return {s: {with_error[at] for at in np.flatnonzero(row)} for s, row in zip(without_error, multiples, strict=True)}


def shares_by_stratum(
    strata: Strata, splits: Mapping[int, Split], without_error: list[int]
) -> dict[tuple[int, ...], Share]:
    """A stratum whose variance is a combination of others' shares one slope with them.

    With no slope, its treatments would stay unadjusted and yet be judged against adjusted variances.
    """
    found: dict[tuple[int, ...], Share] = {
        (s,): Share(split.part, split.left_out) for s, split in splits.items() if s not in without_error
    }
    for served, sources in slope_groups(error_sources(strata, without_error)):
        lines = [found.pop((stratum,)) for stratum in sources]
        left_out = {z: why for z, why in lines[-1].left_out.items() if all(z in line.left_out for line in lines)}
        members = tuple(sorted(served + sources))
        found[members] = Share(np.sum([splits[stratum].part for stratum in members], axis=0), left_out)
    return dict(sorted(found.items(), key=lambda pair: pair[0][-1]))
