"""Groups of options that several commands share, and their translation into requests."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd

from errorstrata.data.table import NUMBER
from errorstrata.errors import InputError
from errorstrata.files.tables import read_by_line
from errorstrata.inference.adjust import ADJUSTMENTS, ALTERNATIVES
from errorstrata.jobs.methods import METHODS, fitter
from errorstrata.jobs.requests import OPTIONS, Request
from errorstrata.mixed.families import DISPERSIONS, FAMILIES
from errorstrata.treatments.margins import WEIGHTINGS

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
    option("--by", metavar="TERM", help="Compare, letter, test or fit trends within each level of this."),
    option(
        "--adjust", metavar="METHOD", help=f"Allow for multiple comparisons: {', '.join(ADJUSTMENTS)} or scott-knott."
    ),
    option("--control", metavar="LEVEL", multiple=True, help="Compare with this level; one for each factor."),
    option("--alternative", type=click.Choice(ALTERNATIVES), help="One-sided comparisons.  [default: two-sided]"),
    option("--scale", type=click.Choice(["response", "link"]), help="'response' gives ratios, and means carried back."),
    option(
        "--split", metavar="FACTOR=DEGREE", multiple=True, help="Parts as lines of the table: dose=2, or as --contrast."
    ),
    option(
        "--trends", metavar="X", multiple=True, help="The polynomial in a numeric factor, or slopes on a covariate."
    ),
    option("--degree", type=int, help="Of that polynomial.  [default: 1]"),
    option("--simple-effects", metavar="TERM", multiple=True, help="Test the term at each level of --by."),
    option("--sed", metavar="TERM", multiple=True, help="Each kind of s.e.d., with its formula."),
    option("--poly", metavar="TERM", multiple=True, help="Split the term by polynomials."),
    option("--contrast", metavar="TERM:NAME=W,W,...", multiple=True, help="Your own contrast: dose:some=-1,1/2,1/2."),
    option(
        "--weights",
        type=click.Choice(WEIGHTINGS),
        help="Margins' weights in the tables asked for.",
    ),
    option("--alpha", type=float, help="The level of the tests asked for.  [default: 0.05]"),
)
mixed = option_group(
    option("--slopes", type=click.Choice(["stratum", "common"]), help="A slope in each stratum (default), or one."),
    option("--df-method", type=click.Choice(["kenward-roger", "satterthwaite"]), help="[default: kenward-roger]"),
    option("--ar1", metavar="FACTOR", help="Autoregressive errors over this factor's levels, in equal steps."),
    option("--variance", metavar="FORMULA", help="A variance model, such as 'ar1(row).ar1(col) + Units'."),
    option("--known", metavar="FACTOR=FILE", multiple=True, help="The matrix for known(FACTOR) in --variance."),
    option("--unit-weights", metavar="COLUMN", help="Divide each error's variance by this column."),
)
counts = option_group(
    option("--family", type=click.Choice(list(FAMILIES)), help="poisson for counts; binomial for successes."),
    option("--total", metavar="COLUMN|N", help="The number of trials, for the binomial."),
    option("--exposure", metavar="COLUMN", help="The area or time to which a Poisson count is proportional."),
    option(
        "--link",
        type=click.Choice([link for links in FAMILIES.values() for link in links]),
        help="[default: log or logit]",
    ),
    option("--dispersion", type=click.Choice(DISPERSIONS), help="How units vary beyond the family.  [default: units]"),
)
predictions = option_group(
    option("--blups", metavar="TERM", multiple=True, help="Ranked predictions of a random term, and its heritability."),
    option("--covariance", metavar="FACTOR", multiple=True, help="The covariances between its levels."),
    option(
        "--check",
        type=click.Choice(["assumptions", "effect-sizes", "slope-homogeneity"]),
        multiple=True,
        help="A further table.",
    ),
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
    "by": ("compare", "letters", "trends", "simple_effects"),
    "alternative": ("compare",),
    "scale": ("compare", "letters"),
    "degree": ("trends",),
    "adjust": ("compare", "letters"),
    "control": ("compare",),
    "lsd_method": ("sed",),
    "alpha": ("compare", "letters", "sed", "trends", "repeated_measures"),
    "weights": ("compare", "letters", "sed", "poly", "contrast", "simple_effects"),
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


def known_files(values: dict[str, Any]) -> list[str]:
    return [text.partition("=")[2].strip() for text in values.get("known", ())]


def method_of(method: str, values: dict[str, Any], frame: pd.DataFrame) -> "partial[Any]":
    """The method with the flags' arguments, waiting for its formula."""
    arguments = given(values, METHODS[method].arguments)
    if "known" in arguments:
        arguments["known"] = assignments("--known", values["known"], "gen=kinship.csv")
    if str(arguments.get("total")).isdecimal() and arguments["total"] not in frame.columns:
        arguments["total"] = int(arguments["total"][:18])
    return fitter(method, arguments, frame, partial(read_by_line, header=1))


def requests_of(values: dict[str, Any]) -> list[Request]:
    requests = []
    shared = {**values, "df_method": values.get("lsd_method"), "control": list(values["control"]) or None}
    for name in given(values, _APPLIES_TO):
        users = [user for user in _APPLIES_TO[name] if user in values]
        if not given(values, users):
            flag, *others = (f"--{option_name.replace('_', '-')}" for option_name in (name, *users))
            raise InputError(f"{flag} does nothing alone. Add {' or '.join(others)}, and a term.")
    for kind in ("compare", "letters", "sed", "simple_effects"):
        requests += [Request(kind, {"term": term, **given(shared, OPTIONS[kind])}) for term in values[kind]]
    requests += [Request("trends", {"x": x, **given(shared, OPTIONS["trends"])}) for x in values["trends"]]
    if values["split"]:
        requests.append(Request("split", {"factors": _parts(values["split"])}))
    for kind, key in (("blups", "term"), ("covariance", "factor"), ("compare_fits", "variance")):
        requests += [Request(kind, {key: text}) for text in values.get(kind, ())]
    if drawing := given(values, ["seed", "permutations"]):
        if "seed" not in drawing:
            raise InputError("--permutations needs --seed, such as --seed 1, so that the result can be repeated.")
        requests.append(Request("permutation_test", drawing))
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
