"""`allocate`, `randomize`, and a plan's field book and map."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from errorstrata.api.design import Design
from errorstrata.api.results import require_record
from errorstrata.data.table import Table
from errorstrata.errors import InputError, listing, suggestion
from errorstrata.formula.model import Texts, as_texts, read_factors, read_structure
from errorstrata.formula.terms import Term
from errorstrata.formula.tokens import Names
from errorstrata.notes import warn
from errorstrata.planning.book import COLUMN, ROW, FieldPlan, field_plan
from errorstrata.planning.nesting import combined
from errorstrata.planning.randomize import permuted_times, randomized_plan
from errorstrata.planning.request import is_count, read_request, with_aims
from errorstrata.report.formats.book import book_bytes, book_format, write_new
from errorstrata.report.pictures.block_names import Blocks
from errorstrata.report.pictures.field import cell_text, field_figure
from errorstrata.treatments.skeleton import PlannedAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COLOURED_LEVELS = 12


def allocate(
    treatments: Any,
    units: Any,
    *,
    blocks: str | None = None,
    applied_to: Mapping[str, str] | None = None,
    replicates: Mapping[Any, Any] | None = None,
    seed: int,
    width: int | None = None,
    order: str = "plain",
    responses: Texts = None,
    model: str | None = None,
    numeric: Texts = None,
    carry_over: str | None = None,
    covariates: Texts = None,
    spread: bool = False,
) -> pd.DataFrame:
    """An efficient, randomized plan for any block structure, as a field book.

    The coarsest blocks are made as nearly complete as they can be. The search then maximizes the A-efficiency
    within the smallest blocks: of main effects first, then of interactions by their order.

    Parameters
    ----------
    treatments : mapping or DataFrame
        Each factor's levels, or their number, and the factors are crossed; or a table of the only combinations.
    units : mapping or DataFrame
        The same for the block factors, whose combinations are the plots; or a table with a row for each plot.
    blocks : str, optional
        The block structure, such as "Rep/Block/Plot" or "Rep/(Row*Col)".
    applied_to : mapping, optional
        The block term for each factor that goes on larger units than plots: {"Water": "Block.Whole"}.
    replicates : mapping, optional
        The number of units for some levels: {"Check": 6}, or {"Variety": {"Check": 6}}. Other levels share the rest
        as equally as they can.
    seed : int
        The same seed gives the same plan on any machine.
    width : int, optional
        The number of plots across the field. By default a row holds one block, or one row of crossed factors.
    order : {"plain", "serpentine"}
        Whether plot numbers run left to right in every row, or turn back at the end of each.
    responses : str or list of str, optional
        Names for empty columns.
    model : str, optional
        The treatment formula that must be estimated, such as "(A + B + C)^2". The runs are then chosen as well as
        placed, to be D-optimal, so there may be fewer units than combinations.
    numeric : str or list of str, optional
        The treatments that are numbers in that model. One inside I() need not be named.
    carry_over : str, optional
        The block factor for the periods of a cross-over. Each treatment then follows each other equally often.
    covariates : str or list of str, optional
        Columns of the table of units, on which the treatments are balanced.
    spread : bool
        Whether to keep an entry's plots, and the checks, apart on the field.

    Returns
    -------
    DataFrame
        `plot_number field_row field_col`, the units' columns, the treatments and the responses, by plot number.
        With `model`, `carry_over` or `covariates`, `attrs["quality"]` says how well the plan serves them.

    Examples
    --------
    >>> book = es.allocate({"Entry": 7}, {"Block": 7, "Plot": 3}, blocks="Block/Plot", seed=1)
    >>> es.Design("Entry", book, blocks="Block/Plot").skeleton.efficiency.round(3).tolist()[:2]
    [0.222, 0.778]
    """
    return planned(**locals()).book


def planned(treatments: Any, units: Any, seed: int, **options: Any) -> FieldPlan:
    """The record behind `allocate`, which lists the options."""
    require_seed(seed)
    request = read_request(treatments, units, *map(options.get, ("blocks", "applied_to", "replicates")))
    aims = {name: options.get(name) for name in ("model", "numeric", "carry_over", "covariates")}
    request = with_aims(request, **aims, spread=options.get("spread", False))
    responses = as_texts("responses", options.get("responses"))
    return field_plan(request, seed, options.get("width"), options.get("order", "plain"), responses)


def require_seed(seed: Any) -> None:
    if not is_count(seed) or seed < 0:
        raise InputError(f"seed cannot be {seed!r}. Give a whole number, 0 or more, and keep it with the plan.")


def write_field_book(book: Any, path: str | os.PathLike[str]) -> Path:
    """Write a plan to a new file. A file that exists may hold results, so it is never replaced.

    Parameters
    ----------
    book : DataFrame
        From `allocate` or `randomize`.
    path : str or path
        Its ending, .csv or .xlsx, gives the format.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> book = es.allocate({"Entry": 4}, {"Block": 3, "Plot": 4}, blocks="Block/Plot", seed=1, responses="yield")
    >>> es.write_field_book(book, "trial.xlsx").name
    'trial.xlsx'
    """
    target = Path(path)
    write_new(target, book_bytes(Table(book).frame, book_format(target)))
    return target


def plot_field(
    data: Any,
    *,
    row: str = ROW,
    col: str = COLUMN,
    colour: Any = None,
    label: Any = None,
    outline: Texts = None,
) -> "Figure":
    """A map of a plan, a response or residuals, with the first row at the top.

    Parameters
    ----------
    data : DataFrame
        A row for each plot.
    row, col : str
        The columns that say where each plot lies. By default they are those of `allocate`.
    colour : str or array, optional
        A column, or a value for each row. Measurements get a scale, centred on zero if they have both signs.
        Labels, and up to 12 different whole numbers that each occur more than once, get a colour each.
    label : str, list of str or array, optional
        What to write in each plot: one or more columns, or a value for each row.
    outline : str or list of str, optional
        Block terms or a block formula, such as "Rep/Block". Coarser terms get heavier lines, and blocks are named.

    Returns
    -------
    matplotlib.figure.Figure
        It fits a page, unless the labels would then be too small to read.

    Examples
    --------
    >>> book = es.allocate({"Entry": 4}, {"Block": 3, "Plot": 4}, blocks="Block/Plot", seed=1)
    >>> es.plot_field(book, colour="Entry", label="Entry", outline="Block").savefig("plan.pdf")
    """
    table = Table(data)
    rows, columns = _column(table, "row", row), _column(table, "col", col)
    values = None if colour is None else _values(table, "colour", colour)
    if values is not None and _is_numbered_factor(values):
        values = values.astype("category")
    labels = None if label is None else _labels(table, label)
    terms = [term for text in as_texts("outline", outline) for term in _terms(table, text)]
    groupings = [
        combined([pd.factorize(table.column(name), use_na_sentinel=False)[0] for name in term], len(table))
        for term in terms
    ]
    outlines = [
        Blocks(codes, [f"{term[-1]} {cell_text(level)}" for level in table.column(term[-1])])
        for term, codes in zip(terms, groupings, strict=True)
        if codes.max() + 1 < len(table)
    ]
    outlines.sort(key=lambda blocks: blocks.codes.max())
    names = row, col, "" if values is None or values.name is None else str(values.name)
    return field_figure(rows, columns, values, labels=labels, outlines=outlines, names=names)


def _column(table: Table, option: str, name: Any) -> pd.Series:
    if not isinstance(name, str) or name not in table.names:
        raise InputError(f"{option} must name a column, and there is no {name!r}. {suggestion(str(name), table.names)}")
    return table.column(name).rename(name)


def _values(table: Table, option: str, given: Any) -> pd.Series:
    if isinstance(given, str):
        return _column(table, option, given)
    if np.ndim(given) != 1 or len(given) != len(table):
        raise InputError(f"{option} must name a column, or have a value for each of the {len(table):,} rows.")
    if isinstance(given, pd.Series) and not given.index.equals(table.index):
        if not (given.index.is_unique and table.index.is_unique and table.index.isin(given.index).all()):
            raise InputError(f"The index of {option} is not that of the data. To match by position, pass an array.")
        return given.reindex(table.index)
    return pd.Series(given)


def _is_numbered_factor(values: pd.Series) -> bool:
    if values.dtype.kind not in "iu" or values.isna().any():
        return False
    counts = values.value_counts()
    return bool(len(counts) <= _MOST_COLOURED_LEVELS and counts.min() > 1)


def _labels(table: Table, given: Any) -> list[str]:
    named = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    several = named and (len(given) != len(table) or set(given) <= set(table.names))
    columns = [_values(table, "label", part) for part in (given if several else [given])]
    return ["\n".join(map(cell_text, cells)) for cells in zip(*columns, strict=True)]


def _terms(table: Table, text: str) -> Sequence[Term]:
    return read_structure("1", Names(table.names), text, None).blocks


def randomize(design: Design, *, seed: int, keep: Texts = None, relabel: bool = False) -> pd.DataFrame:
    """A randomized plan in field order: `unit` (1, 2, ...) and the design's factors.

    A block factor that is only a label, such as `row` or `plot`, keeps its places, and the treatments
    move among them. One that is also a treatment, as `variety` is in "block/variety/nitrogen", gets a
    column `variety_position` for its place within the units that hold it. The same seed gives the
    same plan. Blocks of unequal size keep their sizes.

    Parameters
    ----------
    design : Design
    seed : int
    keep : str or list of str, optional
        Factors that stay in order, such as the periods of a cross-over. A warning names any other factor that looks
        like time; an empty list says that none is.
    relabel : bool
        Whether also to allot each treatment's labels at random, among levels that are replicated alike.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> es.randomize(fit.design, seed=1).shape[0]
    72
    """
    plan = require_record(design, PlannedAnalysis, "randomize", "a Design").plan
    require_seed(seed)
    if not isinstance(relabel, bool | np.bool_):
        raise InputError(f"relabel cannot be {relabel!r}. Give True or False; keep exempts a factor.")
    layout, structure = plan.layout.as_factors(plan.structure.set_variables), plan.structure.as_factors()
    kept = read_factors("keep", keep, Names(layout.factors, "factor"))
    if (kept or keep is None) and (times := permuted_times(layout, structure, kept, relabel)):
        warn(
            "times-permuted",
            f"{listing(times)} {'looks' if len(times) == 1 else 'look'} like time, and the plan puts the levels in "
            "random order. That breaks any sequence, such as a cross-over's balance for carry-over.",
            {"keep": [*kept, *times]},
            advice=(
                f"To leave them in order, give keep={[*kept, *times]!r} (--keep); if they may be permuted, give "
                "keep=[] (--keep '')."
            ),
        )
    return randomized_plan(layout, structure, seed, kept, bool(relabel))
