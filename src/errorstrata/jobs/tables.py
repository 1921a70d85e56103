"""Every further table that can be asked of a fit, declared once.

Its spec key, its flag, its key in JSON, its form on the page and its line of exported Python all come from here. To add
a table, write its public function or method and add an entry to `TABLES`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from errorstrata.inference.adjust import ADJUSTMENTS, ALTERNATIVES, LETTER_ADJUSTMENTS
from errorstrata.inference.curve_models import CURVES
from errorstrata.jobs import sections
from errorstrata.jobs.keys import TEXTS
from errorstrata.jobs.options import ANALYSES, MIXED, Option, named
from errorstrata.jobs.sections import Asked
from errorstrata.jobs.typed import crossed_rows, named_texts, named_values, values_in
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
    called: str = ""

    @property
    def function(self) -> str:
        return self.python.partition(".")[2]

    @property
    def name(self) -> str:
        """Its key in a spec: that of its function, unless it is `called` otherwise."""
        return self.called or self.function

    def arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options as its function takes them, with the defaults. What was typed as text is read."""
        options = {**self.defaults, **given}
        for name, value in options.items():
            texts = value if isinstance(value, list) else [value]
            if (read := self.by_name[name].from_text) and texts and all(isinstance(text, str) for text in texts):
                options[name] = read(";".join(texts) if read is not values_in else ",".join(texts))
        return options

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
_AT = Option(
    "at",
    (dict, str, list),
    "Values of a numeric treatment or a covariate, in place of its mean.",
    "X=V,V,...",
    label="At these values of a number",
    unset="its mean; or x=0,50",
    repeats=True,
    from_text=named_values,
)
_SLOPE = Option(
    "slope",
    (int, float, list, dict, str),
    "For an economic optimum: the price of a unit of x over that of a unit of the response.",
    "RATIO",
    label="Price ratio",
    unset="0",
    flag="price_ratio",
    from_text=values_in,
)
_REACHING = Option(
    "responses",
    (int, float, list, str),
    "The responses whose effective doses are wanted.",
    "Y,Y,...",
    label="The dose for these responses",
    unset="such as 0.5, 0.9",
    flag="reaching",
    from_text=values_in,
)
_X = Option("x", (str,), metavar="X", choices="numbers", label="Along")
_SEED = Option("seed", (int,), label="Seed")
_PLANNED = ("design", "anova")

_KINDS = [
    TableKind(
        "fit.compare",
        "Comparisons of {term}",
        (_TERM, _BY, _ADJUST, _ALTERNATIVE, _CONTROL, _SCALE, _ALPHA, _WEIGHTS, _AT),
        help="Compare the term's means in pairs.",
        form="Comparisons in pairs",
        lists_options=True,
    ),
    TableKind(
        "fit.letters",
        "Letters of {term}",
        (_TERM, _BY, replace(_ADJUST, choices=named(LETTER_ADJUSTMENTS)), _SCALE, _ALPHA, _WEIGHTS, _AT),
        help="Give the term's means letters.",
        form="Letters",
        layout=sections.letters,
        lists_options=True,
    ),
    TableKind(
        "fit.sed",
        "Errors of differences of {term}",
        (_TERM, _ALPHA, _WEIGHTS, _LSD_METHOD, _AT),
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
            _AT,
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
        help="The polynomial in a numeric treatment or factor, or slopes on a covariate.",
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
            _AT,
        ),
        form="Linear and curved trends",
        layout=sections.contrast,
        defaults={"weights": "poly"},
        lists_options=True,
    ),
    TableKind(
        "fit.means",
        "Means of {term}",
        (_TERM, _AT, _SCALE, _ALPHA, _WEIGHTS),
        form="Means at chosen values",
        lists_options=True,
        called="means_at",
    ),
    TableKind(
        "fit.predict",
        "Predictions",
        (
            Option(
                "new",
                (dict, str, list),
                metavar="X=V,V;A=a,b",
                label="For each combination of",
                unset="x=0,50; A=a",
                from_text=crossed_rows,
            ),
            Option(
                "interval",
                (str,),
                "Limits for the mean (default), or for a new unit.",
                choices={"mean": "the mean", "unit": "a new unit"},
                label="Limits for",
            ),
            _SCALE,
            _ALPHA,
        ),
        help="Predict at every combination of these values.",
        form="Predictions at new values",
        lists_options=True,
    ),
    TableKind(
        "fit.optimum",
        "Optimum over {over}",
        (
            Option("over", TEXTS, metavar="X,X,...", label="Over the numeric treatments", unset="x, z"),
            _BY,
            _SLOPE,
            _ALPHA,
        ),
        help="Where the fitted response is highest, lowest or level.",
        form="Optimum",
        lists_options=True,
    ),
    TableKind(
        "fit.effective_dose",
        "Effective doses of {x}",
        (_X, _REACHING, _BY, _ALPHA),
        help="The values of X that give the responses in --reaching.",
        form="Effective doses",
        defaults={"responses": None},
    ),
    TableKind(
        "fit.curve",
        "Curve in {x}",
        (
            replace(_X, choices="factors"),
            Option("model", (str,), "The curve of --curve.", choices=named(CURVES), label="Curve", unset="choose"),
            _BY,
            Option(
                "fixed",
                (dict, str, list),
                "A known parameter of --curve.",
                "NAME=VALUE",
                label="Known parameters",
                unset="none; or bottom=0",
                repeats=True,
                from_text=named_values,
            ),
            replace(_SLOPE, then="optimum", unset="no optimum"),
            replace(_REACHING, then="effective_dose"),
        ),
        help="A nonlinear curve through a factor's means; see --model.",
        form="Nonlinear curves",
        layout=sections.curve,
        defaults={"model": None},
    ),
    TableKind(
        "fit.derived",
        "Functions of the variance components",
        (
            Option(
                "functions",
                (dict, str, list),
                metavar="NAME=EXPRESSION",
                label="Function",
                unset="total=V[Block] + V[Units]",
                from_text=named_texts,
            ),
            _ALPHA,
        ),
        help="A function of the variance components, such as 'total=V[Block] + V[Units]'.",
        form="Functions of variance components",
    ),
    TableKind("fit.coefficients", "Coefficients", form="Add the coefficients", layout=sections.coefficients),
    TableKind("fit.vcov", "Covariances of the coefficients", form="Add their covariances", layout=sections.with_index),
    TableKind("fit.fitted", "Fitted values", form="Add the fitted values", layout=sections.with_index),
    TableKind("es.lack_of_fit", "Lack of fit", form="Test the lack of fit"),
    TableKind("es.lenth_test", "Lenth's test", methods=("anova",), form="Lenth's test", layout=sections.lenth_test),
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
