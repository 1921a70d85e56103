"""The commands and their arguments."""

from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd

from errorstrata.api.anova import anova
from errorstrata.api.many import anova_many
from errorstrata.cli import options
from errorstrata.cli.allocate import allocate_command, send_plan
from errorstrata.cli.app import app_command
from errorstrata.cli.design import design_command
from errorstrata.cli.options import given, option, split
from errorstrata.cli.output import Output, reporting
from errorstrata.cli.reading import read_options, reading_flags
from errorstrata.cli.table import table_command
from errorstrata.errors import InputError
from errorstrata.files.tables import read_by_line
from errorstrata.jobs.job import Job
from errorstrata.jobs.requests import CHECKS
from errorstrata.report.document import Document, Grid, Section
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
    type=click.Choice(
        [kind.replace("_", "-") for kind in [*CHECKS, "assumptions", "effect_sizes", "expected_mean_squares"]]
    ),
    multiple=True,
    help="A further table.",
)
@option("--repeated-measures", metavar="SUBJECT", help="Test sphericity within this block term.")
@option("--permutations", type=int, help="Randomization tests with so many permutations.  [default: 9999]")
@option("--seed", type=int, help="Randomization tests with this seed.")
@option("--responses", metavar="COLUMNS", help="Many responses: names or patterns, such as 'gene*,height'.")
@reading_flags
@options.output
def anova_command(data: str, formula: str, kind: str | None, output: Path | None, **values: Any) -> None:
    """Analyse DATA by stratum.

    DATA is a text file, a workbook, - for standard input, or example:NAME. FORMULA is
    "response ~ treatments" or, with --responses, the treatments alone; then -o may also be a .csv.
    """
    with reporting(kind, output, [data], csv=bool(values["responses"])) as out:
        requests = options.requests_of(values)
        frame = read_by_line(data, **read_options(values))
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
@options.mixed
@options.inference
@options.predictions
@option("--compare-fits", metavar="VARIANCE", multiple=True, help="Test against this variance model; '' for none.")
@reading_flags
@options.output
def reml_command(**values: Any) -> None:
    """Fit DATA by REML, with each block term random.

    DATA and FORMULA are as for anova.
    """
    _send_mixed("reml", values)


@main.command("glmm")
@click.argument("data")
@click.argument("formula")
@options.counts
@options.structure
@options.model
@options.mixed
@options.inference
@options.predictions
@reading_flags
@options.output
def glmm_command(**values: Any) -> None:
    """Fit counts or proportions in DATA, with each block term random.

    DATA and FORMULA are as for anova. The response is a count, of events or of successes.
    """
    _send_mixed("glmm", values)


def _send_mixed(method: str, values: dict[str, Any]) -> None:
    with reporting(values["kind"], values["output"], [values["data"], *options.known_files(values)]) as out:
        requests = options.requests_of(values)
        frame = read_by_line(values["data"], **read_options(values))
        fit = partial(options.method_of(method, values, frame), values["formula"])
        out.send_job(Job(fit(), frame, requests, list(values["means"]) or None, refit=fit))


main.add_command(design_command)
main.add_command(app_command)
main.add_command(table_command)
main.add_command(allocate_command)


@main.command("run")
@click.argument("spec", type=click.Path(path_type=Path))
@options.output
def run_command(spec: Path, kind: str | None, output: Path | None) -> None:
    """Run the analysis in a SPEC file, and check its expected values."""
    from errorstrata.jobs.allocation import PlanJob
    from errorstrata.jobs.spec import read_spec

    with reporting(kind, output, [spec], csv=True) as out:
        job = read_spec(spec)
        if isinstance(job, PlanJob):
            send_plan(out, job)
        elif out.kind == "csv":
            raise InputError("Only a spec whose method is allocate can be written as .csv. Use .xlsx for tables.")
        else:
            out.send_job(job)
