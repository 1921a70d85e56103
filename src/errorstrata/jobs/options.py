"""Every option of an analysis, declared once. Spec keys, flags, the page's controls and exported Python come from here.

To add an option, give the function its argument and add a line to `ANALYSIS_OPTIONS`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from errorstrata.jobs.keys import TEXTS
from errorstrata.mixed.families.family import FAMILIES
from errorstrata.mixed.families.links import LINKS

ANALYSES = ("anova", "reml", "glmm")
MIXED = ("reml", "glmm")
# A spec's `method`, and the public function that it names.
FUNCTIONS = {"design": "Design", **{method: method for method in ANALYSES}}


@dataclass(frozen=True)
class Option:
    """An argument of an analysis or of a table.

    `types` are those that it may have in a spec. `methods` take it, if it is an analysis's.
    On the command line it has `help`, a `metavar` and perhaps a `short` flag; `flag` is its name there, if that is not
    its own, and is empty if it has none. One that `repeats` may be given several times.
    On the page it has a control if it has a `label`. `choices` maps each value to its words there, or names a list that
    depends on the data: "columns", "factors" (the fixed ones), "treatments", "terms" or "groupings". `unset` describes
    leaving it out. If the argument is a mapping or a list, `from_text` makes it from what was typed. An option with
    `then` is no argument of its table, but of that method of the table's result.

    `in_title` is how a table's title gives its value, and `assumes` is what the page says of a remedy that sets it.
    """

    name: str
    types: tuple[type, ...]
    help: str = ""
    metavar: str | None = None
    methods: tuple[str, ...] = ()
    choices: Mapping[Any, str] | str = ""
    label: str = ""
    unset: str = "default"
    short: str = ""
    flag: str | None = None
    repeats: bool = False
    from_text: Callable[[str], Any] | None = None
    then: str = ""
    in_title: Callable[[str], str] | None = None
    assumes: str = ""

    @property
    def flag_name(self) -> str:
        """With underscores, as click gives its value."""
        return self.name if self.flag is None else self.flag

    @property
    def is_number(self) -> bool:
        return str not in self.types and bool({int, float} & set(self.types))


def named(values: Iterable[str]) -> dict[str, str]:
    """Choices that are their own words."""
    return {value: value for value in values}


ANALYSIS_OPTIONS = [
    Option(
        "family",
        (str,),
        "The distribution of the response.",
        methods=("glmm",),
        choices={name: family.summary for name, family in FAMILIES.items()},
    ),
    Option(
        "total",
        (str, int),
        "The number of trials, for the binomial.",
        "COLUMN|N",
        ("glmm",),
        assumes="each value is a number out of {}",
    ),
    Option(
        "exposure",
        (str,),
        "The area or time to which a count is proportional (an offset).",
        "COLUMN",
        ("glmm",),
        assumes="a count is proportional to {}",
    ),
    Option("link", (str,), "[default: log or logit]", methods=("glmm",), choices=named(LINKS)),
    Option(
        "dispersion",
        (str,),
        "How units vary beyond the family (overdispersion).  [default: units]",
        methods=("glmm",),
        choices={"units": "a variance of their own", "scale": "a multiplier", "none": "none"},
        assumes="units may vary by more than chance alone would give",
    ),
    Option(
        "estimation",
        (str,),
        "[default: pseudo-likelihood for poisson and binomial, and otherwise laplace]",
        methods=("glmm",),
        label="Estimation",
        choices={"pseudo-likelihood": "pseudo-likelihood", "laplace": "maximum likelihood (Laplace)"},
        assumes="the model is fitted by the method of {}",
    ),
    Option(
        "frequency",
        (str,),
        "This column says how many units each row stands for.",
        "COLUMN",
        ("glmm",),
        "columns",
        "Units that each row stands for",
        "one",
    ),
    Option(
        "blocks",
        (str,),
        "The block structure, such as 'block/variety/nitrogen'.",
        "FORMULA",
        tuple(FUNCTIONS),
        short="-b",
    ),
    Option(
        "random",
        TEXTS,
        "Treatment factors whose levels are a sample, joined by +.",
        "FACTORS",
        tuple(FUNCTIONS),
        assumes="the levels of {} are a sample, and the conclusions are meant for others like them",
    ),
    Option(
        "numeric",
        TEXTS,
        "Treatments that are numbers, not factors, joined by +.",
        "COLUMNS",
        tuple(FUNCTIONS),
        label="Treatments that are numbers, with a slope",
        unset="none",
        repeats=True,
        assumes="the response follows a straight line in {}",
    ),
    Option("covariates", TEXTS, "Covariates, such as 'z + log(w)'.", "EXPRESSIONS", ANALYSES, short="-c", repeats=True),
    Option(
        "ss_type",
        (int,),
        "The type of sums of squares.",
        methods=ANALYSES,
        label="Sums of squares",
        choices={1: "type 1: in sequence", 2: "type 2", 3: "type 3: each after all others"},
        assumes="each term should be tested as type {} tests it, whatever order the terms are written in",
    ),
    Option(
        "slopes",
        (str,),
        "A slope in each stratum (default), or one.",
        methods=MIXED,
        label="Slopes on covariates",
        choices={"stratum": "one in each stratum", "common": "one in all"},
        assumes="a covariate has the same slope between large units as within them",
    ),
    Option(
        "df_method",
        (str,),
        "[default: kenward-roger]",
        methods=MIXED,
        label="Degrees of freedom",
        choices={"kenward-roger": "Kenward-Roger", "satterthwaite": "Satterthwaite"},
    ),
    Option(
        "ar1",
        (str,),
        "Autoregressive errors over this factor's levels, in equal steps.",
        "FACTOR",
        MIXED,
        "factors",
        "Errors correlated in equal steps of",
        "none",
        assumes="errors are more alike the closer they are in {}",
    ),
    Option(
        "variance",
        (str,),
        "A variance model, such as 'ar1(row).ar1(col) + Units'.",
        "FORMULA",
        MIXED,
        assumes="units may differ in their variances, or be correlated, as the model {} allows",
    ),
    Option(
        "known",
        (dict,),
        "The matrix for known(FACTOR) in --variance; or markers:FILE, for their kinship.",
        "FACTOR=FILE",
        MIXED,
        repeats=True,
    ),
    Option(
        "unit_weights",
        (str,),
        "Divide each error's variance by this column.",
        "COLUMN",
        MIXED,
        "columns",
        "Weights",
        "none",
    ),
    Option(
        "unit_variances",
        (str,),
        "This column has each error's known variance.",
        "COLUMN",
        ("reml",),
        "columns",
        "Known variances of the errors",
        "none",
    ),
    Option("accept", TEXTS, "Make the warning with this code a plain note.", "CODE", tuple(FUNCTIONS), repeats=True),
]


def options_of(method: str) -> dict[str, Option]:
    return {option.name: option for option in ANALYSIS_OPTIONS if method in option.methods}


def types_of(options: Mapping[str, Option]) -> dict[str, tuple[type, ...]]:
    """For `check_keys`."""
    return {name: option.types for name, option in options.items()}
