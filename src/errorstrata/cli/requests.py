"""The flags that ask for further tables, and their translation into requests.

A table's first option is its flag's value. Its other options are flags that all tables share, such as --alpha. Three
tables need more than a name, and have flags of their own.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import click

from errorstrata.cli.options import assignments, declared_flag, given, numbers, option, option_group
from errorstrata.errors import InputError
from errorstrata.jobs.flags import flag_of
from errorstrata.jobs.requests import Request
from errorstrata.jobs.tables import TABLES, shared_options, tables_of

_OWN_FLAGS = {
    "split": [
        option(
            "--split",
            metavar="FACTOR=DEGREE",
            multiple=True,
            help="Parts as lines of the table: dose=2, or as --contrast.",
        )
    ],
    "contrast": [
        option("--poly", metavar="TERM", multiple=True, help="Split the term by polynomials."),
        option(
            "--contrast", metavar="TERM:NAME=W,W,...", multiple=True, help="Your own contrast: dose:some=-1,1/2,1/2."
        ),
    ],
    "permutation_test": [
        option("--permutations", type=int, help="Randomization tests with so many permutations.  [default: 9999]"),
        option("--seed", type=int, help="Randomization tests with this seed."),
    ],
}


def table_flags(method: str) -> Callable[[Any], Any]:
    kinds = tables_of(method)
    flags = [option("--means", metavar="TERM", multiple=True, help="Show these tables of means, and no others.")]
    for kind in kinds:
        if kind.help:
            flags.append(option(flag_of(kind.name), metavar=kind.options[0].metavar, multiple=True, help=kind.help))
        flags += _OWN_FLAGS.get(kind.name, [])
    checks = click.Choice([kind.name.replace("_", "-") for kind in kinds if not kind.options])
    flags.append(option("--check", type=checks, multiple=True, help="A further table."))
    return option_group(*flags, *(declared_flag(shared) for shared, _ in shared_options(method).values()))


def requests_of(method: str, values: dict[str, Any]) -> list[Request]:
    asked = [
        (kind.name, {kind.required[0]: text}) for kind in tables_of(method) if kind.help for text in values[kind.name]
    ]
    asked += [*_with_own_flags(values), *((name.replace("-", "_"), {}) for name in values["check"])]
    if values["predict"]:  # Each --predict adds columns to the same rows.
        asked = [*(one for one in asked if one[0] != "predict"), ("predict", {"new": "; ".join(values["predict"])})]
    chosen = given(values, shared_options(method))
    for flag, (_, users) in shared_options(method).items():
        if flag in chosen and not any(name in users for name, _ in asked):
            raise InputError(
                f"{flag_of(flag)} does nothing alone. Add "
                f"{' or '.join(flag_of(TABLES[name].function) for name in users)}, and a term."
            )
    requests = []
    for name, options in asked:
        for declared in (declared for declared in TABLES[name].options[1:] if declared.flag_name in chosen):
            value = chosen[declared.flag_name]
            options[declared.name] = list(value) if declared.repeats else value
        requests.append(Request(name, options))
    return requests


def _with_own_flags(values: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    if values["split"]:
        yield "split", {"factors": _parts(values["split"])}
    if drawing := given(values, ["seed", "permutations"]):
        if "seed" not in drawing:
            raise InputError("--permutations needs --seed, such as --seed 1, so that the result can be repeated.")
        yield "permutation_test", drawing
    if values["at"]:
        yield from (("means_at", {"term": term}) for term in values["means"])
    yield from (("contrast", {"term": term}) for term in values["poly"])
    written: dict[str, dict[str, list[float]]] = {}
    for label, weights in assignments("--contrast", values["contrast"], "'nitrogen:some=-3,1,1,1'").items():
        term, _, name = label.rpartition(":")
        written.setdefault(term or name, {})[name] = numbers("--contrast", weights)
    yield from (("contrast", {"term": term, "weights": weights}) for term, weights in written.items())


def _parts(texts: Iterable[str]) -> dict[str, Any]:
    factors: dict[str, Any] = {}
    for label, value in assignments("--split", texts, "nitrogen=2").items():
        factor, colon, name = label.rpartition(":")
        if colon and isinstance(factors.setdefault(factor, {}), dict):
            factors[factor][name] = numbers("--split", value)
        elif not colon and value.isdecimal() and name not in factors:
            factors[name] = int(value[:9])
        else:
            raise InputError("--split gives a factor a degree, as in dose=2, or contrasts, as in 'dose:some=-2,1,1'.")
    return factors
