"""Every further table that can be asked of a fit, declared once.

Its spec key, its flag, its key in JSON, its form on the page and its line of exported Python all come from here. To add
a table, write its public function or method and add an entry to `TABLES`.
"""

from dataclasses import replace

from errorstrata.inference.adjust import LETTER_ADJUSTMENTS
from errorstrata.inference.curve_models import CURVES
from errorstrata.jobs import sections
from errorstrata.jobs.keys import TEXTS
from errorstrata.jobs.options import MIXED, Option, named
from errorstrata.jobs.table_kind import (
    ADJUST,
    ALPHA,
    ALTERNATIVE,
    AT,
    AXES,
    BY,
    CONTROL,
    DEGREE,
    ENVIRONMENT,
    GENOTYPE,
    LSD_METHOD,
    REACHING,
    SCALE,
    SEED,
    SLOPE,
    SORT,
    TERM,
    WEIGHTS,
    TableKind,
    X,
)
from errorstrata.jobs.typed import crossed_rows, named_texts, named_values

_PLANNED = ("design", "anova")

_KINDS = [
    TableKind(
        "fit.compare",
        "Comparisons of {term}",
        (TERM, BY, ADJUST, ALTERNATIVE, CONTROL, SCALE, ALPHA, WEIGHTS, AT),
        help="Compare the term's means in pairs.",
        form="Comparisons in pairs",
        layout=sections.compare,
        lists_options=True,
    ),
    TableKind(
        "fit.letters",
        "Letters of {term}",
        (TERM, BY, replace(ADJUST, choices=named(LETTER_ADJUSTMENTS)), SORT, SCALE, ALPHA, WEIGHTS, AT),
        help="Give the term's means letters.",
        form="Letters",
        layout=sections.letters,
        lists_options=True,
    ),
    TableKind(
        "fit.sed",
        "Errors of differences of {term}",
        (TERM, ALPHA, WEIGHTS, LSD_METHOD, AT),
        help="Each kind of s.e.d., with its formula.",
        layout=sections.sed,
        lists_options=True,
    ),
    TableKind(
        "fit.simple_effects",
        "Simple effects of {term}",
        (
            replace(TERM, label="Test", choices="factors"),
            replace(BY, label="At each level of", unset="choose"),
            WEIGHTS,
            AT,
        ),
        help="Test the term at each level of --by.",
        form="Simple effects",
        defaults={"by": None},
        lists_options=True,
    ),
    TableKind(
        "fit.trends",
        "Trends in {x}",
        (Option("x", (str,), metavar="X", choices="columns", label="Factor or covariate"), BY, DEGREE, ALPHA),
        help="The polynomial in a numeric treatment or factor, or slopes on a covariate.",
        form="Fitted polynomials and slopes",
        lists_options=True,
    ),
    TableKind(
        "fit.contrast",
        "Contrasts of {term}",
        (
            replace(TERM, label="Along the levels of"),
            Option(
                "weights", (str, dict), flag="", in_title=lambda weights: "polynomials" if weights == "poly" else ""
            ),
            replace(WEIGHTS, name="margins", flag="weights"),
            AT,
        ),
        form="Linear and curved trends",
        layout=sections.contrast,
        defaults={"weights": "poly"},
        lists_options=True,
    ),
    TableKind(
        "fit.means",
        "Means of {term}",
        (TERM, AT, SCALE, ALPHA, WEIGHTS),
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
            SCALE,
            ALPHA,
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
            BY,
            SLOPE,
            ALPHA,
        ),
        help="Where the fitted response is highest, lowest or level.",
        form="Optimum",
        lists_options=True,
    ),
    TableKind(
        "fit.effective_dose",
        "Effective doses of {x}",
        (X, REACHING, BY, ALPHA),
        help="The values of X that give the responses in --reaching.",
        form="Effective doses",
        defaults={"responses": None},
    ),
    TableKind(
        "fit.curve",
        "Curve in {x}",
        (
            replace(X, choices="factors"),
            Option("model", (str,), "The curve of --curve.", choices=named(CURVES), label="Curve", unset="choose"),
            BY,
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
            replace(SLOPE, then="optimum", unset="no optimum"),
            replace(REACHING, then="effective_dose"),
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
            ALPHA,
        ),
        help="A function of the variance components, such as 'total=V[Block] + V[Units]'.",
        form="Functions of variance components",
    ),
    *(
        TableKind(
            f"es.{name}",
            name.upper(),
            (GENOTYPE, ENVIRONMENT, AXES, replace(SEED, label=""), *more),
            help=f"The {name.upper()} axes of this factor by --environment, with biplots.",
            form=f"{name.upper()} and its biplots",
            layout=sections.axes,
            defaults={"environment": None},
        )
        for name, more in {"ammi": (), "gge": (Option("scale", (bool,), flag=""),)}.items()
    ),
    TableKind(
        "es.stability",
        "Stability of {genotype}",
        (GENOTYPE, ENVIRONMENT),
        help="Measures of each level's stability over --environment.",
        form="Stability over environments",
        defaults={"environment": None},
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
        "Variance models compared (likelihood-ratio test)",
        (Option("variance", (str,), metavar="VARIANCE"), Option("blocks", (str,), flag="")),
        ("reml",),
        "Test against this variance model; '' for none.",
        layout=sections.compare_fits,
    ),
    TableKind(
        "es.permutation_test",
        "Randomization tests (seed {seed})",
        (SEED, Option("permutations", (int,))),
        ("anova",),
        form="Randomization tests",
        layout=sections.permutation_test,
    ),
    TableKind(
        "es.repeated_measures",
        "Repeated measures",
        (Option("subject", (str,), metavar="SUBJECT", choices="groupings", label="Subjects"), ALPHA),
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
        "es.manova",
        "Response and covariates jointly (Wilks's test)",
        methods=("anova",),
        form="Response and covariates jointly",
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
        (Option("components", (dict,)), Option("means", (dict,)), Option("analysed_as", (str,)), ALPHA),
        _PLANNED,
        layout=sections.power,
        of_design=True,
    ),
    TableKind(
        "es.sample_size",
        "Replicates that are needed",
        (
            Option("components", (dict,)),
            Option("means", (dict,)),
            Option("replicate", (str,)),
            Option("power", (float,)),
            ALPHA,
        ),
        _PLANNED,
        layout=sections.sample_size,
        defaults={"means": None},
        of_design=True,
    ),
    TableKind(
        "es.randomize",
        "Field plan (seed {seed})",
        (SEED, Option("keep", TEXTS), Option("relabel", (bool,))),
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
