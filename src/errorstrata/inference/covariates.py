"""Which covariates can be fitted, to within rounding, and notes on those that cannot."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.errors import DataError, listing
from errorstrata.formula.remedies import without_covariate
from errorstrata.notes import Note, WarningNote

Reason: TypeAlias = Literal["constant", "collinear", "df"]

# The level of the tests of all terms and covariates together, so that chance seldom raises the warning.
_CLEARLY_AFFECTED = 0.01
_WHY: dict[Reason, str] = {
    "constant": "it does not vary on the error line there",
    "collinear": "it is collinear with earlier covariates there",
    "df": "no residual degree of freedom would be left",
}


def rounding_noise(centres: Floats, squares: Floats, units: int) -> Floats:
    """The sum of squares that rounding alone can leave in columns with these means and centred squares.

    One part comes from storing each value, and one from the arithmetic. Both scale with the column.
    """
    if not np.isfinite(squares).all():
        raise DataError("Some values are too large to square. Rescale the column.")
    return np.asarray(units * (2 * np.finfo(float).eps * centres) ** 2 + (10 * tolerances.ROUNDING) ** 2 * squares)


def independent(products: Floats, noise: Floats) -> tuple[Floats, dict[int, Reason]]:
    """Orthonormalizes the columns in order, passing over those that add nothing."""
    root = np.zeros(products.shape)
    left_out: dict[int, Reason] = {}
    for place, square in enumerate(products.diagonal()):
        overlap = root @ products[place]
        left = square - overlap @ overlap
        if square <= noise[place]:
            left_out[place] = "constant"
        elif left <= max(tolerances.ACCUMULATED * square, noise[place]):
            left_out[place] = "collinear"
        else:
            row = -overlap @ root
            row[place] = 1
            root[place] = row / np.sqrt(left)
    return root[[place not in left_out for place in range(len(root))]], left_out


def covariate_notes(
    names: Sequence[str], left_out: Mapping[str, Mapping[int, Reason]], with_tests: Collection[str]
) -> Iterator[Note]:
    """`left_out` gives, for each stratum, the covariates that are not fitted there.

    Treatments are tested in the strata `with_tests`, or against their errors.
    """
    for place, name in enumerate(names):
        strata: defaultdict[Reason, list[str]] = defaultdict(list)
        for stratum, reasons in left_out.items():
            if place in reasons:
                strata[reasons[place]].append(stratum)
        nowhere = sum(map(len, strata.values())) == len(left_out)
        if nowhere and list(strata) == ["constant"]:
            yield WarningNote(
                "covariate-not-fitted",
                f"The covariate {name} is constant, or the treatments explain it fully, so it is not fitted and "
                "nothing is adjusted for it.",
            )
            continue
        for reason, where in strata.items():
            kind = "stratum" if len(where) == 1 else "strata"
            note = f"The covariate {name} is not fitted in the {listing(where)} {kind}: {_WHY[reason]}."
            if reason == "df" and (tested := [stratum for stratum in where if stratum in with_tests]):
                yield WarningNote(
                    "unadjusted",
                    f"{note} So the treatments that are compared in {listing(tested)} are not adjusted for it, and "
                    "may differ through it alone. Fewer covariates, or a mixed model (REML) with one slope for all "
                    "strata, would avoid this.",
                    {"method": "reml", "slopes": "common"},
                    advice="For that model, use reml with slopes='common'.",
                )
            else:
                yield WarningNote("covariate-not-fitted", note) if nowhere else Note("covariate-not-fitted", note)


def slope_groups(needs: Mapping[int, set[int]]) -> list[tuple[list[int], list[int]]]:
    """Strata that share a slope. `needs` gives, for each that has no error line, the lines that make up its error.

    Each group is those without a line, and those whose lines make up their error. Groups that would share a line are
    one.
    """
    groups: list[tuple[set[int], set[int]]] = []
    for stratum, lines in needs.items():
        strata, sources = {stratum}, set(lines)
        for group in [group for group in groups if group[1] & lines]:
            groups.remove(group)
            strata, sources = strata | group[0], sources | group[1]
        groups.append((strata, sources))
    return [(sorted(strata), sorted(sources)) for strata, sources in groups]


class CovariateTest(NamedTuple):
    """A term's F test with a covariate as the response."""

    stratum: str
    source: str
    covariate: int
    df: int
    den_df: int
    statistic: float
    p: float


def affected_notes(names: Sequence[str], tests: Sequence[CovariateTest]) -> Iterator[Note]:
    """A warning for each covariate that clearly differs between treatments."""
    for place, name in enumerate(names):
        clear = [test.source for test in tests if test.covariate == place and test.p * len(tests) < _CLEARLY_AFFECTED]
        if clear:
            yield WarningNote(
                "covariate-affected",
                f"The covariate {name} differs clearly between the levels of {listing(dict.fromkeys(clear))}. If the "
                "treatments affected it, adjusting for it removes part of their effect. It should then be left out.",
                without_covariate(name),
                advice="After anova, covariate_effects and manova say more.",
            )
