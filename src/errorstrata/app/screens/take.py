"""Step 4: the report in every format, and the spec, command and Python that give it again."""

from base64 import b64encode
from collections.abc import Iterator

from errorstrata.app.choices import Choices
from errorstrata.app.formulas import formulas_of
from errorstrata.app.recipes import as_command, as_python, as_toml, stem_of
from errorstrata.app.rendering import Message, render
from errorstrata.app.specs import run, spec_of
from errorstrata.errors import require_choice
from errorstrata.report.finishing import finished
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
    spec = spec_of(choices, formulas_of(choices))
    # Only an analysis that runs is worth taking away.
    run(spec, choices)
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
        python=as_python(spec),
    )
    yield {"parts": {"files": page}}


def download(choices: Choices) -> Iterator[Message]:
    require_choice("format", choices.format, [*FORMATS, ".toml", ".py", "data"])
    spec = spec_of(choices, formulas_of(choices))
    if choices.format == "data":
        yield file_message(choices.data, choices.content)
    elif choices.format == ".toml":
        yield file_message(f"{stem_of(spec)}.toml", as_toml(spec).encode())
    elif choices.format == ".py":
        yield file_message(f"{stem_of(spec)}-analysis.py", as_python(spec).encode())
    else:
        outcome, kind = run(spec, choices), FORMATS[choices.format]
        content = rendered(finished(outcome.document, outcome.job.record, kind), kind)
        yield file_message(f"{stem_of(spec)}-report{choices.format}", content)
