"""Sends a command's result to the terminal or a file, and its errors to the exit status."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import click
import pandas as pd

from errorstrata.errors import InputError
from errorstrata.jobs.flags import remedy_as_flags
from errorstrata.jobs.job import Job
from errorstrata.jobs.series import SeriesJob
from errorstrata.notes import Note, collecting
from errorstrata.report.documents.document import Document
from errorstrata.report.documents.of_records import PRINTED_MEANS, REPORTED_MEANS
from errorstrata.report.finishing import FOR_PROGRAMMERS, finished
from errorstrata.report.formats.cells import printable, printable_lines
from errorstrata.report.formats.exports import as_csv, json_pieces
from errorstrata.report.formats.latex_files import LatexReport
from errorstrata.report.formats.text import as_text
from errorstrata.report.saving import refuse_input, write_whole
from errorstrata.report.write import format_of, refuse_manuscript, rendered_in_pieces


@dataclass
class Output:
    """Where a result goes and in what format, with the warnings caught on the way."""

    kind: str
    target: Path | None
    caught: list[Note] = field(default_factory=list)

    @property
    def cautions(self) -> list[Note]:
        return [note for note in dict.fromkeys(self.caught) if note.is_warning]

    def send_job(self, job: Job | SeriesJob) -> None:
        if self.target is not None:
            refuse_input(self.target, job.files)
        most = PRINTED_MEANS if self.kind == "text" else REPORTED_MEANS
        if isinstance(job, Job):
            self.send(finished(job.draft(most), self.kind))
        elif self.kind == "csv":
            self.send_csv(job.subject.summary)
        elif job.wanted.requests and self.kind in (*FOR_PROGRAMMERS, "xlsx"):
            raise InputError("With each, further tables go in each trial's chapter. Write .html, .docx, .tex or .md.")
        else:
            self.send(finished(job.draft(most, kind=self.kind), self.kind))

    def send(self, document: Document) -> None:
        # A note may already hold a warning, after the name of its response.
        unsaid = [one for one in self.cautions if not any(one.statement in note for note in document.notes)]
        unsaid = unsaid if self.kind in FOR_PROGRAMMERS else [note.reworded(note.statement) for note in unsaid]
        document = replace(document, notes=list(dict.fromkeys([*document.notes, *unsaid])))
        if self.target is not None:
            self._write(rendered_in_pieces(document, self.kind))
        elif self.kind == "json":
            for piece in json_pieces(document):
                click.echo(piece, nl=False)
        else:
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            text = as_text(replace(document, notes=[_with_flags(note) for note in document.notes]))
            # Labels that the terminal cannot show must stay apart, so they are written as their escapes.
            click.echo(text.encode(encoding, "backslashreplace").decode(encoding))

    def send_csv(self, table: pd.DataFrame) -> None:
        text = as_csv(table)
        # Excel takes a file for UTF-8 only if it starts with the mark.
        self._write(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))

    def _write(self, content: bytes | Iterable[bytes] | LatexReport) -> None:
        assert self.target is not None
        write_whole(self.target, content)
        for caution in self.cautions:
            click.echo(f"Warning: {printable(_with_flags(caution))}", err=True)


@contextmanager
def reporting(
    kind: str | None, target: Path | None, inputs: Sequence[str | Path], csv: bool = False
) -> Iterator[Output]:
    """Bad input within it ends the command with a message and status 2; warnings become notes."""
    with collecting() as caught:
        output = Output(kind or "text", target, caught)
        try:
            if target is not None:
                refuse_input(target, inputs)
                refuse_manuscript(target)
                output.kind = kind or format_of(target, [".csv"] if csv else [])
                if kind and target.suffix.lower() in (".html", ".htm", ".xlsx", ".md", ".csv", ".docx", ".tex"):
                    raise InputError(f"--format {kind} does not fit the name {target.name}. Leave --format out.")
            yield output
        except InputError as error:
            for caution in output.cautions:
                click.echo(f"Warning: {printable(_with_flags(caution))}", err=True)
            click.echo(f"Error: {printable_lines(str(error))}", err=True)
            for remedy in (remedy for remedy in error.remedies if not callable(remedy)):
                click.echo(f"To follow this, {printable(remedy_as_flags(remedy))}.", err=True)
            raise click.exceptions.Exit(2) from None


def _with_flags(note: Note) -> Note:
    """A warning, followed by its remedies in the command's own terms, and by its code."""
    if not note.is_warning:
        return note
    ways = "; or ".join(remedy_as_flags(remedy) for remedy in note.remedies if not callable(remedy))
    return note.reworded(f"{note}{f' To follow this, {ways}.' if ways else ''} [{note.code}]")
