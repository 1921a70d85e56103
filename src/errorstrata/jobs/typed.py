"""Mappings and lists as they are typed on the command line or the page: "x=0,50; variety=a"."""

from contextlib import suppress
from itertools import product
from math import isfinite, prod
from typing import Any

from errorstrata import limits
from errorstrata.data.factor import label_text
from errorstrata.errors import InputError


def _value(text: str) -> Any:
    """A number, unless that would change a label such as 01."""
    with suppress(ValueError):
        if isfinite(number := float(text)) and label_text(number) == text:
            return int(text) if number.is_integer() and "e" not in text else number
    return text


def values_in(text: str) -> Any:
    """One value, or a list of those that commas separate."""
    values = [_value(part.strip()) for part in text.split(",") if part.strip()]
    return values if "," in text else values[0] if values else text


def named_texts(text: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for part in filter(str.strip, text.split(";")):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not (name and equals and value) or name in found:
            raise InputError(f"{part.strip()!r} cannot be used. Give each name once, as in NAME=VALUE; OTHER=VALUE.")
        found[name] = value
    return found


def named_values(text: str) -> dict[str, Any]:
    return {name: values_in(value) for name, value in named_texts(text).items()}


def crossed_rows(text: str) -> dict[str, list[Any]]:
    """A column for each name, with a row for every combination of the values."""
    lists = {name: given if isinstance(given, list) else [given] for name, given in named_values(text).items()}
    if prod(map(len, lists.values())) > limits.MEANS:
        raise InputError(f"These values make more than {limits.MEANS:,} rows. Give fewer.")
    return dict(zip(lists, map(list, zip(*product(*lists.values()), strict=True)), strict=False))
