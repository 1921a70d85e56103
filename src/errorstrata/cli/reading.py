"""The flags that say how to read a file."""

import csv
import re
from typing import Any

import click

from errorstrata.cli.options import assignments, given, option, option_group, split
from errorstrata.errors import InputError

# For a command that has an --order of its own.
# A plan has an --order and a --spread of its own.
reading_flags_for_plans = option_group(
    option("--sheet", metavar="NAME", help="A workbook's sheet, by name or number."),
    option("--encoding", metavar="NAME", help="The text's encoding, such as cp1251."),
    option("--delimiter", metavar="CHARACTER", help="What separates cells: a character, tab or space."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    option("--header", type=int, metavar="LINE", help="The line that holds the column names."),
    option("--missing", metavar="MARKS", multiple=True, help="Further marks for a missing value, such as n.d.,-999."),
    option("--labels", metavar="COLUMNS", help="Columns to keep as text, separated by commas."),
    option("--fill-down", metavar="COLUMNS", help="Columns whose empty cells repeat the value above."),
    option("--stack", metavar="COLUMNS", help="Columns to stack into rows, such as T1,T2,T3 or 'T*'."),
    option(
        "--into",
        metavar="FACTOR,VALUE",
        help="Names for the stacked columns; there may be a factor for each * in --stack.  [default: time,value]",
    ),
    option("--where", metavar="COLUMN=VALUES", multiple=True, help="Keep only these rows: site=North,South."),
    option("--exclude", metavar="COLUMN=VALUE,...", multiple=True, help="Leave out these rows: block=II,variety=A."),
)
reading_flags = option_group(
    reading_flags_for_plans,
    option("--spread", metavar="TRAIT,VALUE", help="Make a column for each trait. Further names identify a unit."),
    option(
        "--order",
        "level_order",
        metavar="FACTOR=LEVELS",
        multiple=True,
        help="A factor's levels in order: N=none,low,high.",
    ),
)
_LISTS = ("labels", "fill_down", "stack", "into", "spread")


def read_options(values: dict[str, Any]) -> dict[str, Any]:
    lists = {name: split(text) for name, text in given(values, _LISTS).items()}
    options = {**given(values, ("sheet", "encoding", "delimiter", "decimal", "header")), **lists}
    if values.get("missing"):
        options["missing"] = [mark for text in values["missing"] for mark in _items("--missing", text)]
    if values.get("level_order"):
        orders = assignments("--order", values["level_order"], "N=none,low,high")
        options["order"] = {name: _items("--order", text) for name, text in orders.items()}
    if values.get("where"):
        choices = assignments("--where", values["where"], "site=North,South")
        options["where"] = {name: _items("--where", text) for name, text in choices.items()}
    if values.get("exclude"):
        options["exclude"] = [_exclusion(text) for text in values["exclude"]]
    return options


def _exclusion(text: str) -> dict[str, list[str]]:
    """A column that is named twice may have either value."""
    exclusion: dict[str, list[str]] = {}
    for item in _items("--exclude", text) or [""]:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise InputError(
                f"--exclude {text!r} cannot be used. Give each value its column, as in --exclude block=II,variety=A, "
                "and put double quotes around a pair that holds a comma."
            )
        exclusion.setdefault(name, []).append(value)
    return exclusion


def _items(flag: str, text: str) -> list[str]:
    """The items between commas. One that holds a comma goes in double quotes."""
    if flag == "--missing" and re.fullmatch(r"-?[0-9]+,(?:0+|9)", text.strip()):
        # Split at the comma, -999,0 would make every zero a missing value.
        raise InputError(f"--missing {text} reads two ways. Write a decimal point, or give --missing for each mark.")
    return [item.strip() for item in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])]
