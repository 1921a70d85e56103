"""What the user has chosen so far. The tab keeps it, and sends it whole with each request."""

import json
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from errorstrata.errors import InputError
from errorstrata.jobs.keys import check_keys

# A place among the choices, such as ["options", "method"], and its new value. None removes it.
Change: TypeAlias = tuple[list[str | int], Any]

ROLES = {"response": "Response", "treatment": "Treatment", "covariate": "Covariate", "group": "Groups the units"}
FORMULAS = ("response", "treatments", "blocks", "covariates")
_KEYS = {
    **dict.fromkeys(["data", "upload", "format", "design"], str),
    **dict.fromkeys(
        ["read", "roles", "answers", "offered", "typed", "options", "plan", "parts", "totals", "traits", "titles"], dict
    ),
}


@dataclass(frozen=True)
class Choices:
    """Everything that a screen is made from."""

    data: str = ""  # "example:NAME", or a file's name, which is only ever shown
    upload: str = ""  # the server's key for that file
    content: bytes = field(default=b"", repr=False)  # its bytes
    read: dict[str, Any] = field(default_factory=dict)  # a spec's [read]
    design: str = ""  # a design of designs.toml, or "other"
    parts: dict[str, Any] = field(default_factory=dict)  # the column, or columns, for each of its parts
    roles: dict[str, str] = field(default_factory=dict)  # a key of ROLES for each column that is used
    answers: dict[str, list[str]] = field(default_factory=dict)  # the ticked options of each question
    offered: dict[str, list[str]] = field(default_factory=dict)  # the options that each question has shown
    totals: dict[str, int] = field(default_factory=dict)  # what a response is out of, where that is one number
    traits: dict[str, dict[str, Any]] = field(default_factory=dict)  # a further response's own formula and options
    typed: dict[str, str] = field(default_factory=dict)  # those of FORMULAS that were written and not built
    options: dict[str, Any] = field(default_factory=dict)  # the rest of the spec
    titles: dict[str, dict[str, str]] = field(default_factory=dict)  # the titles typed for each figure
    plan: dict[str, Any] = field(default_factory=dict)  # the form of the page that plans a trial
    format: str = ""  # the ending of the file to download

    @property
    def is_example(self) -> bool:
        return not self.upload and self.data.startswith("example:")

    def marked(self, role: str, columns: list[str]) -> list[str]:
        return [name for name in columns if self.roles.get(name) == role]


def read_choices(text: bytes, content: bytes) -> Choices:
    try:
        given = json.loads(text)
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict):
        raise InputError("The page sent something that cannot be read. Load it again.")
    check_keys(given, _KEYS, "The request", [])
    return Choices(content=content, **given)
