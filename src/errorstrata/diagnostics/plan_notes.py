"""Notes on what a plan cannot estimate or test exactly."""

from collections.abc import Iterator, Sequence

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Flags
from errorstrata.data.factor import label_text
from errorstrata.diagnostics.alike import alike_notes, terms_of_strata
from errorstrata.errors import DesignError, listing
from errorstrata.formula.terms import term_name
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.strata import Strata
from errorstrata.treatments.effects import TreatmentEffects
from errorstrata.treatments.expectations import Expectations
from errorstrata.treatments.plan import Plan

# An efficiency factor below this is a by-product of the layout, not a comparison that was planned there.
_TRACE = 0.5


def plan_notes(plan: Plan, expectations: Expectations) -> Iterator[Note]:
    df = [0] * len(plan.terms)
    for line in plan.lines:
        if line.term is not None:
            df[line.term] += line.df
    if not plan.is_orthogonal:
        estimable = np.subtract(plan.information.coding.df, plan.information.lost_df).tolist()
        terms = zip(plan.terms, df, estimable, strict=True)
        if cut := [f"{term.name} ({whole - has} of {whole} df)" for term, has, whole in terms if has < whole]:
            yield WarningNote(
                "partly-tested",
                f"Within its stratum, other terms take part of {listing(cut, 30)}, so the table does not test that "
                "part, which may hold all the effect. A mixed model (REML) tests every df.",
                {"method": "reml"},
                advice="Use reml.",
            )
        df = np.maximum(df, estimable).tolist()
    lost_df = list(plan.decomposition.lost_df)
    if (shares := None if plan.effects.has_constant else plan.effects.constant_from_effects) is not None:
        parts = [at for at, place in enumerate(plan.effects.places) if shares[place].any()]
        yield Note(
            "no-intercept",
            f"{listing(plan.terms[at].name for at in parts)} add up to a constant. The strata leave out the grand "
            "mean, so these terms lose one df in the table, and their lines mean something only when added together.",
            advice="coefficients has an estimate for each.",
        )
        for at in parts if plan.ss_type in (2, 3) else parts[-1:]:
            df[at], lost_df[at] = df[at] + 1, lost_df[at] - 1
    yield from term_notes(plan.effects, df, lost_df)
    yield from _strata_notes(plan, expectations)
    if spread := [plan.source(line) for line in plan.lines if line.efficiency < tolerances.FULL_EFFICIENCY]:
        yield (
            Note(
                "several-strata",
                f"Information on {listing(dict.fromkeys(spread))} lies in more than one stratum. Means take each "
                "contrast from the lowest stratum that holds it; a mixed model (REML) combines the strata.",
                {"method": "reml"},
                advice="For that, use reml.",
            )
        )
    if plan.ss_type is None and len(plan.terms) > 1 and _types_differ(plan):
        yield from _order_notes(plan)
        yield (
            Note(
                "type-matters",
                "The terms are unequally replicated or not orthogonal, so the type of sums of squares matters. Lines "
                "are taken in sequence, and margins average other factors in their overall shares. Type 3 sums of "
                "squares test each term after all others, and weight the cells of a margin equally.",
                {"ss_type": 3},
                advice="For those, give ss_type=3 (--ss-type 3).",
            )
        )


def _order_notes(plan: Plan) -> Iterator[Note]:
    if plan.is_orthogonal:
        return
    ignored: dict[str, set[int]] = {}
    needs_reml = False
    for line in plan.lines:
        if line.term is not None and (later := plan.information.ignored(line.stratum, line.term)):
            ignored.setdefault(plan.source(line), set()).update(later)
            # Above the lowest stratum, adjusting for a later term can take the very df that are to be tested.
            if line.stratum != plan.strata.lowest and line.efficiency >= tolerances.FULL_EFFICIENCY:
                needs_reml = True
    if ignored:
        pairs = (
            f"{name} ({listing((plan.terms[at].name for at in sorted(later)), 3)})" for name, later in ignored.items()
        )
        remedy = "A mixed model (REML) allows" if needs_reml else "Type 2 sums of squares allow"
        yield WarningNote(
            "order-of-terms",
            "These terms are not orthogonal to the later ones in brackets, so their tests include part of those "
            f"effects and can mislead: {listing(pairs, 4)}. {remedy} for them.",
            {"method": "reml"} if needs_reml else {"ss_type": 2},
            advice="Use reml." if needs_reml else "Use ss_type=2 (--ss-type 2).",
        )


