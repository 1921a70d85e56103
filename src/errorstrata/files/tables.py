"""`read_table` and `load_example`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import pandas as pd

from errorstrata.data.history import HISTORY, History
from errorstrata.data.table import REPEATED, SOURCE
from errorstrata.errors import DataError, require_choice
from errorstrata.files import bulk
from errorstrata.files.cells import Grid
from errorstrata.files.choosing import Chooser
from errorstrata.files.columns import typed_frame
from errorstrata.files.delimited import as_utf8, find_delimiter, split_rows
from errorstrata.files.grid import filled_down, grid_of
from errorstrata.files.heading import find_heading
from errorstrata.files.marks import Missing
from errorstrata.files.rows import (
    AS_READ,
    AS_SPREAD,
    chosen_from_frame,
    chosen_from_grid,
    chosen_from_stacked,
    spread_frame,
    spread_grid,
    trait_labels,
)
from errorstrata.files.shaping import (
    chosen_columns,
    has_dated_names,
    is_square_matrix,
    matching_columns,
    names_given,
    ordered,
    refuse_summaries,
    stacked,
)
from errorstrata.files.sheets import read_sheet
from errorstrata.files.source import EXAMPLE, Source, format_of, path_on_disk, read_bytes, unpacked
from errorstrata.files.typed import read_typed, tidied
from errorstrata.formula.model import as_texts

__all__ = ["load_example", "read_by_line", "read_bytes", "read_table"]


def read_table(
    path: Source,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    labels: Sequence[str] | None = None,
    fill_down: Sequence[str] | None = None,
    stack: Sequence[str] | None = None,
    into: Sequence[str] = ("time", "value"),
    missing: str | float | Sequence[str | float] | None = None,
    order: Mapping[str, Sequence[Any]] | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    spread: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a table from delimited text, a workbook, or a file from SPSS, Stata, SAS or Parquet.

    The format and the layout are found from the file's content. Titles, a row of units and empty rows are passed
    over. Where the file reads two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str, path or open file
        The file, which may be packed with gzip, bzip2 or xz. "-" is standard input, and "example:NAME" is an
        example. SPSS, SAS transport and Parquet files need the extra `errorstrata[formats]`.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. By default it is the only one that holds a table.
    encoding : str, optional
        The text's encoding, such as "cp1251". Unicode is recognised; a code page is guessed, with a warning.
    delimiter : str, optional
        What separates the cells of a text file: a character, "tab" or "space".
    decimal : {".", ","}, optional
        The decimal mark. The other mark may then separate thousands.
    header : int, optional
        The line that holds the column names, counted from 1.
    labels : list of str, optional
        Columns to keep as text, just as they are written. This, `fill_down` and `stack` may hold patterns, such as
        "Week*".
    fill_down : list of str, optional
        Columns that are written once for each group. An empty cell takes the value above it.
    stack : list of str, optional
        The columns of a wide table to turn into rows.
    into : list of str
        Names for the columns that `stack` makes: the factor, and the values. With a pattern such as "*_*", there may
        be a factor for each `*`.
    missing : str, number or list of them, optional
        Marks for a missing value, such as "n.d." or -999, beside the usual "", "NA", "*" and ".". They hold in
        every column but those in `labels`.
    order : dict, optional
        For each factor named, all its levels in order. The column becomes an ordered Categorical.
    where : dict, optional
        For each column named, a value or a list of values. Only the rows that match in every column are kept.
    exclude : dict or list of dicts, optional
        Rows to leave out: those that match any of these, each written like `where`. Both may name the columns that
        `spread` and `stack` make, and every analysis of the table has a note that lists them.
    spread : list of str, optional
        For a table with a row for each observation: the column of traits, and the column of values. Each trait
        becomes a column. Any further names are the columns that identify a unit.

    Returns
    -------
    DataFrame
        One row for each unit. A column is numbers where it can be, with 27.8% as 27.8; a workbook's dates are times,
        and value labels are the levels of a Categorical.

    Raises
    ------
    DataError
        If the file cannot be read, reads two ways, or has a row of totals among its units; if a value in `where` or
        `exclude` matches nothing; or if `spread` finds two values for one cell.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO("N;yield\\nhigh;6,1\\nnone;n.d.\\nlow;5,25\\n")
    >>> data = es.read_table(file, missing="n.d.", order={"N": ["none", "low", "high"]})
    >>> data["yield"].tolist()
    [6.1, nan, 5.25]
    >>> data["N"].cat.categories.tolist()
    ['none', 'low', 'high']
    """
    layout = (sheet, encoding, delimiter, decimal, header)
    frame = read_by_line(path, *layout, labels, fill_down, stack, into, missing, order, where, exclude, spread)
    return frame.reset_index(drop=True)


