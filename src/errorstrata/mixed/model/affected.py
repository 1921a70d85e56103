"""Whether the treatments affected a covariate of a mixed model.

Each stratum's units are analysed by least squares, with the covariate as the response and the units above as fixed
blocks. On complete data these are the tests of `covariate_effects`.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.formula.terms import term_name
from errorstrata.inference.covariates import CovariateTest
from errorstrata.inference.distributions import f_tail
from errorstrata.mixed.model.fixed import Treatments
from errorstrata.mixed.model.span import rank_of
from errorstrata.mixed.model.splitting import Split, fitted_shares, noise_after_fitting, numeric_terms_in
from errorstrata.strata.strata import Strata


def covariate_tests(
    treatments: Treatments,
    strata: Strata,
    splits: Mapping[int, Split],
    noise: Floats,
    covariates: list[int],
    by_stratum: bool,
) -> Iterator[CovariateTest]:
    """A test of each term, in sequence, in each stratum where it is constant on the units.

    With slopes `by_stratum`, a covariate that does not vary on an error line adjusts nothing there, and is passed over.
    """
    layout = treatments.layout
    for stratum, split in splits.items():
        fitted = [z for z in covariates if not by_stratum or z not in split.left_out]
        above, own = [strata.lattice.masks[member] for member in split.above], strata.masks[stratum]
        terms = {
            term_name(term): mask
            for term, mask in zip(treatments.margins.terms, treatments.masks, strict=True)
            if layout.nests(mask, own) and not any(layout.nests(mask, holder) for holder in above)
        }
        numeric = numeric_terms_in(treatments, strata, stratum, split.above)
        if not fitted or not (terms or numeric):
            continue
        units, masks = strata.partition(stratum).members, [*above, *terms.values()]
        columns = [layout.partition_of(mask, units).indicator() for mask in masks]
        columns += [on_units[units] for on_units in numeric.values()]
        ends, values = range(len(above), len(columns) + 1), split.values[units]
        ranks = [rank_of(layout, masks[:end], list(numeric.values())[: max(end - len(masks), 0)]) for end in ends]
        left = [((values - np.sum(fitted_shares(columns[:end], values), axis=0)) ** 2).sum(axis=0) for end in ends]
        error_df, least = len(units) - ranks[-1], noise_after_fitting(splits[strata.lowest].values, noise)
        for term, df, ss in zip([*terms, *numeric], np.diff(ranks).tolist(), -np.diff(left, axis=0), strict=True):
            for z in fitted if df > 0 and error_df > 0 else ():
                is_noise = ss[z] <= least[z] + tolerances.ACCUMULATED * left[0][z]
                statistic = 0.0 if is_noise else ss[z] / df / (max(left[-1][z], least[z]) / error_df)
                p = float(f_tail(statistic, df, error_df))
                yield CovariateTest(strata.names[stratum], term, z, df, error_df, statistic, p)