def term_notes(effects: TreatmentEffects, df: Sequence[int], lost_df: Sequence[int]) -> Iterator[Note]:
    layout, margins = effects.layout, effects.margins
    single = [name for name, factor in layout.factors.items() if len(factor.levels) == 1]
    if single:
        yield Note(
            "single-level", f"{listing(single)} has only one level in the data, so it adds nothing to the analysis."
        )
    terms = [(term, has, lost) for term, has, lost in zip(effects.terms, df, lost_df, strict=True)]
    if gone := [term.name for term, has, _ in terms if not has and not set(term.factors) & set(single)]:
        yield WarningNote(
            "aliased", f"{listing(gone, 30)} cannot be estimated: it is aliased with other terms, and has no line."
        )
    if partly := [f"{term.name} ({lost} df)" for term, has, lost in terms if has and lost]:
        yield WarningNote(
            "aliased", f"Part of {listing(partly, 30)} is aliased with other terms, and its line lacks that part."
        )
    reported: list[set[str]] = []
    for term in (term for term in margins.parts if len(term) > 1):
        if len(reported) == 3 or any(smaller <= set(term) for smaller in reported):
            continue
        try:
            empty = margins.empty_cells(term)
        except DesignError:
            continue
        if len(empty):
            reported.append(set(term))
            levels = [layout.factors[name].levels for name in term]
            cells = (
                "/".join(label_text(names[code]) for names, code in zip(levels, cell, strict=True)) for cell in empty
            )
            yield WarningNote(
                "empty-cells",
                f"{term_name(term)} has no data in {len(empty)} of its cells ({listing(cells, 4)}), whose means "
                "cannot be estimated, and are left blank. So are equally weighted margins over them. A margin "
                "weighted by replication averages only the cells with data, so it is not comparable with the others: "
                "compare cells instead.",
            )


def _types_differ(plan: Plan) -> bool:
    if plan.decomposition.order_matters():
        return True
    if plan.effects.numeric:
        return any(
            plan.information.overlapping(line.stratum, line.term) for line in plan.lines if line.term is not None
        )
    return not plan.is_equireplicate and (not plan.is_orthogonal or _has_uneven_margins(plan))


def _has_uneven_margins(plan: Plan) -> bool:
    """The weighting of a margin matters only if it averages cells of unequal size."""
    layout = plan.layout
    masks = plan.effects.masks
    for fine in (mask for mask in masks if not layout.is_uniform(mask)):
        cells = layout.partition(fine)
        margins = (layout.partition_of(mask, cells.members) for mask in masks if layout.nests(mask, fine))
        if not all(margin.holds_constant(cells.counts) for margin in margins):
            return True
    return False


