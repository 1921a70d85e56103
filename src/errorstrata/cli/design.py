"""The command `design`."""

import secrets
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from errorstrata.api.design import Design
from errorstrata.cli import options
from errorstrata.cli.options import assignments, given, numbers, option, split
from errorstrata.cli.output import Output, reporting
from errorstrata.cli.reading import read_options, reading_flags
from errorstrata.errors import InputError
from errorstrata.files.tables import read_by_line
from errorstrata.jobs.job import Job
from errorstrata.jobs.options import options_of
from errorstrata.jobs.requests import Request
from errorstrata.report.formats.book import require_new


@click.command("design")
@click.argument("arguments", nargs=-1, required=True, metavar="[DATA] TREATMENTS")
@options.analysis_flags("design")
@option("--factor", "-f", metavar="NAME=LEVELS", multiple=True, help="In place of DATA: Block=4, or N=0,50,100.")
@option("--key", metavar="NAME=A+B", multiple=True, help="Set a factor to the sum of others, modulo its levels.")
@option("--replicates", type=click.IntRange(1), help="How often to repeat every combination of the factors.")
@option("--seed", type=click.IntRange(0), help="Randomize with this seed.")
@option("--keep", metavar="FACTORS", help="Factors that stay in order, such as periods, separated by commas.")
@option("--relabel", is_flag=True, help="Also allot the treatments' labels at random.")
@option("--component", metavar="STRATUM=VARIANCE", multiple=True, help="For power: one for each stratum.")
@option("--effect", metavar="TERM=E,E,...", multiple=True, help="For power: the true effects of a term's levels.")
@option("--analysed-as", metavar="FORMULA", help="For power: another analysis, such as 'A*B + Error(Block)'.")
@option("--sample-size", metavar="FACTOR", help="Find how many levels this block factor needs; '' without blocks.")
@option("--power", type=float, help="For --sample-size: the power that is wanted.  [default: 0.8]")
@option("--alpha", type=float, help="For power: the tests' level.  [default: 0.05]")
@reading_flags
@options.output
def design_command(arguments: tuple[str, ...], kind: str | None, output: Path | None, **values: Any) -> None:
    """Show a design's strata and df, its power, or a field plan.

    The layout comes from DATA, or from every combination of the levels given with --factor.
    With -o FILE.csv it writes a randomized field book, which anova reads once it is filled in;
    "yield ~ A*B" names the book's empty column.
    """
    from errorstrata.api.planning import randomize

    with reporting(kind, output, arguments[:-1], csv=True) as out:
        frame, formula = _layout(arguments, values), arguments[-1]
        design = Design(formula, frame, **given(values, options_of("design")))
        requests = _power_requests(values)
        how = {"keep": split(values["keep"])} if values["keep"] is not None else {}
        choices: dict[str, Any] = how | ({"relabel": True} if values["relabel"] else {})
        if out.kind != "csv":
            if values["seed"] is not None:
                requests.append(Request("randomize", {"seed": values["seed"], **choices}))
            elif choices:
                raise InputError(f"--{next(iter(choices))} does nothing alone. Add --seed, or -o FILE.csv.")
            out.send_job(Job(design, frame, requests))
            return
        assert output is not None
        require_new(output)
        seed = secrets.randbelow(1_000_000) if values["seed"] is None else values["seed"]
        book = randomize(design, seed=seed, **choices)
        response = (formula.partition("~")[0].strip(" `") if "~" in formula else "") or "yield"
        if response in book.columns:
            raise InputError(f"{response!r} is already a column of the field book. Name another response before ~.")
        book[response] = np.nan
        Output("text", None, out.caught).send_job(Job(design, frame, requests))
        out.send_csv(book)
        click.echo(f"\nThe field book is in {output}, randomized with --seed {seed}.")


def _layout(arguments: tuple[str, ...], values: dict[str, Any]) -> pd.DataFrame:
    from errorstrata.planning.levels import from_levels

    if len(arguments) == 2 and not given(values, ("factor", "key", "replicates")):
        return read_by_line(arguments[0], **read_options(values))
    if len(arguments) != 1 or not values["factor"]:
        raise InputError(
            "Give a data file and the treatments, or the treatments alone with a --factor for each factor."
        )
    factors: dict[str, int | list[str]] = {
        name: int(levels) if levels.isdecimal() and len(levels) < 10 else split(levels)
        for name, levels in assignments("--factor", values["factor"], "N=0,50,100").items()
    }
    keys = {name: split(text, "+") for name, text in assignments("--key", values["key"], "T=Row+Column").items()}
    return from_levels(factors, keys, values["replicates"] or 1)


def _power_requests(values: dict[str, Any]) -> list[Request]:
    if values["power"] is not None and values["sample_size"] is None:
        raise InputError("--power does nothing alone. Add --sample-size, with the block factor to be replicated.")
    if not given(values, ("component", "effect", "analysed_as", "alpha")) and values["sample_size"] is None:
        return []
    effects = assignments("--effect", values["effect"], "A=0,0,1.5")
    asked = {"components": assignments("--component", values["component"], "Block=1")}
    means = {"means": {term: numbers("--effect", text) for term, text in effects.items()}} if effects else {}
    requests = [Request("power", {**asked, **means, **given(values, ("analysed_as", "alpha"))})]
    if values["sample_size"] is not None:
        wanted = {"replicate": values["sample_size"], **given(values, ("power", "alpha"))}
        requests.append(Request("sample_size", {**asked, **means, **wanted}))
    return requests
