"""The commands and their arguments."""

import secrets
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from errorstrata.ancova.fit import anova
from errorstrata.ancova.many import anova_many
from errorstrata.cli import options
from errorstrata.cli.options import assignments, given, numbers, option, split
from errorstrata.cli.output import Output, reporting
from errorstrata.design.design import Design
from errorstrata.errors import InputError
from errorstrata.files.requests import CHECKS, Request
from errorstrata.files.spec import Job, read_spec
from errorstrata.files.tables import read_by_line
from errorstrata.mixed.fit import reml
from errorstrata.planning.levels import from_levels
from errorstrata.planning.randomize import randomize
from errorstrata.tables.document import Document, Grid, Section
from errorstrata.version import __version__

_MODEL = ("blocks", "covariates", "random", "ss_type")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="errorstrata")
def main() -> None:
    """Analysis of variance and covariance of designed experiments, stratum by stratum.

    \b
    errorstrata anova example:oats "yield ~ variety*nitrogen" --blocks block/variety/nitrogen
    """


@main.command("anova")
@click.argument("data")
@click.argument("formula")
@options.structure
@options.model
@options.inference
@option("--lsd-method", type=click.Choice(["satterthwaite", "cochran-cox"]), help="How --sed finds its t.")
@option(
    "--check",
    type=click.Choice([kind.replace("_", "-") for kind in [*CHECKS, "expected_mean_squares"]]),
    multiple=True,
    help="A further table.",
)
@option("--repeated-measures", metavar="SUBJECT", help="Test sphericity within this block term.")
@option("--responses", metavar="COLUMNS", help="Many responses: names or patterns, such as 'gene*,height'.")
@options.reading
@options.output
def anova_command(data: str, formula: str, kind: str | None, output: Path | None, **values: Any) -> None:
    """Analyse DATA by stratum.

    DATA is a text file, a workbook, - for standard input, or example:NAME. FORMULA is
    "response ~ treatments" or, with --responses, the treatments alone; then -o may also be a .csv.
    """
    with reporting(kind, output, [data], csv=bool(values["responses"])) as out:
        requests = options.requests_of(values)
        frame = read_by_line(data, **options.read_options(values))
        if not values["responses"]:
            fit = anova(formula, frame, **given(values, _MODEL))
            out.send_job(Job(fit, frame, requests, list(values["means"]) or None))
        elif requests or values["means"]:
            raise InputError("--responses gives the table of tests alone. Ask for more one response at a time.")
        else:
            _send_many(out, formula, frame, values)


def _send_many(out: Output, treatments: str, frame: pd.DataFrame, values: dict[str, Any]) -> None:
    responses = []
    for pattern in split(values["responses"]):
        matched = [] if pattern in frame.columns else [name for name in frame.columns if fnmatchcase(name, pattern)]
        responses += matched or [pattern]
    arguments = given(values, _MODEL)
    table = anova_many(responses, treatments, frame, **arguments)
    if out.kind == "csv":
        out.send_csv(table)
        return
    shown = table[table["df"] > 0][["response", "stratum", "source", "df", "ms", "F", "p", "q"]]
    remarks = table[table["note"] != ""].drop_duplicates("response")
    notes = [*table.attrs["notes"], *(f"{row.response}: {row.note}" for row in remarks.itertuples())]
    section = Section("Analysis by response and stratum", [Grid("table", table, shown, by="response")])
    call = {"function": "anova_many", "treatments": treatments, **arguments}
    out.send(Document(f"Analysis of {table['response'].nunique():,} responses", [], [section], notes, call))


