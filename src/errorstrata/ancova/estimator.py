"""Adjusted means with their variances.

A mean is a set of weights a on the units. Its adjusted value is a'y - sum of b_s' d_s over the strata,
where d_s = Z'P_s a, and stratum s adds its variance times a'P_s a + d_s' inverse(E_zz) d_s.
Estimated plots add a variance of their own: their errors come from the lowest error line alone, and so are
uncorrelated with a'y, and they enter with their whole weights in a, whichever strata a lies in.
"""

from typing import NamedTuple

import numpy as np

from errorstrata.ancova.phases import Ancova
from errorstrata.ancova.regression import mean_squares
from errorstrata.arrays import Floats, Matrix, indicator, sparse
from errorstrata.inference.estimates import Estimates, Factored, Form, square, unknown_form
from errorstrata.inference.variances import Errors
from errorstrata.treatments.margins import Margin
from errorstrata.treatments.weights import Point, Weights


class _Split(NamedTuple):
    """A table of means by atom of the block lattice: the grand mean first, then the strata.

    a'P a is the sum over f of multiples[atom, f] * roots[f] @ roots[f].T. `shares[atom]` is a'P times
    the data's columns, and `at_missing` is a at the missing plots.
    """

    roots: list[Matrix]
    multiples: Floats
    shares: Floats
    at_missing: Floats
    unknown: Form | None


def adjusted_means(ancova: Ancova, margin: Margin, weighting: str, point: Point) -> Estimates:
    if _are_plain(ancova, margin, weighting == "equal"):
        return _adjusted(ancova, _by_counts(ancova, margin), point.constant, point.shifts)
    return linear_functions(ancova, ancova.plan.effects.of_margin(margin, weighting, point))


def linear_functions(ancova: Ancova, weights: Weights) -> Estimates:
    effects = ancova.plan.effects
    # With no intercept, the effects that make up the constant say how much of it a function holds.
    constant = weights.constant if effects.has_constant else weights.on_effects @ effects.constant_from_effects
    return _adjusted(ancova, _by_information(ancova, weights, constant), constant, weights.shifts)


def lowest_strata(ancova: Ancova) -> dict[int, int]:
    """For each covariate that is fitted, the lowest stratum in which it has a slope."""
    return {z: stratum for stratum, regression in enumerate(ancova.regressions) for z in regression.kept}


def variance_parts(ancova: Ancova, components: Floats) -> Floats:
    """A sum of variance components as multiples of the errors. If none estimate it, it is all the unknown error."""
    expectations = ancova.arrangement.expectations
    multiples, parts = expectations.combinations(components[None])[0], np.zeros(len(_errors(ancova)[0].values))
    parts[: np.count_nonzero(expectations.has_residual)] = np.nan_to_num(multiples[expectations.has_residual])
    parts[-1] = np.isnan(multiples).any()
    return parts


def _adjusted(ancova: Ancova, split: _Split, constant: Floats, shifts: Floats) -> Estimates:
    """`shifts` is (functions, covariates): how far from their means the covariates are to be."""
    errors, of_atoms, of_sources = _errors(ancova)
    values = constant * ancova.data.centres[0] + split.shares[:, :, 0].sum(axis=0)
    roots, weights = list(split.roots), list(split.multiples.T @ of_atoms)
    gaps = split.shares[1:, :, 1:].copy()
    # Estimated plots move a covariate's mean a little from the observed one, at which means are taken.
    gaps[-1] += split.shares[0, :, 1:]
    for z, stratum in lowest_strata(ancova).items():
        gaps[stratum, :, z] -= shifts[:, z]
    for stratum, regression in enumerate(ancova.regressions):
        if regression.rank:
            values -= gaps[stratum] @ regression.slopes[:, 0]
            roots.append(gaps[stratum] @ regression.root.T)
            weights.append(of_atoms[stratum + 1])
    for shared, places in zip(ancova.synthetic, of_sources, strict=True):
        if len(shared.root):
            gap = gaps[shared.strata].sum(axis=0) @ shared.root.T
            values -= gap @ shared.slopes[0]
            # Each line's share in the variance of the shared slope.
            for products, place in zip(shared.information, places, strict=True):
                sizes, axes = np.linalg.eigh(products)
                roots.append(
                    gap
                    @ shared.covariance[0]
                    @ (axes * np.sqrt(np.maximum(sizes, 0)))
                    / (errors.values[place] or np.inf)
                )
                weights.append(np.eye(len(errors.values))[place])
    if len(ancova.arrangement.missing):
        roots.append(split.at_missing @ ancova.arrangement.root.T)
        weights.append(of_atoms[-1])
    return Estimates(
        values, Factored(list(map(square, roots))), np.array(weights), len(split.roots), errors, split.unknown
    )


def _are_plain(ancova: Ancova, margin: Margin, equal: bool) -> bool:
    """Whether the means, before covariates, are simple averages of their units."""
    plan, layout = ancova.plan, ancova.plan.layout
    mask = layout.mask(margin.factors)
    if not plan.is_orthogonal or not any(layout.nests(mask, layout.mask(term)) for term in ((), *plan.margins.terms)):
        return False
    return not equal or plan.is_equireplicate or layout.nests(layout.mask(plan.margins.factors), mask)


