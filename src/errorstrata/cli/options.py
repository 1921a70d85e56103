"""Groups of options that several commands share, and their translation into requests."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from errorstrata.data.table import NUMBER
from errorstrata.errors import InputError
from errorstrata.inference.adjust import ADJUSTMENTS
from errorstrata.jobs.requests import OPTIONS, Request

option = click.option


def option_group(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        for flag in reversed(options):
            function = flag(function)
        return function

    return decorate


structure = option_group(
    option("--blocks", "-b", metavar="FORMULA", help="The block structure, such as 'block/variety/nitrogen'."),
    option("--random", metavar="FACTORS", help="Treatment factors whose levels are a sample, joined by +."),
)
model = option_group(
    option("--covariates", "-c", metavar="EXPRESSIONS", multiple=True, help="Covariates, such as 'z + log(w)'."),
    option("--ss-type", type=click.IntRange(1, 3), help="The type of sums of squares."),
)
inference = option_group(
    option("--means", metavar="TERM", multiple=True, help="Show these tables of means, and no others."),
    option("--compare", metavar="TERM", multiple=True, help="Compare the term's means in pairs."),
    option("--letters", metavar="TERM", multiple=True, help="Give the term's means letters."),
    option("--by", metavar="TERM", help="Compare and letter within each level of this."),
    option("--adjust", type=click.Choice(ADJUSTMENTS), help="Allow for multiple comparisons."),
    option("--control", metavar="LEVEL", multiple=True, help="Compare with this level; one for each factor."),
    option("--sed", metavar="TERM", multiple=True, help="Each kind of s.e.d., with its formula."),
    option("--poly", metavar="TERM", multiple=True, help="Split the term by polynomials."),
    option("--contrast", metavar="TERM:NAME=W,W,...", multiple=True, help="Your own contrast: dose:some=-1,1/2,1/2."),
    option(
        "--weights",
        type=click.Choice(["replication", "equal"]),
        help="Margins' weights in the tables asked for.",
    ),
    option("--alpha", type=float, help="The level of the tests asked for.  [default: 0.05]"),
)
output = option_group(
    option(
        "--format",
        "kind",
        type=click.Choice(["text", "json"]),
        help="The form of the output.  [default: text]",
    ),
    option("--output", "-o", type=click.Path(path_type=Path), help="Write .html .docx .tex .xlsx .md .json or .txt."),
)

_APPLIES_TO = {
    "by": ("compare", "letters"),
    "adjust": ("compare", "letters"),
    "control": ("compare",),
    "lsd_method": ("sed",),
    "alpha": ("compare", "letters", "sed", "repeated_measures"),
    "weights": ("compare", "letters", "sed", "poly", "contrast"),
}


def given(values: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: values[name] for name in names if values.get(name) not in (None, ())}


def split(text: str, separator: str = ",") -> list[str]:
    return [part.strip() for part in text.split(separator)]


def assignments(flag: str, texts: Iterable[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value) or name in found:
            raise InputError(f"{flag} {text!r} cannot be used. Give each name once, as in {flag} {example}.")
        found[name] = value
    return found


def numbers(flag: str, text: str) -> list[float]:
    """Decimals, or fractions such as 1/3."""
    fractions = [split(part if "/" in part else f"{part}/1", "/") for part in split(text)]
    if not all(
        len(fraction) == 2 and all(map(NUMBER.fullmatch, fraction)) and float(fraction[1]) for fraction in fractions
    ):
        raise InputError(f"{flag} needs numbers separated by commas, such as -1,0.5,1/2, not {text!r}.")
    return [float(top) / float(bottom) for top, bottom in fractions]


def requests_of(values: dict[str, Any]) -> list[Request]:
    requests = []
    shared = {**values, "df_method": values.get("lsd_method"), "control": list(values["control"]) or None}
    for name in given(values, _APPLIES_TO):
        users = [user for user in _APPLIES_TO[name] if user in values]
        if not given(values, users):
            flag, *others = (f"--{option_name.replace('_', '-')}" for option_name in (name, *users))
            raise InputError(f"{flag} does nothing alone. Add {' or '.join(others)}, and a term.")
    for kind in ("compare", "letters", "sed"):
        requests += [Request(kind, {"term": term, **given(shared, OPTIONS[kind])}) for term in values[kind]]
    margins = given({"margins": values["weights"]}, ["margins"])
    requests += [Request("contrast", {"term": term, **margins}) for term in values["poly"]]
    written: dict[str, dict[str, list[float]]] = {}
    for label, weights in assignments("--contrast", values["contrast"], "'nitrogen:some=-3,1,1,1'").items():
        term, _, name = label.rpartition(":")
        written.setdefault(term or name, {})[name] = numbers("--contrast", weights)
    requests += [
        Request("contrast", {"term": term, "weights": weights, **margins}) for term, weights in written.items()
    ]
    requests += [Request(kind.replace("-", "_"), {}) for kind in values.get("check", ())]
    if values.get("repeated_measures"):
        requests.append(
            Request("repeated_measures", {"subject": values["repeated_measures"], **given(values, ["alpha"])})
        )
    return requests
