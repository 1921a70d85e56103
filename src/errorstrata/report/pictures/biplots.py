"""Biplots of the first two axes of AMMI or GGE (Gabriel 1971; Yan and Tinker 2006)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.report.pictures.canvas import COLOURS, POINT_GREY, TEXT_WIDTH, for_print, new_figure
from errorstrata.report.pictures.labels import label_points
from errorstrata.series.axes import Axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BIPLOTS = ("scores", "which-won-where", "mean-stability", "environments")
_GENOTYPE, _ENVIRONMENT = COLOURS[:2]
# In inches: the room for the axes' titles, at the left and below, and that at the right and above.
_MARGINS = (0.7, 0.35)
# The points stay this share of their range inside the frame, which is never flatter than the second share.
_PADDING, _FLATTEST = 0.12, 0.6
# Only so many genotypes are named: those furthest out.
_MOST_NAMED = 150


def biplot_caption(axes: Axes, kind: str) -> str:
    genotypes, environments = axes.table.genotypes.name, axes.table.environments.name
    opening = f"{axes.name} biplot of {genotypes} (circles) and {environments} (triangles)."
    captions = {
        "scores": f"{opening} Points in the same direction from the origin do well together.",
        "which-won-where": f"{opening} The genotype at a corner of the polygon wins in the environments of its sector.",
        "mean-stability": f"{opening} Genotypes further to the right have higher means, and those "
        "nearer the line are more stable.",
        "environments": f"{axes.name}: the cosine of the angle between two levels of {environments} is about "
        "their correlation, and a longer line shows larger differences between genotypes.",
    }
    if axes.is_ammi:
        captions["which-won-where"] = (
            f"{opening} After each environment stands its winner, by the main effects and {axes.count} axes."
        )
    return captions[kind]


def biplot_figure(axes: Axes, kind: str) -> "Figure":
    genotypes, environments = (np.pad(scores, ((0, 0), (0, 2 - scores.shape[1]))) for scores in axes.scores(2))
    shares, table = np.append(axes.shares, 0), axes.table
    titles = [f"Axis {axis + 1} ({shares[axis]:.1%})" for axis in range(2)]
    names, is_ammi_1 = list(table.environments.labels), kind == "mean-stability" and axes.is_ammi
    sizes = np.sqrt(np.append(axes.decomposition[1], 0)[:2])
    if kind == "environments":
        # With all of each singular value on their side, their angles show their correlations.
        genotypes, environments = genotypes[:0], environments * sizes
    elif is_ammi_1:
        genotypes, environments = (
            np.column_stack([axes.complete.mean(axis=side), own[:, 0]])
            for side, own in ((1, genotypes), (0, environments))
        )
        titles = [f"Mean of {table.response}", titles[0]]
    elif kind == "mean-stability":
        genotypes, environments = _along_the_average(genotypes * sizes, environments / np.where(sizes > 0, sizes, 1))
        titles = ["Along the average environment", "Across it"]
    elif kind == "which-won-where" and axes.is_ammi:
        winners = axes.fitted(axes.count).argmax(axis=0)
        names = [f"{name}: {table.genotypes.labels[winner]}" for name, winner in zip(names, winners, strict=True)]
    panel = _panel(np.vstack([genotypes, environments, *([] if is_ammi_1 else [np.zeros((1, 2))])]), not is_ammi_1)
    panel.axhline(0, color=POINT_GREY, linewidth=0.6)
    panel.axvline(axes.complete.mean() if is_ammi_1 else 0, color=POINT_GREY, linewidth=0.6)
    if kind == "which-won-where" and not axes.is_ammi:
        _draw_sectors(panel, genotypes)
    elif kind in ("scores", "environments"):
        for x, y in environments:
            panel.plot([0, x], [0, y], color=_ENVIRONMENT, linewidth=0.6, alpha=0.6)
    elif kind == "mean-stability":
        panel.vlines(genotypes[:, 0], 0, genotypes[:, 1], color=_GENOTYPE, linewidth=0.4, alpha=0.4)
    panel.plot(*genotypes.T, "o", color=_GENOTYPE, markersize=3)
    panel.plot(*environments.T, "^", color=_ENVIRONMENT, markersize=4.5)
    named: Any = (
        np.argsort(-np.linalg.norm(genotypes - np.median(genotypes, axis=0), axis=1))[:_MOST_NAMED]
        if len(genotypes)
        else []
    )
    labels = [*(table.genotypes.labels[at] for at in named), *names]
    colours = [_GENOTYPE] * len(named) + [_ENVIRONMENT] * len(names)
    label_points(panel, np.vstack([genotypes[named], environments]), labels, colours)
    share, of = (
        shares[: 1 if is_ammi_1 else 2].sum(),
        "the interaction" if axes.is_ammi else "genotypes and interaction",
    )
    panel.set(xlabel=titles[0], ylabel=titles[1], title=f"{axes.name}: {share:.1%} of the sum of squares of {of}")
    return for_print(panel.figure)


def _along_the_average(genotypes: Floats, environments: Floats) -> tuple[Floats, Floats]:
    """Both turned so that the average environment lies to the right, with the environments stretched to be seen."""
    x, y = environments.mean(axis=0) / (np.linalg.norm(environments.mean(axis=0)) or 1)
    turn, stretch = np.array([[x, -y], [y, x]]), np.abs(genotypes).max() / np.abs(environments).max()
    return genotypes @ turn, stretch * environments @ turn


def _panel(points: Floats, has_equal_scales: bool) -> Any:
    """Its size is fixed from the start, so that labels can be placed in inches."""
    middle, spans = (points.min(axis=0) + points.max(axis=0)) / 2, (1 + 2 * _PADDING) * np.ptp(points, axis=0)
    if has_equal_scales:
        spans = np.array([spans.max(), max(spans[1], _FLATTEST * spans.max())])
    width = TEXT_WIDTH - sum(_MARGINS)
    height = width * (spans[1] / spans[0] if has_equal_scales else _FLATTEST)
    figure = new_figure(TEXT_WIDTH, height + sum(_MARGINS) + _MARGINS[1])
    figure.set_layout_engine("none")
    size = figure.get_size_inches()
    panel = figure.add_axes((_MARGINS[0] / size[0], _MARGINS[0] / size[1], width / size[0], height / size[1]))
    panel.set(xlim=middle[0] + spans[0] * np.array([-0.5, 0.5]), ylim=middle[1] + spans[1] * np.array([-0.5, 0.5]))
    panel.set_aspect("equal" if has_equal_scales else "auto")
    return panel


def _draw_sectors(panel: Any, genotypes: Floats) -> None:
    """The polygon round the genotypes, and a ray at right angles to each of its sides."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        corners = genotypes[ConvexHull(genotypes).vertices]
    except QhullError:  # They lie on one line.
        corners = genotypes[[genotypes[:, 0].argmin(), genotypes[:, 0].argmax()]]
    panel.fill(*corners.T, fill=False, edgecolor=_GENOTYPE, linewidth=0.7)
    reach = np.abs([panel.get_xlim(), panel.get_ylim()]).sum()
    for x, y in np.roll(corners, -1, axis=0) - corners:
        panel.plot(*np.outer([y, -x], [0, reach / np.hypot(x, y)]), color="black", linewidth=0.6, linestyle="--")
