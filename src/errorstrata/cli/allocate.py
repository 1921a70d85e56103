"""The command `allocate`."""

from __future__ import annotations

import os
import secrets
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from errorstrata.cli.options import assignments, given, option, split
from errorstrata.cli.output import Output, reporting
from errorstrata.cli.reading import read_options, reading_flags_for_plans
from errorstrata.data.factor import label_text
from errorstrata.data.table import NUMBER
from errorstrata.errors import DataError, InputError, listing
from errorstrata.files.tables import read_by_line
from errorstrata.formula.tokens import Names
from errorstrata.notes import warn
from errorstrata.planning.positions import ORDERS
from errorstrata.report.documents.document import Picture, Section
from errorstrata.report.formats.book import BOOK_FORMATS, require_new, write_new
from errorstrata.report.pictures.canvas import as_file
from errorstrata.report.pictures.illustrating import ILLUSTRATED_FORMATS
from errorstrata.report.saving import refuse_input, write_whole

if TYPE_CHECKING:
    from errorstrata.jobs.allocation import PlanJob

_PICTURES = (".pdf", ".png", ".svg")
_PATH = click.Path(path_type=Path)


@click.command("allocate")
@click.argument("data", required=False)
@option("--treatment", "-t", metavar="NAME=LEVELS", multiple=True, help="Entry=24, N=0,50,100, or Entry=@FILE.")
@option("--unit", "-u", metavar="NAME=LEVELS", multiple=True, help="In place of DATA: a block factor, as Rep=3.")
@option("--blocks", "-b", metavar="FORMULA", help="The block structure, such as 'Rep/Block/Plot'.")
@option("--applied-to", metavar="NAME=TERM", multiple=True, help="A factor's larger units: Water=Block.Whole.")
@option("--replicates", metavar="LEVEL=PLOTS", multiple=True, help="A level's own number: Check=6 or Entry:1=6.")
@option("--combinations", metavar="FILE", help="In place of --treatment: a table of the only combinations.")
@option("--model", metavar="FORMULA", help="Choose the runs for this model, such as '(A + B + C)^2'.")
@option("--numeric", metavar="FACTORS", multiple=True, help="Treatments that are numbers in that model.")
@option("--carry-over", metavar="FACTOR", help="Balance a cross-over for carry-over between these periods.")
@option(
    "--covariates", "-c", metavar="COLUMNS", multiple=True, help="Columns of DATA on which to balance the treatments."
)
@option("--spread", "apart", is_flag=True, help="Keep an entry's plots, and the checks, apart on the field.")
@option("--seed", type=click.IntRange(0), help="By default one is drawn, and printed.")
@option("--width", type=click.IntRange(1), help="The number of plots across the field.")
@option("--order", type=click.Choice(ORDERS), help="How plot numbers run.  [default: plain]")
@option("--responses", metavar="COLUMNS", help="Empty columns, separated by commas.  [default: yield]")
@option("--map", "picture", type=_PATH, help="Draw the plan in a .pdf, .png or .svg file.")
@reading_flags_for_plans
@option("--format", "kind", type=click.Choice(["text", "json"]), help="The form of the output.  [default: text]")
@option("--output", "-o", type=_PATH, help="A new field book, .csv or .xlsx; or a report, .html, .md, .json or .txt.")
def allocate_command(
    data: str | None, kind: str | None, output: Path | None, picture: Path | None, **values: Any
) -> None:
    """Find an efficient, randomized field plan.

    The plots are every combination of the levels given with --unit, or the rows of DATA.
    NAME=@FILE takes a treatment's levels from the column NAME of a file.

    \b
    errorstrata allocate -t Entry=24 -u Rep=3 -u Block=6 -u Plot=4 -b Rep/Block/Plot -o book.csv
    """
    from errorstrata.jobs.allocation import PlanJob

    with reporting(kind, output, [], csv=True) as out:
        treatments = assignments("--treatment", values["treatment"], "Entry=24")
        if bool(treatments) == bool(values["combinations"]) or (data is None) == (not values["unit"]):
            raise InputError(
                "Give each treatment factor, as in -t Entry=24, or else --combinations. For the plots, give "
                "either each block factor, as in "
                "-u Block=4 -u Plot=24, or a file with a row for each."
            )
        lists = [text[1:] for text in treatments.values() if text.startswith("@")]
        lists += [values["combinations"]] if values["combinations"] else []
        if data is None and not lists and (flags := read_options(values)):
            raise InputError(f"--{next(iter(flags)).replace('_', '-')} says how to read a file, and there is none.")
        arguments = _arguments(data, treatments, values)
        send_plan(out, PlanJob(arguments, tuple(filter(None, [data, *lists]))), picture)


