"""The flags that say how to read a file."""

from typing import Any

import click

from errorstrata.cli.options import given, option, option_group, split

reading_flags = option_group(
    option("--sheet", metavar="NAME", help="A workbook's sheet, by name or number."),
    option("--encoding", metavar="NAME", help="The text's encoding, such as cp1251."),
    option("--delimiter", metavar="CHARACTER", help="What separates cells: a character, tab or space."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    option("--header", type=int, metavar="LINE", help="The line that holds the column names."),
    option("--labels", metavar="COLUMNS", help="Columns to keep as text, separated by commas."),
    option("--fill-down", metavar="COLUMNS", help="Columns whose empty cells repeat the value above."),
    option("--stack", metavar="COLUMNS", help="Columns to stack into rows, such as T1,T2,T3 or 'T*'."),
    option("--into", metavar="FACTOR,VALUE", help="Names for the stacked columns.  [default: time,value]"),
)
_LISTS = ("labels", "fill_down", "stack", "into")


def read_options(values: dict[str, Any]) -> dict[str, Any]:
    lists = {name: split(text) for name, text in given(values, _LISTS).items()}
    return {**given(values, ("sheet", "encoding", "delimiter", "decimal", "header")), **lists}