@main.command("reml")
@click.argument("data")
@click.argument("formula")
@options.structure
@options.model
@option("--slopes", type=click.Choice(["stratum", "common"]), help="A slope in each stratum (default), or one.")
@option("--df-method", type=click.Choice(["kenward-roger", "satterthwaite"]), help="[default: kenward-roger]")
@option("--ar1", metavar="FACTOR", help="Autoregressive errors over this factor's levels.")
@options.inference
@options.reading
@options.output
def reml_command(data: str, formula: str, kind: str | None, output: Path | None, **values: Any) -> None:
    """Fit DATA by REML, with each block term random.

    DATA and FORMULA are as for anova.
    """
    with reporting(kind, output, [data]) as out:
        requests = options.requests_of(values)
        frame = read_by_line(data, **options.read_options(values))
        fit = reml(formula, frame, **given(values, (*_MODEL, "slopes", "df_method", "ar1")))
        out.send_job(Job(fit, frame, requests, list(values["means"]) or None))


@main.command("design")
@click.argument("arguments", nargs=-1, required=True, metavar="[DATA] TREATMENTS")
@options.structure
@option("--factor", "-f", metavar="NAME=LEVELS", multiple=True, help="In place of DATA: Block=4, or N=0,50,100.")
@option("--key", metavar="NAME=A+B", multiple=True, help="Set a factor to the sum of others, modulo its levels.")
@option("--replicates", type=click.IntRange(1), help="How often to repeat every combination of the factors.")
@option("--seed", type=click.IntRange(0), help="Randomize with this seed.")
@option("--component", metavar="STRATUM=VARIANCE", multiple=True, help="For power: one for each stratum.")
@option("--effect", metavar="TERM=E,E,...", multiple=True, help="For power: the true effects of a term's levels.")
@option("--analysed-as", metavar="FORMULA", help="For power: another analysis, such as 'A*B + Error(Block)'.")
@option("--alpha", type=float, help="For power: the tests' level.  [default: 0.05]")
@options.reading
@options.output
def design_command(arguments: tuple[str, ...], kind: str | None, output: Path | None, **values: Any) -> None:
    """Show a design's strata and df, its power, or a field plan.

    The layout comes from DATA, or from every combination of the levels given with --factor.
    With -o FILE.csv it writes a randomized field book, which anova reads once it is filled in;
    "yield ~ A*B" names the book's empty column.
    """
    with reporting(kind, output, arguments[:-1], csv=True) as out:
        frame, formula = _layout(arguments, values), arguments[-1]
        design = Design(formula, frame, **given(values, ("blocks", "random")))
        requests = _power_requests(values)
        if out.kind != "csv":
            requests += [Request("randomize", {"seed": seed}) for seed in given(values, ["seed"]).values()]
            out.send_job(Job(design, frame, requests))
            return
        if output is not None and output.exists():
            raise InputError(f"{output} exists, and may hold results. Remove it, or name a new field book.")
        seed = secrets.randbelow(1_000_000) if values["seed"] is None else values["seed"]
        book = randomize(design, seed=seed)
        response = (formula.partition("~")[0].strip(" `") if "~" in formula else "") or "yield"
        if response in book.columns:
            raise InputError(f"{response!r} is already a column of the field book. Name another response before ~.")
        book[response] = np.nan
        Output("text", None, out.caught).send_job(Job(design, frame, requests))
        out.send_csv(book)
        click.echo(f"\nThe field book is in {output}, randomized with --seed {seed}.")


def _layout(arguments: tuple[str, ...], values: dict[str, Any]) -> pd.DataFrame:
    if len(arguments) == 2 and not given(values, ("factor", "key", "replicates")):
        return read_by_line(arguments[0], **options.read_options(values))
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
    if not given(values, ("component", "effect", "analysed_as", "alpha")):
        return []
    effects = assignments("--effect", values["effect"], "A=0,0,1.5")
    asked = {"components": assignments("--component", values["component"], "Block=1")}
    means = {"means": {term: numbers("--effect", text) for term, text in effects.items()}} if effects else {}
    return [Request("power", {**asked, **means, **given(values, ("analysed_as", "alpha"))})]


@main.command("run")
@click.argument("spec", type=click.Path(path_type=Path))
@options.output
def run_command(spec: Path, kind: str | None, output: Path | None) -> None:
    """Run the analysis in a SPEC file, and check its expected values."""
    with reporting(kind, output, [spec]) as out:
        out.send_job(read_spec(spec))