def _strata_notes(plan: Plan, expectations: Expectations) -> Iterator[Note]:
    strata, layout = plan.strata, plan.layout
    tested: list[list[str]] = [[] for _ in strata.names]
    for line in plan.lines:
        if line.term is not None:
            tested[line.stratum].append(plan.source(line))
    with_error = {name for s, names in enumerate(tested) if expectations.has_residual[s] for name in names}
    for stratum, (name, alike) in enumerate(zip(strata.names, terms_of_strata(strata, plan.structure), strict=True)):
        terms = tested[stratum]
        yield from alike_notes(alike)
        if not strata.declared[stratum] and expectations.has_residual[stratum]:
            yield Note("added-stratum", f"The stratum {name} was added, because block terms share that grouping.")
        if terms and not expectations.has_residual[stratum]:
            if not np.isnan(expectations.denominators[stratum]).any():
                yield (
                    Note(
                        "quasi-f",
                        f"{listing(terms)} has no error line of its own. Its test is an approximate quasi-F, against "
                        "a combination of error mean squares with Satterthwaite's df.",
                    )
                )
            elif traces := _traces(plan, stratum, with_error):
                yield WarningNote(
                    "no-error",
                    f"A trace of {listing(traces)} takes the whole residual of the {name} stratum, so "
                    f"{listing(term for term in terms if term not in with_error)} cannot be tested there. That comes "
                    "from incomplete blocks or absent rows. A mixed model (REML) can test it.",
                    {"method": "reml"},
                    advice="Use reml.",
                )
            elif set(terms) <= with_error:
                yield (
                    Note(
                        "no-error",
                        f"The {name} stratum has no residual, so {listing(terms)} is not tested there. Variances that "
                        "depend on that stratum are left blank; a mixed model (REML) can estimate them.",
                        {"method": "reml"},
                        advice="For that, use reml.",
                    )
                )
            else:
                yield WarningNote(
                    "no-error",
                    f"The {name} stratum has no residual, so {listing(terms)} cannot be tested there, and comparisons "
                    "that need its variance have no standard error. That needs more replication of its units, or "
                    "fewer terms; for two-level factors, Lenth's test needs "
                    f"neither.{fixed_stratum_advice(strata, stratum, ~expectations.has_residual)}",
                    advice="For Lenth's test, use lenth_test.",
                )
        if not layout.is_uniform(strata.masks[stratum]):
            yield _uneven_note(plan, stratum, any(tested[s] for s in np.flatnonzero(strata.nests[:, stratum])))
    if expectations.fixed:
        fixed = listing(strata.names[stratum] for stratum in expectations.fixed)
        yield Note(
            "fixed-stratum",
            f"The treatments take up all of {fixed}, so the standard errors of means count it as fixed.",
        )


def _traces(plan: Plan, stratum: int, with_error: set[str]) -> list[str]:
    """The terms that have only a little of their information in a stratum, if others are left untested there."""
    lines = [line for line in plan.lines if line.stratum == stratum and line.term is not None]
    if all(plan.source(line) in with_error for line in lines):
        return []
    partial = (line for line in lines if plan.source(line) in with_error and line.efficiency < _TRACE)
    return [f"{plan.source(line)} (efficiency {line.efficiency:.2g})" for line in partial]


def fixed_stratum_advice(strata: Strata, stratum: int, has_no_error: Flags) -> str:
    """For sites, say, that are among the treatments and also stand alone in the blocks."""
    below = [s for s in range(stratum + 1, strata.lowest) if strata.nests[stratum, s] and strata.declared[s]]
    inner = next((s for s in below if not has_no_error[s]), None)
    if inner is None:
        return ""
    above = [strata.names[s] for s in range(inner) if has_no_error[s] and strata.nests[s, inner] and strata.declared[s]]
    return (
        f" If {strata.names[stratum]} is fixed, and to be judged against {strata.names[inner]}, the block structure "
        f"should start with {strata.names[inner]} and leave out {listing(above or [strata.names[stratum]])} alone."
    )


def _uneven_note(plan: Plan, stratum: int, holds_tests: bool) -> Note:
    strata = plan.strata
    classes = plan.layout.partition(strata.masks[stratum])
    smallest = plan.layout.describe(int(classes.members[classes.counts.argmin()]), strata.terms[stratum])
    note = (
        f"The classes of {strata.names[stratum]} have unequal sizes, from {classes.counts.min()} ({smallest}) to "
        f"{classes.counts.max()} units. Tests and standard errors that use that stratum or a higher one are "
        "approximate; a mixed model (REML) allows for this."
    )
    if holds_tests:
        return WarningNote("unequal-sizes", note, {"method": "reml"}, advice="Use reml.")
    return Note("unequal-sizes", note, {"method": "reml"}, advice="For that, use reml.")