def read_by_line(
    path: Source,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    labels: Sequence[str] | None = None,
    fill_down: Sequence[str] | None = None,
    stack: Sequence[str] | None = None,
    into: Sequence[str] = ("time", "value"),
    missing: str | float | Sequence[str | float] | None = None,
    order: Mapping[str, Sequence[Any]] | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    spread: Sequence[str] | None = None,
) -> pd.DataFrame:
    """`read_table` with the file's line numbers as the index, so that later messages can give them."""
    require_choice("decimal", decimal, (None, ".", ","))
    if not isinstance(header, Integral | None):
        raise DataError(f"header cannot be {header!r}. Give the number of the line that holds the column names.")
    marks = Missing.of(missing)
    content = unpacked(read_bytes(path))
    kind = format_of(content)
    if kind != "workbook" and sheet is not None:
        raise DataError(f"This file is {kind}, and has no sheets. Leave out the option sheet.")
    chooser = Chooser(where, exclude, decimal, labels)
    if kind in ("text", "workbook"):
        if kind == "text":
            content = as_utf8(content, encoding)
            as_text = partial(_needed_as_text, labels=labels, fill_down=fill_down, spread=spread, chooser=chooser)
            grid, delimiter = _text_grid(content, delimiter, header, decimal, marks, as_text)
        else:
            rows, delimiter = read_sheet(content, sheet), ""
            heading = find_heading(rows, header, delimiter, marks.texts)
            grid = grid_of(heading, rows[heading.body :], by_blanks=False)
        del content
        grid = filled_down(grid, chosen_columns("fill_down", fill_down, grid.columns))
        grid, text_columns, spreading = _arranged_grid(grid, chooser, spread, labels)
        names = list(grid.columns)
        frame = typed_frame(grid, decimal, delimiter, text_columns, marks)
    else:
        if (delimiter, decimal, header) != (None, None, None):
            raise DataError(f"A file in {kind} format needs no delimiter, decimal or header. Leave them out.")
        frame, value_labels = read_typed(content, kind, encoding, path_on_disk(path))
        to_fill = chosen_columns("fill_down", fill_down, frame.columns)
        frame = tidied(frame, value_labels, marks, matching_columns("labels", labels, frame.columns), to_fill)
        frame, spreading = _arranged_frame(frame, chooser, spread, labels, marks)
        names = list(frame.columns)
    frame.columns = [str(name) for name in names]
    if stack is None:
        chooser.require_all_applied()
    if not is_square_matrix(frame):
        refuse_summaries(frame, order)
    if stack is not None:
        if repeated := frame.attrs.get(REPEATED):  # Two tables may stand side by side.
            raise DataError(next(iter(repeated.values())))
        patterns = names_given("stack", stack)
        wide = chosen_columns("stack", patterns, frame.columns)
        frame = stacked(frame, wide, patterns, as_texts("into", into), has_dated_names(names, wide))
        frame = chosen_from_stacked(frame, chooser, has_labels=bool(matching_columns("labels", labels, wide)))
        chooser.require_all_applied()
        refuse_summaries(frame, order, wide)
    if order is not None:
        frame = ordered(frame, order)
    if chooser.sentences or spreading:
        frame.attrs[HISTORY] = History(" ".join(chooser.sentences), spreading, chooser.excluded, len(frame))._asdict()
    if source := path_on_disk(path):
        frame.attrs[SOURCE] = source
    return frame


