"""Checks the keys of a spec, and the types of their values."""

from collections.abc import Mapping
from typing import Any

from errorstrata.errors import InputError, suggestion

TEXTS = (str, list)
_TYPE_NAMES = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a decimal number",
    list: "a list",
    dict: "a table",
}


def entries_of(spec: Mapping[str, Any], name: str, allowed: Mapping[str, Any], required: list[str]) -> list[Any]:
    given = spec.get(name, [])
    entries = given if isinstance(given, list) else [given]
    for entry in entries:
        if not isinstance(entry, dict):
            raise InputError(f"{name} must be a table in the spec. Write [[{name}]], with its options below it.")
        check_keys(entry, allowed, f"[[{name}]]", required)
    return entries


def check_keys(given: Mapping[str, Any], allowed: Mapping[str, Any], where: str, required: list[str]) -> None:
    for key, value in given.items():
        if key not in allowed:
            raise InputError(f"{where} has the unknown key {key!r}. {suggestion(key, allowed)}")
        kinds = allowed[key] if isinstance(allowed[key], tuple) else (allowed[key],)
        if type(value) not in kinds:
            raise InputError(f"{key} in {where} must be {' or '.join(_TYPE_NAMES[kind] for kind in kinds)}.")
    if lacking := [key for key in required if key not in given]:
        raise InputError(f"{where} lacks the key {lacking[0]!r}. Add it.")
