"""Step 4: the report in every format, and the spec, command and Python that give it again."""

from base64 import b64encode
from collections.abc import Iterator

from errorstrata.app.choices import Choices
from errorstrata.app.formulas import formulas_of
from errorstrata.app.recipes import as_command, as_python, as_toml, stem_of
from errorstrata.app.rendering import Message, render
from errorstrata.app.specs import run, spec_of
from errorstrata.errors import InputError, require_choice
from errorstrata.report.documents.manuscript import manuscript_document
from errorstrata.report.write import FORMATS, rendered

_NAMES = {
    "html": "Web page",
    "word": "Word",
    "xlsx": "Excel",
    "latex": "LaTeX",
    "markdown": "Markdown",
    "json": "JSON",
    "text": "Plain text",
}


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
    yield {"parts": {"figures": _figures(outcome)}}


def download(choices: Choices) -> Iterator[Message]:
    """The format is a file's ending; or "data"; or "table" or "figure N", and then an ending."""
    what, _, ending = choices.format.rpartition(" ")
    require_choice("format", ending, [*FORMATS, *_FIGURE_FORMATS, ".toml", ".py", "data"])
    formulas = formulas_of(choices)
    spec = spec_of(choices, formulas)
    stem = stem_of(spec)
    if ending == "data":
        yield file_message(choices.data, choices.content)
    elif ending == ".toml":
        yield file_message(f"{stem}.toml", as_toml(spec).encode())
    elif ending == ".py":
        yield file_message(f"{stem}-analysis.py", as_python(spec, formulas.interview.relations.names).encode())
    elif ending in _FIGURE_FORMATS:
        yield _figure(run(spec, choices), what.removeprefix("figure "), ending, stem, choices)
    elif what == "table":
        if not (tables := run(spec, choices).draft.tables):
            raise InputError("The table for a paper could not be made. The report says why.")
        yield file_message(f"{stem}-table{ending}", rendered(manuscript_document(tables[-1]), FORMATS[ending]))
    else:
        yield _report(run(spec, choices), FORMATS[ending], f"{stem}-report", ending)
