"""Arguments written as the words of a command line."""

import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from errorstrata.errors import listing

_SAFE_IN_DOUBLE_QUOTES = re.compile(r'[^"`$\\!%\n]*')


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def for_shell(word: str) -> str:
    """Double quotes where they will do, since Windows knows no others."""
    if shlex.quote(word) != word and _SAFE_IN_DOUBLE_QUOTES.fullmatch(word):
        return f'"{word}"'
    return shlex.quote(word)


def flags_of(arguments: Mapping[str, Any]) -> list[str]:
    """A list repeats its flag. An empty one is the empty text."""
    words = []
    for name, given in arguments.items():
        value = _as_typed(name, given)
        for item in map(str, (value or [""]) if isinstance(value, list) else [value]):
            words += [f"{flag_of(name)}={item}"] if item.startswith("-") else [flag_of(name), item]
    return words


def _as_typed(name: str, value: Any) -> Any:
    """The options that choose rows have commas within one flag."""
    if name == "spread":
        return ",".join(_as_list(value))
    if name == "where":
        return [f"{column}={_with_commas(_as_list(values))}" for column, values in value.items()]
    if name == "exclude":
        return [
            _with_commas(f"{column}={one}" for column, values in exclusion.items() for one in _as_list(values))
            for exclusion in _as_list(value)
        ]
    return value


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _with_commas(items: Iterable[Any]) -> str:
    """An item that is empty, or holds a comma or a quotation mark, is quoted as in a CSV file."""
    texts = map(str, items)
    return ",".join(text if re.fullmatch(r'[^,"]+', text) else '"' + text.replace('"', '""') + '"' for text in texts)


def remedy_as_flags(remedy: Mapping[str, Any]) -> str:
    """What to change on the command line, as a clause."""
    changes = dict(remedy)
    method, formula = changes.pop("method", "read_table"), changes.pop("formula", None)
    if "keep" in changes:
        changes["keep"] = ",".join(changes["keep"])
    given = " ".join(map(for_shell, flags_of({name: value for name, value in changes.items() if value is not None})))
    clauses = [f"run errorstrata {method}" if method != "read_table" else ""]
    clauses += [f"write the formula {for_shell(formula)}" if formula else "", f"give {given}" if given else ""]
    clauses += [f"leave out {flag_of(name)}" for name, value in changes.items() if value is None]
    return listing(filter(None, clauses))
