"""Flags that several commands share, and the reading of their values."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd

from errorstrata.data.table import NUMBER
from errorstrata.errors import InputError
from errorstrata.files.tables import read_by_line
from errorstrata.jobs.flags import flag_of
from errorstrata.jobs.methods import fitter
from errorstrata.jobs.options import Option, options_of
from errorstrata.report.pictures.canvas import MARKERS

option = click.option


def option_group(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        for flag in reversed(options):
            function = flag(function)
        return function

    return decorate


def declared_flag(declared: Option) -> Callable[[Any], Any]:
    """Choices are checked here only if they are few enough to be listed in the help."""
    kind: Any = next((number for number in (float, int) if declared.is_number and number in declared.types), str)
    if isinstance(declared.choices, Mapping) and declared.metavar is None:
        kind = (
            click.IntRange(min(declared.choices), max(declared.choices))
            if kind is int
            else click.Choice(list(declared.choices))
        )
    names = [flag_of(declared.flag_name), *filter(None, [declared.short])]
    return option(*names, type=kind, metavar=declared.metavar, multiple=declared.repeats, help=declared.help)


def analysis_flags(method: str) -> Callable[[Any], Any]:
    return option_group(*map(declared_flag, options_of(method).values()))


output = option_group(
    option(
        "--format",
        "kind",
        type=click.Choice(["text", "json"]),
        help="The form of the output.  [default: text]",
    ),
    option("--output", "-o", type=click.Path(path_type=Path), help="Write .html .docx .tex .xlsx .md .json or .txt."),
)


def given(values: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: values[name] for name in names if values.get(name) not in (None, ())}


def split(text: str, separator: str = ",") -> list[str]:
    return [part.strip() for part in text.split(separator)]


def assignments(flag: str, texts: Iterable[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value) or name in found:
            raise InputError(f"{flag} {text!r} cannot be used. Give each name once, as in {flag} {example}.")
        found[name] = value
    return found


def numbers(flag: str, text: str) -> list[float]:
    """Decimals, or fractions such as 1/3."""
    fractions = [split(part if "/" in part else f"{part}/1", "/") for part in split(text)]
    if not all(
        len(fraction) == 2 and all(map(NUMBER.fullmatch, fraction)) and float(fraction[1]) for fraction in fractions
    ):
        raise InputError(f"{flag} needs numbers separated by commas, such as -1,0.5,1/2, not {text!r}.")
    return [float(top) / float(bottom) for top, bottom in fractions]


def known_files(values: dict[str, Any]) -> list[str]:
    return [text.partition("=")[2].strip().removeprefix(MARKERS) for text in values.get("known", ())]


def method_of(method: str, values: dict[str, Any], frame: pd.DataFrame) -> "partial[Any]":
    """The method with the flags' arguments, waiting for its formula."""
    arguments = given(values, options_of(method))
    if "known" in arguments:
        arguments["known"] = assignments("--known", values["known"], "gen=kinship.csv")
    if str(arguments.get("total")).isdecimal() and arguments["total"] not in frame.columns:
        arguments["total"] = int(arguments["total"][:18])
    return fitter(method, arguments, frame, partial(read_by_line, header=1))
