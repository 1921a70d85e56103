"""The random terms and the errors: one for each block term, less what a variance model replaces, plus what it adds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from errorstrata import limits
from errorstrata.data.factor import label_text
from errorstrata.errors import DesignError, listing
from errorstrata.formula.terms import term_name
from errorstrata.formula.variance import UNITS_NAME, VarianceTerm, Written
from errorstrata.mixed.covariance.choose import Context, structure_for
from errorstrata.mixed.covariance.structure import too_many_parameters
from errorstrata.mixed.covariance.term import Axis, Label, RandomTerm
from errorstrata.mixed.fixed import Treatments
from errorstrata.strata.layout import UNITS, Layout
from errorstrata.strata.partition import Partition, cross
from errorstrata.strata.strata import Strata

_CORRELATED = ("ar1", "steps", "even steps", "us", "fa", "known")


class Component(NamedTuple):
    """A term of the model, as one `RandomTerm` or as one for each level of an at(). `stratum` is the one it replaces.

    `least_df` is the df that the layout leaves for its variance, or 1 where that is not one number.
    """

    parts: list[RandomTerm]
    stratum: int | None
    least_df: float
    written: VarianceTerm

    @property
    def label(self) -> Label:
        return self.parts[0].label


@dataclass(frozen=True, eq=False)
class RandomPart:
    """`random` runs coarse to fine. `lowest` is every term that has an effect for each unit; the errors are last."""

    random: list[Component]
    lowest: list[Component]


def random_part(
    treatments: Treatments, strata: Strata, plain: Sequence[int], written: Sequence[VarianceTerm], context: Context
) -> RandomPart:
    """`plain` is the strata that have a variance component if nothing is written."""
    layout = treatments.layout
    masks = [UNITS if term.has_units else _grouping(layout, term) for term in written]
    of_units = [
        term
        for term, mask in zip(written, masks, strict=True)
        if layout.size(mask) == layout.units and not term.inside("linear")
    ]
    replaced = {layout.closure(mask) for term, mask in zip(written, masks, strict=True)}
    for term, mask in zip(written, masks, strict=True):
        _require_one_plot_each(layout, strata, term, mask)
        taken = term.inside("us", "fa")
        subsets = (subset for size in range(len(taken)) for subset in combinations(taken, size + 1))
        replaced |= {layout.closure(mask & ~layout.mask(subset)) for subset in subsets}
    kept = [s for s in plain if layout.closure(strata.masks[s]) not in replaced]
    chosen = [(VarianceTerm(strata.names[s], tuple(map(Written, strata.terms[s]))), strata.masks[s]) for s in kept]
    chosen += [(term, mask) for term, mask in zip(written, masks, strict=True) if term not in of_units]
    # Independent terms come last, so that a nugget is the errors and the equations stay sparse.
    of_units = sorted(of_units, key=lambda term: not term.inside(*_CORRELATED)) or [VarianceTerm(UNITS_NAME, (), True)]
    names: list[str] = []
    built = []
    for term, mask in [*chosen, *((term, UNITS) for term in of_units)]:
        same = [s for s, other in enumerate(strata.masks) if layout.closure(other) == layout.closure(mask)]
        stratum = same[0] if same else None
        name = term_name(term.factors)
        if stratum is not None and (term.has_units or set(term.factors) == set(strata.terms[stratum])):
            name = UNITS_NAME if term.has_units and len(of_units) > 1 else strata.names[stratum]
        while name in names:
            name = f"*{name}*"
        names.append(name)
        parts = list(_parts(layout, name, term, context))
        df = treatments.left_by(mask) if stratum is None else treatments.free[stratum]
        is_simple = len(parts) == 1 and parts[0].is_plain and not (mask == UNITS and len(of_units) > 1)
        built.append(Component(parts, stratum, max(df, 1) if is_simple else 1, term))
    if (count := sum(part.count for component in built for part in component.parts)) > limits.VARIANCE_PARAMETERS:
        raise too_many_parameters(count)
    random = sorted(
        built[: len(chosen)], key=lambda c: (len(strata) if c.stratum is None else c.stratum, c.parts[0].cells)
    )
    return RandomPart(random, built[len(chosen) :])


def _grouping(layout: Layout, term: VarianceTerm) -> int:
    return layout.mask(term.factors) & ~layout.mask(term.inside("linear"))


def _require_one_plot_each(layout: Layout, strata: Strata, term: VarianceTerm, mask: int) -> None:
    """An autoregression that was meant for the errors would otherwise become a random term in silence."""
    extra, axes = layout.units - layout.size(mask), len(term.inside("ar1"))
    if not extra or not axes:
        return
    is_declared = any(layout.closure(other) == layout.closure(mask) for other in strata.masks)
    if extra <= max(2, layout.units // 20) or (axes > 1 and not is_declared):
        classes = layout.partition(mask)
        place = layout.describe(int(classes.members[classes.counts.argmax()]), layout.names(mask))
        raise DesignError(
            f"{term.text} needs one plot at each position, and {classes.counts.max()} rows have {place}. Correct the "
            "positions; or, for separate fields or series, add the factor that tells them apart to the term; or, "
            f"for samples from each plot, add {term_name(layout.names(mask))} to the blocks."
        )


def _parts(layout: Layout, name: str, term: VarianceTerm, context: Context) -> Iterator[RandomTerm]:
    subsets = [("", np.arange(layout.units))]
    for by in (layout.factors[factor] for factor in term.inside("at")):
        subsets = [
            (f"{by.name}={label_text(level)}", np.flatnonzero(by.codes == at)) for at, level in enumerate(by.levels)
        ]
    for part, rows in subsets:
        factors = {name: layout.factors[name].take(rows) if part else layout.factors[name] for name in term.factors}
        axes = [
            Axis(structure_for(w, factors[w.factor], context), factors[w.factor].codes)
            for w in term.parts
            if w.structure not in ("", "at")
        ]
        independent = [Partition(factors[name].stored, len(factors[name].levels)) for name in term.inside("", "diag")]
        groups = Partition(np.arange(len(rows)), len(rows)) if term.has_units else cross(independent, len(rows))
        words = listing(
            [*(axis.structure.words for axis in axes), *(f"separately at each {by}" for by in term.inside("at"))]
        )
        grouping = () if term.has_units else tuple(name for name in term.factors if name not in term.inside("linear"))
        yield RandomTerm(Label(name, grouping, part, words), layout.units, rows, groups, axes)
