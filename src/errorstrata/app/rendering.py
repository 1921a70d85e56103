"""Templates to HTML. Every value is escaped, unless it is the library's own HTML of a document."""

import json
from functools import cache
from typing import Any, TypeAlias

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from errorstrata.report.documents.document import Document
from errorstrata.report.formats.html import as_fragment

# A part of a task's answer. static/page.js says what each key does.
Message: TypeAlias = dict[str, Any]


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("errorstrata.app"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # Jinja's own tojson leaves double quotes as they are, which would end an attribute.
    environment.filters["json"] = json.dumps
    environment.filters["document"] = _document
    return environment


def _document(document: Document) -> Markup:
    return Markup(as_fragment(document, with_contents=bool(document.findings)))


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)
