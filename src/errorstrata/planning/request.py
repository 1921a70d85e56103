"""What a user asks of a plan, read and checked."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.arrays import Codes
from errorstrata.data.factor import label_text, read_factor
from errorstrata.data.table import Table
from errorstrata.errors import DesignError, InputError, listing, suggestion
from errorstrata.formula.model import Texts, read_factors, read_structure
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.notes import warn
from errorstrata.strata.layout import UNITS, Layout


@dataclass(frozen=True, eq=False)
class Treatment:
    """A factor, the block term that it is `applied_to` (empty for plots), and the `replicates` of some levels."""

    name: str
    levels: list[Any]
    applied_to: Term
    replicates: dict[int, int]


@dataclass(frozen=True, eq=False)
class PlanRequest:
    """The units with their block terms, and the treatments to allocate to them.

    `combinations` has a row of levels for each that is allowed, or is None if all are.
    """

    frame: pd.DataFrame
    layout: Layout
    blocks: tuple[Term, ...]
    treatments: list[Treatment]
    combinations: Codes | None = None
    model: Structure | None = None
    carry_over: str | None = None
    covariates: Term = ()
    spread: bool = False

    def as_one_factor(self) -> "PlanRequest":
        """With the rows of a table of combinations as the levels of a single factor."""
        if self.combinations is None:
            return self
        if len({self.mask_of(factor) for factor in self.treatments}) > 1:
            raise InputError(
                "Where the columns of a table of treatments go on different units, the plan needs a model. Give one."
            )
        counts, rows = {}, self.combinations
        for column, factor in zip(rows.T, self.treatments, strict=True):
            for level, count in factor.replicates.items():
                if len(own := np.flatnonzero(column == level)) > 1:
                    raise InputError(
                        f"{factor.name} {label_text(factor.levels[level])} is in {len(own)} rows of the table, so "
                        "replicates cannot name a row by it. Add a column with a label for each row."
                    )
                counts[int(own[0])] = count
        labels = [
            ", ".join(label_text(f.levels[at]) for f, at in zip(self.treatments, row, strict=True)) for row in rows
        ]
        factor = Treatment(term_name(f.name for f in self.treatments), labels, self.treatments[0].applied_to, counts)
        return replace(self, treatments=[factor], combinations=None)

    def mask_of(self, treatment: Treatment) -> int:
        """The partition into the units that the treatment is applied to."""
        mask = self.layout.mask(treatment.applied_to)
        return mask if mask and self.layout.size(mask) < self.layout.units else UNITS


def read_request(treatments: Any, units: Any, blocks: str | None, applied_to: Any, replicates: Any) -> PlanRequest:
    is_table = isinstance(treatments, pd.DataFrame) or hasattr(treatments, "schema")
    treatments, combinations = _combinations(Table(treatments)) if is_table else (treatments, None)
    levels = _factors("treatments", treatments, "{'Variety': ['a', 'b', 'c'], 'Dose': 3}")
    for name, given in levels.items():
        if len(given) < 2:
            raise InputError(f"{name} has one level, so there is nothing to allocate. Give it two or more.")
    table = _units(units, blocks)
    if both := [name for name in levels if name in table.names]:
        raise InputError(
            f"{both[0]!r} is both a treatment and a column of the units. Give the units a name of their own, such as "
            "'Whole', and use applied_to if the treatment goes on larger units than plots."
        )
    terms = _block_terms(blocks, table.names, list(levels))
    if terms and isinstance(units, Mapping) and (unused := [n for n in list(units)[:-1] if n not in factors_of(terms)]):
        warn(
            "unused-factor",
            f"The block structure leaves out {listing(unused)}, so the plan ignores it. If it groups plots, it should "
            "be a block factor.",
            advice="Add it to the formula in blocks.",
        )
    layout = Layout({name: read_factor(table, name) for name in factors_of(terms)}, len(table), [factors_of(terms)])
    targets, counts = _targets(applied_to, levels, layout, terms), _replicates(replicates, levels)
    factors = [Treatment(name, given, targets.get(name, ()), counts.get(name, {})) for name, given in levels.items()]
    in_index = {name: table.column(name).array for name in layout.factors if name not in map(str, table.frame.columns)}
    frame = table.frame.rename(columns=str)
    if in_index:
        frame = frame.reset_index(drop=True).assign(**in_index)
    return PlanRequest(frame, layout, terms, factors, combinations)


def with_aims(
    request: PlanRequest, model: str | None, numeric: Texts, carry_over: str | None, covariates: Texts, spread: bool
) -> PlanRequest:
    """With what the plan must do beyond being efficient in its blocks."""
    if not isinstance(spread, bool | np.bool_):
        raise InputError(f"spread cannot be {spread!r}. Give True or False.")
    periods = read_factors("carry_over", carry_over, Names(list(request.layout.factors), "block factor"))
    if len(periods) > 1:
        raise InputError("carry_over names one block factor, such as 'Period'.")
    columns = read_factors("covariates", covariates, Names(list(request.frame.columns)))
    conflicts = {
        ("model", "carry_over"): model is not None and periods,
        ("model", "replicates"): model is not None and any(factor.replicates for factor in request.treatments),
        ("covariates", "spread"): columns and spread,
    }
    for first, second in (pair for pair, are_given in conflicts.items() if are_given):
        raise InputError(f"{first} and {second} would each decide which plots a treatment gets. Give one of the two.")
    if model is None and numeric:
        raise InputError("numeric says which factors are numbers in a model. Give model too, or leave it out.")
    structure = None if model is None else _model(model, numeric, [factor.name for factor in request.treatments])
    return replace(
        request, model=structure, carry_over=next(iter(periods), None), covariates=columns, spread=bool(spread)
    )


def _model(model: str, numeric: Texts, names: list[str]) -> Structure:
    structure = read_structure(model, Names(names, "treatment"), None, None, numeric)
    if structure.blocks or structure.variance:
        raise InputError("model holds only the fixed treatment terms. Give the block structure in blocks.")
    if unused := [name for name in names if name not in (*structure.fixed_factors, *structure.variables)]:
        raise InputError(f"The model has no term in {listing(unused)}. Add one, or leave it out of the treatments.")
    return structure


def _combinations(table: Table) -> tuple[dict[str, list[Any]], Codes]:
    """Each column's levels, numbers in their order and labels as they first come; and each row's places among those."""
    levels, columns = {}, list[Codes]()
    for name in map(str, table.frame.columns):
        read_factor(table, name)  # It refuses an empty cell.
        codes, found = pd.factorize(table.column(name), sort=table.column(name).dtype.kind in "iuf")
        levels[name], columns = found.tolist(), [*columns, codes]
    rows = np.column_stack(columns).astype(np.intp)
    if len(repeated := np.flatnonzero(pd.DataFrame(rows).duplicated())):
        raise InputError(
            f"The table of treatments repeats a combination in {table.rows(repeated)}. List each once; "
            "replicates gives "
            "one more plots."
        )
    return levels, rows


def is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _factors(option: str, given: Any, example: str) -> dict[str, list[Any]]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) and name.strip() for name in given):
        raise InputError(f"{option} must map each factor's name to its levels or their number, as in {example}.")
    return {name: _levels(name, levels) for name, levels in given.items()}


def _levels(name: str, given: Any) -> list[Any]:
    if is_count(given):
        if not 1 <= given <= limits.ALLOCATED_UNITS:
            raise InputError(f"{name} cannot have {given:,} levels. Give from 1 to {limits.ALLOCATED_UNITS:,}.")
        return list(range(1, given + 1))
    # A set has no order, so the same seed would not give the same plan.
    if isinstance(given, str | bytes | Mapping | Set | pd.DataFrame) or not isinstance(given, Iterable):
        raise InputError(f"{name} needs a whole number of levels, or a list of them, not {given!r}.")
    levels = list(given)
    if not levels or any(not pd.api.types.is_scalar(x) or pd.isna(x) or not str(x).strip() for x in levels):
        raise InputError(f"{name} has an empty level, or one that is no single label. Give each level a label.")
    labels = pd.Index([label_text(level).strip() for level in levels])
    if labels.has_duplicates:
        raise InputError(
            f"{name} lists {listing(map(repr, labels[labels.duplicated()].unique()))} more than once. "
            "List each level once; replicates gives a level more plots."
        )
    return levels


def _units(units: Any, blocks: str | None) -> Table:
    if isinstance(units, Mapping):
        levels = _factors("units", units, "{'Block': 4, 'Plot': 6}")
        _require_size(prod(map(len, levels.values())))
        if len(levels) > 1 and blocks is None:
            raise InputError(
                f"Say how {listing(levels)} group the plots: blocks={'/'.join(levels)!r} if each lies within the one "
                f"before, or {'*'.join(levels)!r} if they cross. For no blocks, give the units a single factor."
            )
        places = np.indices([len(given) for given in levels.values()]).reshape(len(levels), -1)
        return Table({name: column_of(given, at) for (name, given), at in zip(levels.items(), places, strict=True)})
    if isinstance(units, str | int | float | list | tuple | None):
        raise InputError(
            "units must map each block factor to its levels or their number, as in {'Block': 4, 'Plot': 6}, "
            "or be a table with a row for each plot."
        )
    table = Table(units)
    _require_size(len(table))
    for name in table.names:
        table.column(name)
    return table


def column_of(levels: list[Any], codes: Any) -> Any:
    """Text keeps the order in which its levels were listed."""
    index = pd.Index(levels)
    return index.take(codes).array if index.dtype.kind in "biufMm" else pd.Categorical.from_codes(codes, index)


def _require_size(units: int) -> None:
    if not 2 <= units <= limits.ALLOCATED_UNITS:
        raise DesignError(f"A plan needs from 2 to {limits.ALLOCATED_UNITS:,} plots, not {units:,}. Check the units.")


def _block_terms(blocks: str | None, columns: list[str], treatments: list[str]) -> tuple[Term, ...]:
    terms = read_structure("1", Names([*columns, *treatments]), blocks, None).blocks
    if named := [name for name in factors_of(terms) if name in treatments]:
        raise InputError(
            f"blocks names the treatment {named[0]!r}, but the units have no treatments yet. Name the units "
            f"themselves, as in 'Block/Whole/Sub', and add applied_to={{{named[0]!r}: 'Block.Whole'}}."
        )
    return terms


def _targets(given: Any, levels: Mapping[str, Any], layout: Layout, terms: tuple[Term, ...]) -> dict[str, Term]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(text, str) for text in given.values()):
        raise InputError("applied_to must map a treatment to a block term, as in {'Water': 'Block.Whole'}.")
    targets = {}
    for name, text in given.items():
        if name not in levels:
            raise InputError(f"applied_to names {name!r}, which is no treatment. {suggestion(str(name), levels)}")
        if not terms:
            raise InputError(f"{name} is applied to {text!r}, but there are no blocks. Give the block formula.")
        factors = set(read_factors("applied_to", text, Names(list(layout.factors))))
        # "Whole" means "Block.Whole", where the formula has whole plots only within blocks.
        holders = [term for term in terms if factors and factors <= set(term)]
        if not holders or not all(set(holders[0]) <= set(term) for term in holders):
            choices = listing(map(repr, map(term_name, terms)), 12)
            raise InputError(f"{name} is applied to {text!r}, which is no block term. The terms are {choices}.")
        targets[name] = holders[0]
    return targets


def _replicates(given: Any, levels: Mapping[str, list[Any]]) -> dict[str, dict[int, int]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            "replicates must map levels to their numbers of plots, as in {'Check': 6}. "
            "The other levels share the rest, so for more replicates of all of them, give more units."
        )
    places = {name: {label_text(level): at for at, level in enumerate(found)} for name, found in levels.items()}
    counts: dict[str, dict[int, int]] = {}
    for key, value in given.items():
        if isinstance(value, Mapping) and key not in levels:
            raise InputError(f"replicates names {key!r}, which is no treatment. {suggestion(str(key), levels)}")
        among, wanted = ([key], value) if isinstance(value, Mapping) else (list(levels), {key: value})
        for level, count in wanted.items():
            label = label_text(level)
            owners = [name for name in among if label in places[name]]
            if not owners:
                known = [text for name in among for text in places[name]]
                raise InputError(f"replicates names {level!r}, which is no level. {suggestion(label, known)}")
            if len(owners) > 1:
                raise InputError(
                    f"{level!r} is a level of {listing(owners)}. Say which: {{{owners[0]!r}: {{{level!r}: {count}}}}}."
                )
            if not is_count(count) or count < 1:
                raise InputError(f"{level!r} cannot have {count!r} plots. Give a whole number, 1 or more.")
            counts.setdefault(owners[0], {})[places[owners[0]][label]] = int(count)
    return counts
