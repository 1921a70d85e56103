"""What the declaration of a table holds, and the options that several tables share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from errorstrata.inference.adjust import ADJUSTMENTS, ALTERNATIVES
from errorstrata.inference.comparisons import SORTINGS
from errorstrata.jobs import sections
from errorstrata.jobs.keys import TEXTS
from errorstrata.jobs.options import ANALYSES, Option, named
from errorstrata.jobs.sections import Asked
from errorstrata.jobs.typed import named_values, values_in
from errorstrata.report.documents.document import Section
from errorstrata.report.documents.footnotes import comparison_test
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


TERM = Option("term", (str,), metavar="TERM", choices="terms", label="Means of")
BY = Option(
    "by",
    TEXTS,
    "Compare, letter, test or fit trends within each level of this.",
    "TERM",
    choices="factors",
    label="Within each",
    unset="(all together)",
    in_title="within each {}".format,
)
ALPHA = Option(
    "alpha",
    (float,),
    "The level of the tests asked for.  [default: 0.05]",
    label="Significance level",
    unset="0.05",
    in_title="significance level {}".format,
)
WEIGHTS = Option(
    "weights",
    (str,),
    "Margins' weights in the tables asked for.",
    choices=named(WEIGHTINGS),
    in_title="{} weights".format,
)
SCALE = Option(
    "scale",
    (str,),
    "'response' gives ratios, and means carried back.",
    label="Scale",
    unset="as analysed",
    choices={"response": "as measured", "link": "on the link scale"},
    in_title="{} scale".format,
)
ADJUST = Option(
    "adjust",
    (str,),
    f"Allow for multiple comparisons: {', '.join(ADJUSTMENTS)} or scott-knott.",
    "METHOD",
    choices=named(ADJUSTMENTS),
    label="Allow for many comparisons by",
    in_title=comparison_test,
)
CONTROL = Option(
    "control",
    (str, int, float, list),
    "Compare with this level; one for each factor.",
    "LEVEL",
    repeats=True,
    label="Only against this level",
    unset="all pairs",
    in_title="against {}".format,
)
ALTERNATIVE = Option(
    "alternative",
    (str,),
    "One-sided comparisons.  [default: two-sided]",
    choices=named(ALTERNATIVES),
    label="Direction",
    in_title="alternative: {}".format,
)
LSD_METHOD = Option(
    "df_method",
    (str,),
    "How --sed finds its t.",
    choices=named(["satterthwaite", "cochran-cox"]),
    flag="lsd_method",
    in_title=str.title,
)
DEGREE = Option("degree", (int,), "Of the polynomial of --trends.  [default: 1]", label="Degree", unset="1")
AT = Option(
    "at",
    (dict, str, list),
    "Values of a numeric treatment or a covariate, in place of its mean.",
    "X=V,V,...",
    label="At these values of a number",
    unset="its mean; or x=0,50",
    repeats=True,
    from_text=named_values,
)
SLOPE = Option(
    "slope",
    (int, float, list, dict, str),
    "For an economic optimum: the price of a unit of x over that of a unit of the response.",
    "RATIO",
    label="Price ratio",
    unset="0",
    flag="price_ratio",
    in_title="price ratio {}".format,
    from_text=values_in,
)
REACHING = Option(
    "responses",
    (int, float, list, str),
    "The responses whose effective doses are wanted.",
    "Y,Y,...",
    label="The dose for these responses",
    unset="such as 0.5, 0.9",
    flag="reaching",
    from_text=values_in,
)
SORT = Option(
    "sort",
    (str,),
    "Sort the rows of --letters by their means.",
    choices=dict(zip(SORTINGS, ("the highest mean first", "the lowest mean first"), strict=True)),
    label="Order",
    unset="that of the levels",
    in_title="in {} order".format,
)
X = Option("x", (str,), metavar="X", choices="numbers", label="Along")
GENOTYPE = Option("genotype", TEXTS, metavar="GENOTYPE", choices="treatments", label="Genotypes")
ENVIRONMENT = Option(
    "environment",
    TEXTS,
    "The environments, for --ammi, --gge and --stability.",
    "FACTORS",
    choices="treatments",
    label="Environments",
    unset="choose",
)
AXES = Option("axes", (int,), "Of --ammi or --gge.  [default: 2]", label="Axes", unset="2")
SEED = Option("seed", (int,), label="Seed")