def send_plan(out: Output, job: PlanJob, picture: Path | None = None) -> None:
    """Every name is checked before the search, and everything is made before anything is written."""
    book = out.target if out.kind in BOOK_FORMATS else None
    for target in filter(None, [out.target, picture]):
        refuse_input(target, job.files)
        if not os.path.isdir(os.path.expanduser(target.parent)):
            raise InputError(f"{target} cannot be written: there is no folder {target.parent}. Make it first.")
    if book is not None:
        require_new(book)
    if picture is not None and picture.suffix.lower() not in _PICTURES:
        raise InputError(f"The ending of {picture.name!r} names no kind of picture. Use one of {listing(_PICTURES)}.")
    document = job.document(file_name=str(book or "book.csv"))
    drawing = None if picture is None else _drawn(job, picture.suffix.lower()[1:])
    sections, line = list(document.sections), str(document.call["analysis"])
    if book is not None:
        write_new(book, job.book_bytes(out.kind, book.name))
        sections.pop()
        out = Output("text", None, out.caught)
    if picture is not None and drawing is not None:
        write_whole(picture, drawing)
    if out.kind in ILLUSTRATED_FORMATS:
        with suppress(DataError):
            sections.insert(-1, Section("Map", [Picture("The plan on the field.", job.figure(), "map")]))
    is_printed = out.kind == "text" and out.target is None
    if not is_printed:
        sections.insert(-1, Section("Analysis", [line]))
    out.send(replace(document, sections=sections))
    if is_printed:
        # Printed apart from the document, which would wrap it.
        where = f"The field book is in {book}." if book else "Add -o book.csv, with this seed, to write the field book."
        click.echo(f"\n{where} Once it is filled in, analyse it with:\n  {line}")


def _drawn(job: PlanJob, kind: str) -> bytes:
    drawing = as_file(job.figure(), kind)
    if drawing.lacks_characters:
        warn(
            "map-labels",
            "The map's font lacks some of the labels' characters. Draw it as .svg, which takes the viewer's fonts.",
        )
    return drawing.content


def _arguments(data: str | None, treatments: dict[str, str], values: dict[str, Any]) -> dict[str, Any]:
    reading = read_options(values)
    units = {name: _levels(text) for name, text in assignments("--unit", values["unit"], "Block=4").items()}
    arguments = {
        # The flags for reading are for DATA, if there is any.
        "treatments": {
            name: _listed(name, text[1:], {} if data else reading) if text.startswith("@") else _levels(text)
            for name, text in treatments.items()
        },
        "units": units if data is None else read_by_line(data, **reading),
        "seed": secrets.randbelow(1_000_000) if values["seed"] is None else values["seed"],
        **given(values, ("blocks", "width", "order", "model", "carry_over")),
        **{name: list(values[name]) for name in ("numeric", "covariates") if values[name]},
        **({"spread": True} if values["apart"] else {}),
    }
    if values["combinations"]:
        arguments["treatments"] = read_by_line(values["combinations"], **({} if data else reading))
    if values["applied_to"]:
        arguments["applied_to"] = assignments("--applied-to", values["applied_to"], "Water=Block.Whole")
    if values["replicates"]:
        arguments["replicates"] = _replicates(values["replicates"], treatments)
    if values["responses"]:
        arguments["responses"] = split(values["responses"])
    return arguments


def _levels(text: str) -> int | list[Any]:
    return int(text) if text.isdecimal() and len(text) < 10 else _typed(split(text))


def _typed(labels: list[str]) -> list[Any]:
    """Numbers, if that changes the spelling of none."""
    if not all(NUMBER.fullmatch(label) and label_text(float(label)) == label for label in labels):
        return labels
    return [int(label) if label.lstrip("-").isdecimal() else float(label) for label in labels]


def _listed(name: str, path: str, reading: dict[str, Any]) -> list[Any]:
    reading = {**reading, "labels": [name]}
    try:
        # In a plain list, a space or a comma is part of a name.
        table = read_by_line(path, **{"delimiter": "tab", **reading})
    except InputError:
        try:
            table = read_by_line(path, **reading)
        except InputError as error:
            raise InputError(f"The levels of {name} must be in {path}, under the heading {name}. {error}") from None
    labels = table[Names(table.columns).matches(name)[0]]
    if labels.isna().any():
        raise InputError(
            f"{path} has no {name} in line {labels.index[labels.isna()][0]}. Fill it in, or remove the line."
        )
    return _typed([label_text(label) for label in labels])


def _replicates(texts: tuple[str, ...], treatments: dict[str, str]) -> dict[str, Any]:
    counts: dict[str, Any] = {}
    for level, count in assignments("--replicates", texts, "Check=6").items():
        if not count.isdecimal() or len(count) > 9:
            raise InputError(f"--replicates needs a whole number of plots for {level}, not {count!r}.")
        factor, colon, rest = level.partition(":")
        if colon and factor in treatments:
            counts.setdefault(factor, {})[rest] = int(count)
        else:
            counts[level] = int(count)
    return counts
