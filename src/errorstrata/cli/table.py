"""The command `errorstrata table`."""

from pathlib import Path
from typing import Any

import click

from errorstrata.api.manuscript import ERRORS
from errorstrata.api.results import record_of
from errorstrata.cli import options
from errorstrata.cli.options import given, option, split
from errorstrata.cli.output import reporting
from errorstrata.cli.reading import read_options, reading_flags
from errorstrata.errors import InputError
from errorstrata.files.tables import read_by_line
from errorstrata.jobs.manuscript import TABLE_OPTIONS, table_of
from errorstrata.jobs.options import options_of
from errorstrata.report.documents.manuscript import manuscript_document


@click.command("table")
@click.argument("data")
@click.argument("formula")
@option("--responses", "-r", metavar="COLUMNS", multiple=True, help="Names, patterns or expressions: 'yield,log(n)'.")
@option(
    "--method",
    type=click.Choice(["anova", "reml", "glmm"]),
    default="anova",
    show_default=True,
    help="How each is fitted.",
)
@options.analysis_flags("glmm")
@option("--means", "terms", metavar="TERM", multiple=True, help="Give these means, and no others.")
@option("--error", type=click.Choice(ERRORS), help="What shows the means' precision.  [default: sed]")
@option("--no-letters", is_flag=True, help="Give the means no letters.")
@option("--by", metavar="TERM", help="In an interaction, give letters within each level of this.")
@option("--adjust", metavar="METHOD", help="The test behind the letters, such as tukey.")
@option("--alpha", type=float, help="The level of the letters, l.s.d. and limits.  [default: 0.05]")
@option("--weights", metavar="KIND", help="How a margin averages over other factors, such as equal.")
@option("--scale", metavar="SCALE", help="'response' carries transformed means back.")
@option("--decimals", metavar="N,N,...", help="The means' decimals: one number, or one for each response.")
@option("--heading", "headings", metavar="TEXT", multiple=True, help="A column's heading; one for each response.")
@option("--caption", metavar="TEXT", help="The table's caption.")
@reading_flags
@options.output
def table_command(data: str, formula: str, kind: str | None, output: Path | None, method: str, **values: Any) -> None:
    """Make a table for a manuscript.

    It has means with letters, their errors and the F tests, with a column for each response. DATA is as for
    anova. FORMULA is "response ~ treatments" or, with --responses, the treatments alone.
    """
    with reporting(kind, output, [data, *options.known_files(values)]) as out:
        if unused := [name for name in given(values, options_of("glmm")) if name not in options_of(method)]:
            other = "reml" if unused[0] in options_of("reml") else "glmm"
            raise InputError(f"--{unused[0].replace('_', '-')} does nothing with {method}. Add --method {other}.")
        if values["responses"] and "~" in formula:
            raise InputError("With --responses, the formula is the treatments alone. Move its response to the list.")
        frame = read_by_line(data, **read_options(values))
        chosen = given(values, [*TABLE_OPTIONS, "headings"]) | {"letters": not values["no_letters"]}
        chosen["responses"] = [
            name for text in values["responses"] for name in ([text] if text in frame.columns else split(text))
        ]
        if "decimals" in chosen:
            chosen["decimals"] = _decimals(values["decimals"])
        fit = options.method_of(method, values, frame)
        out.send(manuscript_document(record_of(table_of(fit, formula, frame, chosen))))


def _decimals(text: str) -> int | list[int]:
    try:
        numbers = [int(part) for part in split(text)]
    except ValueError:
        raise InputError(f"--decimals needs whole numbers separated by commas, such as 2,0, not {text!r}.") from None
    return numbers[0] if len(numbers) == 1 else numbers
