"""How each further table is set out in a report, where the plain layout will not do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.design import Design
from errorstrata.api.inference import Inference
from errorstrata.api.power import plot_power
from errorstrata.api.results import record_of
from errorstrata.data.factor import label_text
from errorstrata.data.names import free_name
from errorstrata.data.table import Table
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.contrasts import contrast_weights
from errorstrata.inference.estimates import USUAL_LEVEL
from errorstrata.inference.means import means_of
from errorstrata.notes import collecting, hand_on
from errorstrata.report.documents.anova import informative_columns
from errorstrata.report.documents.document import Drawable, Grid, Section, without_empty_columns
from errorstrata.report.documents.footnotes import comparison_test
from errorstrata.report.documents.means import labelled
from errorstrata.report.documents.of_records import REPORTED_MEANS, document_of
from errorstrata.report.documents.regression import coefficients_section, curve_sections
from errorstrata.report.documents.series import axes_sections
from errorstrata.report.finishing import assumptions_section
from errorstrata.report.pictures.regression import effects_figure

# A table longer than the first is shown only as far as the second.
_LONG, _HEAD = 5_000, 100
_FIRST_STATISTICS = ("mean", "difference", "ratio", "power", "covariance", "estimate", "df")
_AMONG_WITHIN_PARTS = (
    "covariate among_slope among_se within_slope within_se",
    "ss_among ss_difference F_difference p_difference",
    "df_remainder ss_remainder F_remainder p_remainder",
    "covariate F_smith df_smith p_smith",
)


@dataclass(frozen=True)
class Asked:
    """A request for a table, with all that is needed to answer it.

    `subject` is the fit or design, and `refit` fits it again with some arguments changed. `compute` calls the table's
    function with the `options`, or with others in their place. `title` and `key` head it in a report and in JSON.
    """

    subject: Any
    data: pd.DataFrame
    refit: Callable[..., Any] | None
    options: Mapping[str, Any]
    compute: Callable[..., Any]
    title: str
    key: str


def plain(asked: Asked) -> list[Section]:
    table = asked.compute()
    return _section(asked, table) if len(table) else [Section(asked.title, ["There is nothing to test."])]


def _section(
    asked: Asked, table: pd.DataFrame, without: Sequence[str] = (), more: Sequence[Grid | str] = ()
) -> list[Section]:
    """The columns before the first statistic are levels, and are not rounded."""
    shown, remarks = table.head(_HEAD if len(table) > _LONG else _LONG).drop(columns=list(without)), []
    if len(shown) < len(table):
        remarks = [f"These are the first {_HEAD} of {len(table):,} rows. The workbook or JSON file has them all."]
    first = next((at for at, name in enumerate(shown.columns) if name in _FIRST_STATISTICS), 0)
    by = "stratum" if "stratum" in shown and "source" in shown else None
    return [
        Section(asked.title, [Grid(asked.key, table, labelled(shown, shown.columns[:first]), by=by), *remarks, *more])
    ]


def compare(asked: Asked) -> list[Section]:
    if not len(table := asked.compute()):
        return plain(asked)
    return _section(asked, table, more=[f"The p-values are from {comparison_test(asked.options.get('adjust'))}."])


def letters(asked: Asked) -> list[Section]:
    spread = ["se"] if asked.options.get("scale") == "response" else ["lower", "upper"]
    test, level = comparison_test(asked.options.get("adjust")), 100 * asked.options.get("alpha", USUAL_LEVEL)
    words = f"Means that share a letter do not differ significantly at the {level:g}% level, by {test}."
    return _section(asked, asked.compute(), ["df", *spread, "n", "unadjusted"], [words])


def sed(asked: Asked) -> list[Section]:
    table = asked.compute()
    return [Section(asked.title, [Grid(asked.key, table, table.assign(same=table["same"].replace("", "(none)")))])]


def contrast(asked: Asked) -> list[Section]:
    table, weights = asked.compute(), asked.options["weights"]
    shown = table[["contrast", "estimate", "se", "ss", "num_df", "df", "F", "p"]].pipe(without_empty_columns)
    used = [_weights_by_level(asked.subject, asked.options["term"], weights)] if isinstance(weights, Mapping) else []
    return [Section(asked.title, [Grid(asked.key, table, shown), *used])]


def _weights_by_level(fit: Inference[Analysis], term: str, weights: Mapping[str, Any]) -> Grid:
    """Which mean got which weight, since levels are sorted and the user may have had another order in mind."""
    means = means_of(record_of(fit), term)
    columns = means.levels(means.margin.factors)
    levels = list(columns)
    for name, coefficients in weights.items():
        columns[free_name(f"weight in {name}", columns)] = contrast_weights(means, name, coefficients)
    table = pd.DataFrame(columns)
    return Grid("", None, labelled(table[table.drop(columns=levels).any(axis=1)], levels), has_own_headings=True)


def split(asked: Asked) -> list[Section]:
    table = asked.compute()
    if "stratum" not in table:
        return [Section(asked.title, [Grid(asked.key, table, table)])]
    return [Section(asked.title, [Grid(asked.key, table, informative_columns(table), by="stratum")])]


def coefficients(asked: Asked) -> list[Section]:
    return [coefficients_section(asked.compute())]


def with_index(asked: Asked) -> list[Section]:
    table = pd.DataFrame(asked.compute())
    table.insert(0, free_name("row", table.columns), [label_text(label) for label in table.index])
    (section,) = _section(asked, table.reset_index(drop=True))
    parts = [replace(part, has_own_headings=True) if isinstance(part, Grid) else part for part in section.parts]
    return [replace(section, parts=parts)]


def curve(asked: Asked) -> list[Section]:
    found, options = asked.compute(), asked.options
    sections = curve_sections(record_of(found), f" {options['x']}")
    if "slope" in options:
        follow = replace(asked, title=f"Optimum of the curve in {options['x']}", key=f"curve_optimum {options['x']}")
        sections += _section(follow, found.optimum(slope=options["slope"]))
    if "responses" in options:
        follow = replace(asked, title=f"Effective doses of {options['x']}", key=f"curve_effective_dose {options['x']}")
        sections += _section(follow, found.effective_dose(responses=options["responses"]))
    hand_on(found.notes)
    return sections


def axes(asked: Asked) -> list[Section]:
    found = asked.compute()
    hand_on(found.notes)
    return axes_sections(record_of(found))


def lenth_test(asked: Asked) -> list[Section]:
    table = asked.compute()
    picture = Drawable(
        "The sizes of the effects against their expected sizes, in each stratum.", lambda: effects_figure(table, 0.05)
    )
    return [replace(_section(asked, table)[0], picture=picture)]


def effect_sizes(asked: Asked) -> list[Section]:
    table = asked.compute()
    return [Section(asked.title, [Grid(asked.key, table, table.drop(columns="stratum").pipe(without_empty_columns))])]


def assumptions(asked: Asked) -> list[Section]:
    return [assumptions_section(asked.compute())]


def permutation_test(asked: Asked) -> list[Section]:
    table = asked.compute()
    shown = table.assign(exact=np.where(table["exact"], "yes", "no"))
    return [Section(asked.title, [Grid(asked.key, table, shown, by="stratum")])]


def blups(asked: Asked) -> list[Section]:
    from errorstrata.report.documents.reml import predictions_section

    return [predictions_section(record_of(asked.subject), asked.options["term"], REPORTED_MEANS)]


def compare_fits(asked: Asked) -> list[Section]:
    from errorstrata.api.reml import compare_fits
    from errorstrata.mixed.covariance.written import read_variance

    assert asked.refit is not None
    terms = read_variance(asked.options["variance"], Names(Table(asked.data).names))
    with collecting():  # Doubts about the other model are none about this one.
        other = asked.refit(**asked.options, ar1=None, **({} if any(t.with_matrix for t in terms) else {"known": None}))
    table = compare_fits(other, asked.subject)
    words = ", ".join(f"{name} {value or '(none)'}" for name, value in asked.options.items())
    shown = pd.concat([pd.DataFrame({"model": [words, "this one"]}), table], axis=1)
    return [Section(asked.title, [Grid(asked.key, table, shown)])]


def among_within(asked: Asked) -> list[Section]:
    table = asked.compute()
    slopes, *tests = (table[["stratum", "source", *part.split()]] for part in _AMONG_WITHIN_PARTS)
    advice = "This split is for a covariate that the treatments may have affected, not for routine use."
    grids = [Grid("", None, part.drop_duplicates(), by="stratum") for part in tests]
    return [Section(asked.title, [Grid(asked.key, table, slopes, by="stratum"), *grids, advice])]


def slope_homogeneity(asked: Asked) -> list[Section]:
    if not isinstance(asked.subject, Fit) or not len(table := asked.compute()):
        return plain(asked)
    # Tests of a higher stratum's covariate have a key of their own, so that JSON format 1 keeps its rows.
    within = table["stratum"].isin(asked.subject.slopes["stratum"])
    across = Grid("slopes_across_strata", table[~within].reset_index(drop=True) if not within.all() else None, None)
    return [Section(asked.title, [Grid(asked.key, table[within].reset_index(drop=True), table, by="stratum"), across])]


def repeated_measures(asked: Asked) -> list[Section]:
    document = document_of(record_of(asked.compute()))
    hand_on(document.notes)
    return list(document.sections)


def expected_mean_squares(asked: Asked) -> list[Section]:
    table = asked.compute()
    return [Section(asked.title, [Grid(asked.key, table, table, by="stratum", has_own_headings=True)])]


def randomize(asked: Asked) -> list[Section]:
    plan = asked.compute()
    return [Section(asked.title, [Grid("plan", plan, labelled(plan, plan.columns[1:]))])]


def power(asked: Asked) -> list[Section]:
    title, other = "Power" if "means" in asked.options else "Type I error rates", asked.options.get("analysed_as")
    table = asked.compute(**({} if other is None else {"analysed_as": Design(other, asked.data)}))
    shown = table.assign(exact=np.where(table["exact"], "yes", "no"))
    shown = shown.drop(columns="exact") if table["exact"].all() else shown
    return [
        Section(
            title if other is None else f"{title}, analysed as {other}", [Grid(asked.key, table, shown, by="stratum")]
        )
    ]


def sample_size(asked: Asked) -> list[Section]:
    table = asked.compute()
    curve = pd.DataFrame(table.attrs["curve"], columns=["replicates", "source", "power"])
    words = f"These are the fewest that give each test a power of {table.attrs['power']:g}."
    parts: list[Grid | str] = [Grid(asked.key, table, table), Grid("power_curve", curve, None), words]
    return [Section(asked.title, parts, Drawable("Power against replication.", partial(plot_power, table)))]
