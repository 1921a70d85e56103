"""Finds a stratum that the block structure lacks, or an interaction that the treatments do.

Sub-samples counted as replicates, animals numbered afresh in each group, and a split plot analysed as randomized
blocks are one mistake: the crossing of a block term with a treatment term is a unit of its own. It then takes far
more than its share of the error line in which it was pooled.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.checks.screen import Screen
from errorstrata.errors import Remedy, listing
from errorstrata.formula.remedies import added_to_formula
from errorstrata.formula.terms import Term, block_formula, factors_of, restarted, term_name
from errorstrata.inference.distributions import f_tail
from errorstrata.notes import Note, WarningNote

# The chance of a false alarm over all the crossings, and how many times its share one must take.
_FALSE_ALARMS = 0.01
_FAR_MORE = 2.0
_MOST_CROSSINGS = 24
# The df of a crossing with more classes than this are estimated from as many random columns.
_PROBES = 100


class _Crossing(NamedTuple):
    """A block term crossed with a treatment term, and its share of one error line."""

    screen: Screen
    block: Term
    treatment: Term
    df: float
    share: float

    @property
    def statistic(self) -> float:
        return self.share / self.df / (max(1 - self.share, tolerances.ROUNDING) / (self.screen.df - self.df))

    @property
    def p(self) -> float:
        if not 0.5 < self.df < self.screen.df - 0.5:
            return 1.0
        return float(f_tail(self.statistic, self.df, self.screen.df - self.df)) if self.statistic > _FAR_MORE else 1.0


def missing_stratum(screens: Sequence[Screen]) -> Iterator[Note]:
    if variables := screens[0].analysis.model.structure.set_variables:
        layout = screens[0].layout.as_factors(variables)
        screens = [screen._replace(layout=layout) for screen in screens]
    crossings = [found for found in islice(_crossings(screens), _MOST_CROSSINGS) if found.share]
    level = _FALSE_ALARMS / max(len(crossings), 1)
    suspects = sorted(
        (found for found in crossings if found.p < 5 * level), key=lambda found: (found.p, -found.statistic)
    )
    for found in map(_with_exact_df, suspects[:3]):
        if found.p < level:
            yield _advice(found)
            return


def _crossings(screens: Sequence[Screen]) -> Iterator[_Crossing]:
    """Every crossing that is no term yet, lowest stratum first. Those with no df on the line have no share."""
    analysis, layout = screens[0].analysis, screens[0].layout
    groupings, terms = analysis.model.structure.groupings, analysis.model.structure.as_factors().treatments
    masks = {term: layout.mask(term) for term in ((), *groupings, *terms)}
    # Each distinct partition's closure and size, coarse to fine.
    sizes = dict(
        sorted({layout.closure(mask): layout.size(mask) for mask in masks.values()}.items(), key=lambda pair: pair[1])
    )
    fixed_blocks = [term for term in _like_blocks(terms) if not set(term) & set(analysis.model.structure.variables)]
    blocks = [*groupings, *fixed_blocks]
    varied = [*terms, *analysis.model.structure.random]
    # Samples from one plot share all its treatments, whether or not their interactions were fitted, and
    # sub-plots all but one.
    every = tuple(factors_of(terms))
    most = [every, *(tuple(name for name in every if name != left) for left in reversed(every))]
    treatments = [*(term for term in varied if len(term) == 1), *filter(None, most)]
    treatments += sorted((term for term in varied if 1 < len(term) <= 3), key=len)
    if fixed_blocks and not groupings:
        # Where either factor could be the blocks, it is usually the one that is written first.
        treatments.sort(key=lambda term: set(term) <= set(fixed_blocks[0]))
    masks |= {term: layout.mask(term) for term in treatments}
    for screen in screens:
        within = layout.closure(screen.mask)
        seen, total = {*sizes, within}, screen.residuals @ screen.residuals
        held = ([term for term in side if not masks[term] & ~within][:_MOST_CROSSINGS] for side in (treatments, blocks))
        for treatment, block in product(*held):
            mask = masks[treatment] | masks[block]
            if (closure := layout.closure(mask)) in seen:
                continue
            seen.add(closure)
            df, share = _orthogonal_df(layout.size(mask), closure, sizes), 0.0
            if 0.5 < df < screen.df - 0.5 and total:
                # A numeric treatment's own lack of fit says nothing about the units.
                own = _explained(screen, masks[treatment]) if analysis.effects.numeric else 0.0
                share = float(max(_explained(screen, mask) - own, 0) / total)
            yield _Crossing(screen, block, treatment, df, share)


def _explained(screen: Screen, mask: int) -> float:
    """The residuals' sum of squares between the classes of some factors."""
    classes = screen.layout.partition(mask)
    return float(np.bincount(classes.codes, screen.residuals, classes.size) ** 2 @ (1 / classes.counts))


