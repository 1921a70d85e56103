"""The commands and their arguments."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd

from errorstrata.api.many import anova_many
from errorstrata.cli import options
from errorstrata.cli.allocate import allocate_command, send_plan
from errorstrata.cli.app import app_command
from errorstrata.cli.design import design_command
from errorstrata.cli.options import given, option, split
from errorstrata.cli.output import Output, reporting
from errorstrata.cli.reading import read_options, reading_flags
from errorstrata.cli.requests import requests_of, table_flags
from errorstrata.cli.table import table_command
from errorstrata.errors import InputError
from errorstrata.files.tables import read_by_line
from errorstrata.formula.remedies import formula_sides
from errorstrata.formula.terms import written_name
from errorstrata.jobs.job import Job, Wanted
from errorstrata.jobs.manuscript import matching
from errorstrata.jobs.options import ANALYSES, options_of
from errorstrata.jobs.series import SERIES_KEYS, SeriesJob, series_for
from errorstrata.jobs.traits import Trait
from errorstrata.notes import Note
from errorstrata.report.documents.document import Document, Grid, Section
from errorstrata.version import __version__

_ABOUT = {
    "anova": """Analyse DATA by stratum.

    DATA is a text file, a workbook, - for standard input, or example:NAME. FORMULA is
    "response ~ treatments" or, with --responses, the treatments alone; then -o may also be a .csv.
    """,
    "reml": """Fit DATA by REML, with each block term random.

    DATA and FORMULA are as for anova.
    """,
    "glmm": """Fit counts or proportions in DATA, with each block term random.

    DATA and FORMULA are as for anova. The response is a count, of events or of successes.
    """,
}
_RESPONSES = option("--responses", metavar="COLUMNS", help="Many responses: names or patterns, such as 'gene*,height'.")

_MORE_RESPONSES = option(
    "--more-responses", metavar="COLUMNS", multiple=True, help="Further responses for the same report: 'height,log(n)'."
)

_EACH = [
    option("--each", metavar="COLUMNS", help="Fit each trial that these columns name, and give a table of the trials."),
    option("--term", metavar="TERM", help="The term in that table.  [default: the last]"),
    option("--workers", type=int, metavar="N", help="Processes for --each.  [default: one a core, if that pays]"),
]


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        """On Windows click would expand a pattern of columns, such as "gene*", to the names of files."""
        return super().main(*arguments, **{"windows_expand_args": False, **options})


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="errorstrata")
def main() -> None:
    """Analysis of variance and covariance of designed experiments, stratum by stratum.

    \b
    errorstrata anova example:oats "yield ~ variety*nitrogen" --blocks block/variety/nitrogen
    """


def analysis_command(method: str) -> click.Command:
    """Its flags come from the declarations in `jobs/options.py` and `jobs/tables.py`."""

    @click.command(method, help=_ABOUT[method])
    @click.argument("data")
    @click.argument("formula")
    @options.analysis_flags(method)
    @table_flags(method)
    @options.option_group(_MORE_RESPONSES, *_EACH, *([_RESPONSES] if method == "anova" else []))
    @reading_flags
    @options.output
    def command(data: str, formula: str, kind: str | None, output: Path | None, **values: Any) -> None:
        has_many, of_series = bool(values.get("responses")), given(values, SERIES_KEYS)
        with reporting(kind, output, [data, *options.known_files(values)], csv=has_many or bool(of_series)) as out:
            if of_series and ("each" not in of_series or has_many):
                raise InputError(
                    "--term and --workers go with --each, which takes further traits from --more-responses."
                )
            requests = requests_of(method, values)
            frame = read_by_line(data, **read_options(values))
            if not has_many:
                fit = partial(options.method_of(method, values, frame), formula)
                means = None if not values["means"] else [] if values["at"] else list(values["means"])
                further = _further_traits(formula, frame, options.method_of(method, values, frame), values)
                if of_series:
                    out.send_job(SeriesJob(series_for(frame, fit, further, of_series), frame, Wanted(requests, means)))
                else:
                    out.send_job(Job(fit(), frame, requests, means, refit=fit, traits=further))
            elif requests or values["means"] or values["more_responses"]:
                raise InputError("--responses gives the table of tests alone. Ask for more one response at a time.")
            else:
                _send_many(out, formula, frame, values)

    return command


def _further_traits(
    formula: str, frame: pd.DataFrame, fit: Callable[..., Any], values: dict[str, Any]
) -> tuple[Trait, ...]:
    columns, (first, treatments) = list(frame.columns), formula_sides(formula)
    patterns = [name for text in values["more_responses"] for name in ([text] if text in columns else split(text))]
    written = {name: written_name(name) if name in columns else name for name in matching(patterns, columns)}
    return tuple(Trait(name, partial(fit, f"{text} ~ {treatments}")) for name, text in written.items() if text != first)


def _send_many(out: Output, treatments: str, frame: pd.DataFrame, values: dict[str, Any]) -> None:
    responses = matching(split(values["responses"]), list(frame.columns))
    arguments = given(values, options_of("anova"))
    table = anova_many(responses, treatments, frame, **arguments)
    if out.kind == "csv":
        out.send_csv(table)
        return
    shown = table[table["df"] > 0][["response", "stratum", "source", "df", "ms", "F", "p", "q"]]
    remarks = table[table["note"] != ""].drop_duplicates("response")
    notes = [
        *table.attrs["notes"],
        *(Note("response-note", f"{row.response}: {row.note}") for row in remarks.itertuples()),
    ]
    section = Section("Analysis by response and stratum", [Grid("table", table, shown, by="response")])
    call = {"function": "anova_many", "treatments": treatments, **arguments}
    out.send(Document(f"Analysis of {table['response'].nunique():,} responses", [], [section], notes, call))


for analysis in ANALYSES:
    main.add_command(analysis_command(analysis))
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
        elif out.kind == "csv" and isinstance(job, Job):
            raise InputError("Only a spec whose method is allocate can be written as .csv. Use .xlsx for tables.")
        else:
            out.send_job(job)