def _arranged_grid(
    grid: Grid, chooser: Chooser, spread: Sequence[str] | None, labels: Sequence[str] | None
) -> tuple[Grid, list[str], str]:
    """The rows chosen and the traits spread; the columns to keep as text; and the note on the spreading."""
    grid = chosen_from_grid(grid, chooser, AS_READ)
    if not spread:
        return grid, chosen_columns("labels", labels, grid.columns), ""
    wide, plan = spread_grid(grid, spread, chooser)
    as_text = chosen_columns("labels", labels, [*grid.columns, *plan.sources]) + trait_labels(plan, labels)
    return chosen_from_grid(wide, chooser, AS_SPREAD), as_text, plan.note


def _arranged_frame(
    frame: pd.DataFrame, chooser: Chooser, spread: Sequence[str] | None, labels: Sequence[str] | None, missing: Missing
) -> tuple[pd.DataFrame, str]:
    """As `_arranged_grid`, for a file whose columns have types. A name in `labels` that is no column is refused."""
    frame = chosen_from_frame(frame, chooser, AS_READ)
    if not spread:
        chosen_columns("labels", labels, frame.columns)
        return frame, ""
    wide, plan = spread_frame(frame, spread, chooser, labels, missing)
    chosen_columns("labels", labels, [*frame.columns, *plan.sources])
    return chosen_from_frame(wide, chooser, AS_SPREAD), plan.note


def _needed_as_text(
    names: list[str],
    labels: Sequence[str] | None,
    fill_down: Sequence[str] | None,
    spread: Sequence[str] | None,
    chooser: Chooser,
) -> list[str]:
    """The columns of a large file whose cells some option needs as they were written."""
    if spread:
        return names
    named = chosen_columns("labels", labels, names) + chosen_columns("fill_down", fill_down, names)
    return named + chooser.columns_among(names)


def _text_grid(
    content: bytes,
    delimiter: str | None,
    header: int | None,
    decimal: str | None,
    missing: Missing,
    as_text: Callable[[list[str]], list[str]],
) -> tuple[Grid, str]:
    """The table in a text file, and its delimiter."""
    delimiter, first_line = find_delimiter(content, delimiter)
    if len(content) > bulk.BULK_BYTES and delimiter.isascii():
        return bulk.read_bulk(content, delimiter, first_line, header, decimal, missing, as_text), delimiter
    rows = [row for row in split_rows(content.decode(), delimiter) if row.line >= first_line]
    heading = find_heading(rows, header, delimiter, missing.texts)
    return grid_of(heading, rows[heading.body :], by_blanks=delimiter == " "), delimiter


def load_example(name: str) -> pd.DataFrame:
    """One of the classic data sets that come with errorstrata.

    Parameters
    ----------
    name : str
        "oats" (a split plot in blocks), "npk" (a confounded factorial), "federer_split_plot" (a split plot with a
        covariate), "winer_subjects" (subjects with a covariate), "repeated_measures" (two groups at three times),
        "orthodont" (growth of children), "reading" (one-way, with a pre-test), "cabbages" (a factorial with a
        covariate), "field_trial" (a field with correlated errors), "series" (genotypes in five environments), "aphids"
        (counts and proportions), "nitrogen" (a dose response in blocks) or "baking" (a response surface in a split
        plot). The manual's page on data gives their sources.

    Returns
    -------
    DataFrame
        A fresh copy, with one row for each unit.

    Raises
    ------
    DataError
        If there is no example of that name.

    Examples
    --------
    >>> oats = es.load_example("oats")
    >>> oats.shape
    (72, 4)
    >>> oats["yield"].sum().item()
    7486
    """
    return read_table(f"{EXAMPLE}{name}")