def _like_blocks(terms: Sequence[Term]) -> list[Term]:
    """Blocks are often written among the treatments. They interact with nothing, or only with their sites."""
    partners = {name: set(factors_of(term for term in terms if name in term)) for name in factors_of(terms)}

    def is_like_a_block(term: Term) -> bool:
        if len(term) == 1:
            return len(partners[term[0]]) == 1
        inner = [name for name in term if (name,) not in terms or partners[name] == set(term)]
        return bool(inner) and any(partners[name] > partners[inner[0]] for name in term)

    return [term for term in terms[: 4 * _MOST_CROSSINGS] if is_like_a_block(term)]


def _orthogonal_df(size: int, closure: int, sizes: Mapping[int, int]) -> int:
    """The df of a grouping on the error line, if all terms are orthogonal: what no coarser term explains."""
    df: dict[int, int] = {}
    for term in [term for term in sizes if term & closure == term]:
        df[term] = sizes[term] - sum([count for other, count in df.items() if other & term == other])
    return size - sum(df.values())


def _with_exact_df(found: _Crossing) -> _Crossing:
    """The trace of the product of the two projectors, which allows for lost plots, covariates and unequal cells."""
    screen = found.screen
    if screen.layout is not screen.analysis.layout:
        return found
    classes = screen.layout.partition(screen.layout.mask(found.block + found.treatment))
    columns = np.eye(classes.size) if classes.size <= _PROBES else None
    if columns is None:
        columns = np.random.default_rng(0).choice([-1, 1], (classes.size, _PROBES)) / np.sqrt(_PROBES)
    columns = (columns / np.sqrt(classes.counts)[:, None])[classes.codes]
    return found._replace(df=float(screen.analysis.error_sums(screen.stratum, columns).sum()))


def _advice(found: _Crossing) -> Note:
    analysis, block = found.screen.analysis, term_name(found.block)
    extra = tuple(name for name in found.treatment if name not in found.block)
    terms = [*analysis.model.structure.blocks, found.block + extra]
    crossing, structure = term_name(found.block + extra), analysis.model.structure
    finding = (
        f"{crossing} takes {found.share:.0%} of the {analysis.strata.names[found.screen.stratum]} residual on "
        f"{found.df:.0f} of its {found.screen.df:.0f} df (F = {found.statistic:.3g}), so tests against that residual "
        "mislead."
    )
    is_among_treatments = not set(found.block + extra) & set(factors_of(structure.groupings))
    interaction = added_to_formula(found.block + extra)
    if is_among_treatments and structure.groupings:
        text = f"An interaction seems to be missing: {finding} Add {crossing} to the treatments."
        return WarningNote("missing-interaction", text, interaction)
    remedies: list[Remedy] = [{"blocks": block_formula(terms)}]
    text = (
        f"A stratum seems to be missing: {finding} If {listing(extra)} was applied to groups of rows, or the rows are "
        f"samples from one plot, the block structure should be {block_formula(terms)}."
    )
    if is_among_treatments:
        text += f" But if {block} is no grouping of the units, add the interaction {crossing} to the treatments."
        remedies.append(interaction)
    if len(found.block) == 1 and found.block in structure.blocks:
        text += (
            f" If the {block} labels restart at each level of {listing(extra)}, the units are "
            f"{term_name(extra + found.block)}, not {block}."
        )
        remedies.append({"blocks": block_formula(restarted(structure.blocks, block, extra))})
    text += " If the block structure as given says how the trial was randomized, it stands."
    advice = f"To add the stratum, write blocks={block_formula(terms)!r}; if not, you can accept this warning."
    return WarningNote("missing-stratum", text, *remedies, advice=advice)