def _by_counts(ancova: Ancova, margin: Margin) -> _Split:
    lattice, missing = ancova.plan.strata.lattice, ancova.arrangement.missing
    size, units = len(margin.codes), len(margin.rows)
    counts = np.bincount(margin.rows, minlength=size)
    inverse = 1 / np.maximum(counts, 1)
    multiples = lattice.moebius
    roots: list[Matrix] = []
    shares, at_missing = [], np.zeros((size, len(missing)))
    for member in range(len(lattice.masks) - 1):
        classes = lattice.partition(member)
        scale = 1 / np.sqrt(classes.counts)
        if size * classes.size <= max(units, 10_000):
            table = np.bincount(margin.rows * classes.size + classes.codes, minlength=size * classes.size)
            root = table.reshape(size, -1) * inverse[:, None] * scale
        else:
            entries = inverse[margin.rows] * scale[classes.codes]
            root = sparse(entries, margin.rows, classes.codes, (size, classes.size))
        roots.append(root)
        shares.append(root @ (classes.totals(ancova.data.values) * scale[:, None]))
    roots.append(np.diag(np.sqrt(inverse)) if size <= 100 else indicator(np.arange(size), size, np.sqrt(inverse)))
    shares.append(
        np.column_stack([np.bincount(margin.rows, column, size) * inverse for column in ancova.data.values.T])
    )
    at_missing[margin.rows[missing], np.arange(len(missing))] += inverse[margin.rows[missing]]
    unknown = unknown_form(np.empty((size, 0)), np.flatnonzero(counts == 0))
    return _Split(roots, multiples, np.tensordot(multiples, np.array(shares), 1), at_missing, unknown)


def _by_information(ancova: Ancova, weights: Weights, constant: Floats) -> _Split:
    information, missing = ancova.plan.information, ancova.arrangement.missing
    coding, units = information.coding, len(ancova.data.values)
    functions = coding.functions(weights) - np.outer(constant, coding.column_means)
    gains, directions = information.estimator
    roots = [constant[:, None] / np.sqrt(units), *(functions @ gain for gain in gains)]
    shares = [np.outer(constant, ancova.data.values.mean(axis=0))]
    shares += [root @ scores for root, scores in zip(roots[1:], ancova.treatment_scores, strict=True)]
    at_missing = np.outer(constant, np.full(len(missing), 1 / units))
    for stratum, basis in enumerate(information.bases if len(missing) else []):
        at_missing += roots[stratum + 1] @ (basis @ information.cross_units(stratum, missing))
    unknown = unknown_form(np.hstack([functions @ directions, weights.marks]))
    return _Split(roots, np.eye(len(roots)), np.array(shares), at_missing, unknown)


def _errors(ancova: Ancova) -> tuple[Errors, Floats, list[list[int]]]:
    """The error mean squares; the multiples of them that estimate each atom's variance; and the places among them
    of each synthetic error's lines. The last error is a stand-in for any variance that cannot be estimated."""
    expectations, names = ancova.arrangement.expectations, ancova.plan.strata.names
    known = np.flatnonzero(expectations.has_residual).tolist()
    errors, freedom = mean_squares(ancova.regressions)
    strata, values, df = list(known), list(errors[known, 0]), list(freedom[known])
    symbols = [f"E[{names[stratum]}]" for stratum in known]
    of_sources = []
    for shared in ancova.synthetic:
        if len(shared.root) or any(ancova.regressions[stratum].rank for stratum in shared.sources):
            of_sources.append(list(range(len(strata), len(strata) + len(shared.sources))))
            strata, values, df = strata + shared.sources, [*values, *shared.mean_squares[0]], [*df, *shared.df[0]]
            symbols += [f"E[{names[stratum]}, shared slope]" for stratum in shared.sources]
        else:
            of_sources.append([known.index(stratum) for stratum in shared.sources])
    multiples = np.vstack([expectations.combinations(expectations.of_grand_mean[None]), expectations.denominators])
    of_atoms = np.zeros((len(multiples), len(strata) + 1))
    of_atoms[:, : len(known)] = np.nan_to_num(multiples[:, known])
    of_atoms[:, -1] = np.isnan(multiples).any(axis=1)
    for shared, places in zip(ancova.synthetic, of_sources, strict=True):
        for stratum in shared.strata:
            of_atoms[stratum + 1] = 0
            of_atoms[stratum + 1, places] = shared.sound_multiples(expectations.denominators[stratum])[0]
    mean_square, degrees, owners = np.append(values, np.nan), np.append(df, np.nan), np.append(strata, -1)
    spread = np.nan_to_num(mean_square * np.sqrt(2 / degrees))
    covariance = np.outer(spread, spread) * (owners[:, None] == owners)
    return Errors([*symbols, "?"], mean_square, covariance, degrees), of_atoms, of_sources
