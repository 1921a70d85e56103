"""Finds a stratum that the block structure lacks.

Sub-samples counted as replicates, animals numbered afresh in each group, and a split plot analysed as randomized
blocks are one mistake: the crossing of a block term with a treatment term is a unit of its own. It then takes far
more than its share of the error line in which it was pooled.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.checks.screen import Screen
from errorstrata.errors import WarningNote, listing
from errorstrata.formula.terms import Term, block_formula, factors_of, term_name
from errorstrata.inference.distributions import f_tail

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


def missing_stratum(screens: Sequence[Screen]) -> Iterator[str]:
    crossings = list(islice((found for screen in screens for found in _crossings(screen)), _MOST_CROSSINGS))
    level = _FALSE_ALARMS / max(len(crossings), 1)
    suspects = sorted(
        (found for found in crossings if found.p < 5 * level), key=lambda found: (found.p, -found.statistic)
    )
    for found in map(_with_exact_df, suspects[:3]):
        if found.p < level:
            yield _advice(found)
            return


def _crossings(screen: Screen) -> Iterator[_Crossing]:
    analysis, layout, stratum = screen.analysis, screen.layout, screen.mask
    structure, terms = analysis.model.structure, analysis.margins.terms
    interacting = factors_of(term for term in terms if len(term) > 1)
    # Blocks are often written among the treatments, where they interact with nothing.
    blocks = [*structure.groupings, *(term for term in terms if term[0] not in interacting)]
    blocks = [term for term in blocks if layout.nests(layout.mask(term), stratum)][:_MOST_CROSSINGS]
    treatments = [*(term for term in terms if len(term) <= 2), *terms[-1:]][:_MOST_CROSSINGS]
    seen = {layout.closure(layout.mask(term)) for term in (*structure.groupings, *terms)} | {layout.closure(stratum)}
    for treatment, block in product(treatments, blocks):
        mask = layout.mask(block + treatment)
        if not layout.nests(mask, stratum) or layout.closure(mask) in seen:
            continue
        seen.add(layout.closure(mask))
        df = _orthogonal_df(screen, mask)
        if 0.5 < df < screen.df - 0.5 and (total := screen.residuals @ screen.residuals):
            classes = layout.partition(mask)
            sums = np.bincount(classes.codes, screen.residuals, classes.size)
            yield _Crossing(screen, block, treatment, df, float(sums**2 @ (1 / classes.counts) / total))


def _orthogonal_df(screen: Screen, mask: int) -> float:
    """The df of a grouping on the error line, if all terms are orthogonal: what no coarser term explains."""
    layout, structure = screen.layout, screen.analysis.model.structure
    masks = (layout.mask(term) for term in ((), *structure.groupings, *screen.analysis.margins.terms))
    closed = layout.closure(mask)
    coarser = sorted(
        {layout.closure(m): m for m in masks if m & closed == m}.items(), key=lambda pair: layout.size(pair[1])
    )
    df: dict[int, int] = {}
    for closure, term in coarser:
        df[closure] = layout.size(term) - sum(count for other, count in df.items() if other & closure == other)
    return layout.size(mask) - sum(df.values())


def _with_exact_df(found: _Crossing) -> _Crossing:
    """The trace of the product of the two projectors, which allows for lost plots, covariates and unequal cells."""
    screen = found.screen
    if screen.units is not None:
        return found
    classes = screen.layout.partition(screen.layout.mask(found.block + found.treatment))
    columns = np.eye(classes.size) if classes.size <= _PROBES else None
    if columns is None:
        columns = np.random.default_rng(0).choice([-1, 1], (classes.size, _PROBES)) / np.sqrt(_PROBES)
    columns = (columns / np.sqrt(classes.counts)[:, None])[classes.codes]
    return found._replace(df=float(screen.analysis.error_sums(screen.stratum, columns).sum()))


def _advice(found: _Crossing) -> str:
    analysis, block = found.screen.analysis, term_name(found.block)
    extra = tuple(name for name in found.treatment if name not in found.block)
    terms = [*analysis.model.structure.blocks, found.block + extra]
    advice = (
        f"A stratum seems to be missing: {term_name(found.block + extra)} takes {found.share:.0%} of the "
        f"{analysis.strata.names[found.screen.stratum]} residual on {found.df:.0f} of its {found.screen.df:.0f} df "
        f"(F = {found.statistic:.3g}), so tests against that residual mislead. If {listing(extra)} was applied to "
        f"groups of rows, or the rows are samples from one plot, write blocks={block_formula(terms)!r}."
    )
    if len(found.block) == 1 and found.block in analysis.model.structure.blocks:
        advice += (
            f" If the {block} labels restart at each level of {listing(extra)}, write "
            f"{term_name(extra + found.block)} for {block}."
        )
    return WarningNote(advice)
