"""Step 4: the report in every format, and the spec, command and Python that give it again."""

from base64 import b64encode
from collections.abc import Iterator

from errorstrata.app.choices import Choices
from errorstrata.app.formulas import formulas_of
from errorstrata.app.recipes import as_command, as_python, as_toml, stem_of
from errorstrata.app.rendering import Message, render
from errorstrata.app.specs import Outcome, run, spec_of
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, require_choice
from errorstrata.report.documents.document import Picture, file_name_of
from errorstrata.report.documents.manuscript import manuscript_document
from errorstrata.report.finishing import finished
from errorstrata.report.formats.latex_files import as_latex_zip
from errorstrata.report.pictures.canvas import as_svg
from errorstrata.report.pictures.titles import PICTURE_KINDS, Titles, retitled_file, titles_of
from errorstrata.report.write import FORMATS, rendered

_NAMES = {
    "html": "Web page",
    "word": "Word",
    "xlsx": "Excel",
    "latex": "LaTeX, zipped with its figures",
    "markdown": "Markdown",
    "json": "JSON",
    "text": "Plain text",
}


FIGURE_ENDINGS = [f".{kind}" for kind in PICTURE_KINDS]


def file_message(name: str, content: bytes) -> Message:
    return {"file": {"name": name, "base64": b64encode(content).decode()}}


def screen(choices: Choices) -> Iterator[Message]:
    formulas = formulas_of(choices)
    spec = spec_of(choices, formulas)
    outcome = run(spec, choices)
    endings: dict[str, str] = {}
    for ending, kind in FORMATS.items():
        endings.setdefault(kind, ending)
    page = render(
        "take.html",
        formats={ending: _NAMES.get(kind, kind) for kind, ending in endings.items()},
        data=choices.data if choices.upload else None,
        stem=stem_of(spec),
        spec=as_toml(spec),
        command=as_command(spec),
        python=as_python(spec, formulas.interview.relations.names),
        failures=[str(failure.error) for failure in outcome.failures],
    )
    yield {"parts": {"files": page, "figures": ""}, "current": "files", "progress": "Drawing the pictures"}
    yield {"parts": {"figures": _figures(outcome, choices)}}


def download(choices: Choices) -> Iterator[Message]:
    """The format is a file's ending; or "data"; or "table", or "figure" and its name, and then an ending."""
    what, _, ending = choices.format.rpartition(" ")
    require_choice("format", ending, [*FORMATS, *FIGURE_ENDINGS, ".toml", ".py", "data"])
    formulas = formulas_of(choices)
    spec = spec_of(choices, formulas)
    stem = stem_of(spec)
    if ending == "data":
        yield file_message(choices.data, choices.content)
    elif ending == ".toml":
        yield file_message(f"{stem}.toml", as_toml(spec).encode())
    elif ending == ".py":
        yield file_message(f"{stem}-analysis.py", as_python(spec, formulas.interview.relations.names).encode())
    elif ending in FIGURE_ENDINGS:
        yield _figure(run(spec, choices), what.removeprefix("figure "), ending, stem, choices)
    elif what == "table":
        if not (tables := run(spec, choices).draft.tables):
            raise InputError("The table for a paper could not be made. The report says why.")
        yield file_message(f"{stem}-table{ending}", rendered(manuscript_document(tables[-1]), FORMATS[ending]))
    else:
        kind, name = FORMATS[ending], f"{stem}-report"
        document = finished(run(spec, choices).draft, kind)
        if kind == "latex":
            yield file_message(f"{name}.zip", as_latex_zip(document, name))
        else:
            yield file_message(f"{name}{ending}", rendered(document, kind))


def _pictures(outcome: Outcome) -> dict[str, Picture]:
    """By names that stay the same when other figures come and go, so that each keeps its titles."""
    document, found = finished(outcome.draft, "html"), dict[str, Picture]()
    for section in [*document.sections, *document.closing]:
        for picture in (part for part in section.parts if isinstance(part, Picture)):
            found[free_name(file_name_of(f"{section.chapter} {picture.name}"), found)] = picture
    return found


def _figures(outcome: Outcome, choices: Choices) -> str:
    figures = {
        name: (picture.caption, titles_of(picture), b64encode(_retitled(picture, name, "svg", choices)).decode())
        for name, picture in _pictures(outcome).items()
    }
    return render("figures.html", figures=figures, endings=FIGURE_ENDINGS)


def _retitled(picture: Picture, name: str, kind: str, choices: Choices) -> bytes:
    typed = choices.titles.get(name, {})
    if not typed and kind == "svg":
        return as_svg(picture.figure)
    return retitled_file(picture, kind, *(typed.get(key) for key in Titles._fields))


def _figure(outcome: Outcome, name: str, ending: str, stem: str, choices: Choices) -> Message:
    pictures = _pictures(outcome)
    require_choice("figure", name, list(pictures))
    return file_message(f"{stem}-{name}{ending}", _retitled(pictures[name], name, ending[1:], choices))
