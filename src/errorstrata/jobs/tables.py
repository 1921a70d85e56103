"""Every further table that can be asked of a fit, declared once.

Its spec key, its flag, its key in JSON, its form on the page and its line of exported Python all come from here. To add
a table, write its public function or method and add an entry to `TABLES`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from errorstrata.inference.adjust import ADJUSTMENTS, ALTERNATIVES, LETTER_ADJUSTMENTS
from errorstrata.jobs import sections
from errorstrata.jobs.keys import TEXTS
from errorstrata.jobs.options import ANALYSES, MIXED, Option, named
from errorstrata.jobs.sections import Asked
from errorstrata.report.documents.document import Section
from errorstrata.treatments.margins import WEIGHTINGS


@dataclass(frozen=True)
class TableKind:
    """`python` is how a program asks for it: "fit.compare", "es.manova", or "es.power" with `of_design`.

    The first of its `options`, if it has any, is required. `title` may hold their values in braces, and `lists_options`
    adds the others to it. A table with `help` gets a flag from its name, and one with no options is a `--check`. `form`
    is the title of its form on the page. In a spec, one that is `named_alone` is a list of names, with no options.
    """

    python: str
    title: str
    options: tuple[Option, ...] = ()
    methods: tuple[str, ...] = ANALYSES
    help: str = ""
    form: str = ""
    layout: Callable[[Asked], list[Section]] = sections.plain
    defaults: Mapping[str, Any] = field(default_factory=dict)
    lists_options: bool = False
    named_alone: bool = False
    of_design: bool = False

    @property
    def name(self) -> str:
        return self.python.partition(".")[2]

    @property
    def is_member(self) -> bool:
        """Whether it is a method or property, which takes its first option by position."""
        return self.python.startswith("fit.")

    @property
    def by_name(self) -> dict[str, Option]:
        return {option.name: option for option in self.options}

    @property
    def required(self) -> list[str]:
        return [option.name for option in self.options[:1]]


_TERM = Option("term", (str,), metavar="TERM", choices="terms", label="Means of")
_BY = Option(
    "by",
    TEXTS,
    "Compare, letter, test or fit trends within each level of this.",
    "TERM",
    choices="factors",
    label="Within each",
    unset="(all together)",
)
_ALPHA = Option(
    "alpha", (float,), "The level of the tests asked for.  [default: 0.05]", label="Significance level", unset="0.05"
)
_WEIGHTS = Option("weights", (str,), "Margins' weights in the tables asked for.", choices=named(WEIGHTINGS))
_SCALE = Option(
    "scale",
    (str,),
    "'response' gives ratios, and means carried back.",
    label="Scale",
    unset="as analysed",
    choices={"response": "as measured", "link": "on the link scale"},
)
_ADJUST = Option(
    "adjust",
    (str,),
    f"Allow for multiple comparisons: {', '.join(ADJUSTMENTS)} or scott-knott.",
    "METHOD",
    choices=named(ADJUSTMENTS),
    label="Allow for many comparisons by",
)
_CONTROL = Option(
    "control",
    (str, int, float, list),
    "Compare with this level; one for each factor.",
    "LEVEL",
    repeats=True,
    label="Only against this level",
    unset="all pairs",
)
_ALTERNATIVE = Option(
    "alternative",
    (str,),
    "One-sided comparisons.  [default: two-sided]",
    choices=named(ALTERNATIVES),
    label="Direction",
)
_LSD_METHOD = Option(
    "df_method", (str,), "How --sed finds its t.", choices=named(["satterthwaite", "cochran-cox"]), flag="lsd_method"
)
_DEGREE = Option("degree", (int,), "Of the polynomial of --trends.  [default: 1]", label="Degree", unset="1")
_SEED = Option("seed", (int,), label="Seed")
_PLANNED = ("design", "anova")

_KINDS = [
    TableKind(
        "fit.compare",
        "Comparisons of {term}",
        (_TERM, _BY, _ADJUST, _ALTERNATIVE, _CONTROL, _SCALE, _ALPHA, _WEIGHTS),
        help="Compare the term's means in pairs.",
        form="Comparisons in pairs",
        lists_options=True,
    ),
    TableKind(
        "fit.letters",
        "Letters of {term}",
        (_TERM, _BY, replace(_ADJUST, choices=named(LETTER_ADJUSTMENTS)), _SCALE, _ALPHA, _WEIGHTS),
        help="Give the term's means letters.",
        form="Letters",
        layout=sections.letters,
        lists_options=True,
    ),
    TableKind(
        "fit.sed",
        "Errors of differences of {term}",
        (_TERM, _ALPHA, _WEIGHTS, _LSD_METHOD),
        help="Each kind of s.e.d., with its formula.",
        layout=sections.sed,
        lists_options=True,
    ),
    TableKind(
        "fit.simple_effects",
        "Simple effects of {term}",
        (
            replace(_TERM, label="Test", choices="factors"),
            replace(_BY, label="At each level of", unset="choose"),
            _WEIGHTS,
        ),
        help="Test the term at each level of --by.",
        form="Simple effects",
        defaults={"by": None},
        lists_options=True,
    ),
    TableKind(
        "fit.trends",
        "Trends in {x}",
        (Option("x", (str,), metavar="X", choices="columns", label="Factor or covariate"), _BY, _DEGREE, _ALPHA),
        help="The polynomial in a numeric factor, or slopes on a covariate.",
        form="Fitted polynomials and slopes",
        lists_options=True,
    ),
    TableKind(
        "fit.contrast",
        "Contrasts of {term}",
        (
            replace(_TERM, label="Along the levels of"),
            Option("weights", (str, dict), flag=""),
            replace(_WEIGHTS, name="margins", flag="weights"),
        ),
        form="Linear and curved trends",
        layout=sections.contrast,
        defaults={"weights": "poly"},
        lists_options=True,
    ),
    TableKind("fit.split", "Lines and their parts", (Option("factors", (dict,)),), layout=sections.split),
    TableKind(
        "fit.blups",
        "Predictions of {term}",
        (Option("term", (str,), metavar="TERM", choices="groupings", label="Predict (BLUP)"),),
        MIXED,
        "Ranked predictions of a random term, and its heritability.",
        "Predictions of random effects",
        sections.blups,
        named_alone=True,
    ),
    TableKind(
        "fit.covariance",
        "Covariances between the levels of {factor}",
        (Option("factor", (str,), metavar="FACTOR"),),
        MIXED,
        "The covariances between its levels.",
        named_alone=True,
    ),
    TableKind(
        "es.compare_fits",
        "Variance models compared",
        (Option("variance", (str,), metavar="VARIANCE"), Option("blocks", (str,), flag="")),
        ("reml",),
        "Test against this variance model; '' for none.",
        layout=sections.compare_fits,
    ),
    TableKind(
        "es.permutation_test",
        "Randomization tests (seed {seed})",
        (_SEED, Option("permutations", (int,))),
        ("anova",),
        form="Randomization tests",
        layout=sections.permutation_test,
    ),
    TableKind(
        "es.repeated_measures",
        "Repeated measures",
        (Option("subject", (str,), metavar="SUBJECT", choices="groupings", label="Subjects"), _ALPHA),
        ("anova",),
        "Test sphericity within this block term.",
        "Sphericity of repeated measures",
        sections.repeated_measures,
    ),
    TableKind("es.effect_sizes", "Effect sizes", form="Add effect sizes", layout=sections.effect_sizes),
    TableKind("es.assumptions", "Assumptions", layout=sections.assumptions),
    TableKind(
        "es.among_within",
        "Slopes among and within classes",
        methods=("anova",),
        form="Slopes among and within classes",
        layout=sections.among_within,
    ),
    TableKind(
        "es.covariate_effects",
        "Did the treatments affect the covariates?",
        methods=("anova",),
        form="Did the treatments affect the covariates?",
    ),
    TableKind(
        "es.slope_homogeneity",
        "Do slopes differ between treatments?",
        form="Do slopes differ between treatments?",
        layout=sections.slope_homogeneity,
    ),
    TableKind(
        "es.manova", "Response and covariates jointly", methods=("anova",), form="Response and covariates jointly"
    ),
    TableKind(
        "fit.expected_mean_squares",
        "Expected mean squares",
        methods=_PLANNED,
        layout=sections.expected_mean_squares,
        of_design=True,
    ),
    TableKind(
        "es.power",
        "Power",
        (Option("components", (dict,)), Option("means", (dict,)), Option("analysed_as", (str,)), _ALPHA),
        _PLANNED,
        layout=sections.power,
        of_design=True,
    ),
    TableKind(
        "es.randomize",
        "Field plan (seed {seed})",
        (_SEED, Option("keep", TEXTS), Option("relabel", (bool,))),
        _PLANNED,
        layout=sections.randomize,
        of_design=True,
    ),
]
TABLES = {kind.name: kind for kind in _KINDS}


def tables_of(method: str) -> list[TableKind]:
    return [kind for kind in TABLES.values() if method in kind.methods]


def shared_options(method: str) -> dict[str, tuple[Option, list[str]]]:
    """The flags that tables share on the command line: each one's option, and the tables that take it."""
    found: dict[str, tuple[Option, list[str]]] = {}
    for kind in (kind for kind in tables_of(method) if not kind.of_design):
        for option in (option for option in kind.options[1:] if option.help):
            found.setdefault(option.flag_name, (option, []))[1].append(kind.name)
    return found
