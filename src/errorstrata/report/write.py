"""Reports as files, written whole or not at all."""

import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from errorstrata.design.design import Design
from errorstrata.errors import InputError, listing
from errorstrata.formula.model import as_texts
from errorstrata.report.analysis import Analysis
from errorstrata.report.canvas import as_svg
from errorstrata.report.formats import as_json, as_markdown, as_workbook
from errorstrata.report.hasse import plot_strata
from errorstrata.report.plots import plot_means, plot_residuals
from errorstrata.tables.document import Document, Picture, Section
from errorstrata.tables.html import as_page
from errorstrata.tables.text import as_text
from errorstrata.version import __version__

FORMATS = {
    ".html": "html",
    ".htm": "html",
    ".xlsx": "xlsx",
    ".md": "markdown",
    ".json": "json",
    ".txt": "text",
}
REPORTED_MEANS = 2_000
_MOST_PICTURES = 8


def write_report(
    fit: Analysis | Design,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    means: Sequence[str] | None = None,
) -> Path:
    """Write a fit or a design to .html, .xlsx, .md, .json or .txt, by the ending of `path`.

    The HTML page needs no other file, and has pictures and a methods paragraph. `means` names the
    tables of means to give; by default they are those of the lower-order terms.
    """
    if not isinstance(fit, Analysis | Design):
        raise InputError(f"write_report needs a fit or a Design, not {type(fit).__name__}.")
    target, kind = Path(path), format_of(Path(path))
    terms = None if means is None else as_texts("means", means)
    document = fit._document(terms, REPORTED_MEANS) if isinstance(fit, Analysis) else fit._document()
    refuse_input(target, fit._sources)
    write_whole(target, rendered(finished(replace(document, title=title or document.title), fit, kind), kind))
    return target


def format_of(path: Path, others: Sequence[str] = ()) -> str:
    ending = path.suffix.lower()
    if ending not in FORMATS and ending not in others:
        raise InputError(f"The ending of {path.name!r} names no format. Use one of {listing([*FORMATS, *others], 9)}.")
    return FORMATS.get(ending, ending[1:])


def finished(document: Document, subject: Analysis | Design, kind: str) -> Document:
    """The document with what a report adds: the pictures, the methods and the call."""
    sections, closing = list(document.sections), []
    if kind == "html":
        diagram = Picture("The strata, each under the units that hold it.", as_svg(plot_strata(subject)))
        sections.insert(0, Section("Design", [diagram]))
    if kind == "html" and isinstance(subject, Analysis):
        sections = _with_means_pictures(sections, subject)
        with suppress(InputError):
            picture = Picture("Residuals in each stratum.", as_svg(plot_residuals(subject)))
            closing.append(Section("Residuals", [picture]))
    if kind != "text" and isinstance(subject, Analysis):
        closing.append(Section("Methods", [subject._method()]))
    if kind != "text":
        closing.append(Section("Made with", [f"errorstrata {__version__}{_call_text(document.call)}"]))
    return replace(document, sections=sections, closing=closing)


def _with_means_pictures(sections: list[Section], fit: Analysis) -> list[Section]:
    result, drawn = [], 0
    for section in sections:
        key = getattr(section.parts[0], "key", "")
        if key.startswith("means ") and drawn < _MOST_PICTURES:
            with suppress(InputError):
                picture = Picture(f"Means of {key[6:]}.", as_svg(plot_means(fit, key[6:])))
                section, drawn = replace(section, parts=[*section.parts, picture]), drawn + 1
        result.append(section)
    return result


def _call_text(call: dict[str, object]) -> str:
    if "formula" not in call:
        return ""
    options = "".join(
        f", {name}={value!r}" for name, value in call.items() if name not in ("function", "formula", "data", "requests")
    )
    source = f", with data from {call['data']}" if "data" in call else ""
    return f": {call['function']}({call['formula']!r}, data{options}){source}"


def rendered(document: Document, kind: str) -> bytes:
    if kind == "xlsx":
        return as_workbook(document)
    render = {"html": as_page, "markdown": as_markdown, "json": as_json, "text": as_text}[kind]
    return (render(document).rstrip("\n") + "\n").encode(errors="replace")


def refuse_input(target: Path, sources: Sequence[str | Path]) -> None:
    if any(os.path.exists(target) and os.path.exists(source) and target.samefile(source) for source in sources):
        raise InputError(f"{target} is the input, and would be lost. Write to another file.")


def write_whole(target: Path, content: bytes) -> None:
    temporary = target.parent / f".errorstrata-{secrets.token_hex(6)}.tmp"
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{target} cannot be written: {reason}. Check the folder, and close the file if it is open."
        ) from None
    finally:
        with suppress(OSError, ValueError):
            temporary.unlink()
