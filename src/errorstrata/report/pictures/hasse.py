"""The Hasse diagram of the strata."""

from typing import TYPE_CHECKING

import numpy as np

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.inference.analysis import Analysis
from errorstrata.report.pictures.canvas import COLOURS, as_plain_text, new_figure
from errorstrata.treatments.skeleton import PlannedAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 7
_WIDEST_ROW = 6


def strata_figure(subject: Analysis | PlannedAnalysis) -> "Figure":
    """A mixed model has no lines by stratum, so its diagram shows the numbers of units."""
    design = subject.design if isinstance(subject, StratumAnalysis) else subject
    if isinstance(design, PlannedAnalysis):
        strata, skeleton = design.plan.strata, design.skeleton()
        labels = []
        for name, df in zip(strata.names, strata.df, strict=True):
            lines = [f"{x.source}: {x.df}" for x in skeleton[skeleton["stratum"] == name].itertuples()]
            if len(lines) > _MOST_LINES:
                lines[_MOST_LINES - 2 : -1] = [f"{len(lines) - _MOST_LINES + 1} more terms"]
            labels.append([f"{name} ({df} df)", *lines])
    else:
        strata = design.strata
        labels = [[name, f"{strata.partition(at).size:,} units"] for at, name in enumerate(strata.names)]
    labels.insert(0, ["grand mean (1 df)"])
    above = strata.lattice.nests & ~np.eye(len(labels), dtype=bool)
    covers = above & (above.astype(np.float32) @ above.astype(np.float32) == 0)
    depth = np.zeros(len(labels), np.intp)
    for node in range(1, len(labels)):
        depth[node] = depth[above[:, node]].max() + 1

    # Sizes are in inches. A layer that is too wide for a page is folded into several rows.
    size = 9 if len(labels) <= 30 else 7
    places, top, width = np.zeros((len(labels), 2)), 0.0, 0.0
    for layer in range(depth.max() + 1):
        nodes = np.flatnonzero(depth == layer)
        for row in np.array_split(nodes, -(-len(nodes) // _WIDEST_ROW)):
            wide = np.array([max(map(len, labels[node])) for node in row]) * size / 112 + 0.3
            high = max(len(labels[node]) for node in row) * size / 58 + 0.25
            places[row] = np.column_stack(
                [np.cumsum(wide) - wide / 2 - wide.sum() / 2, np.full(len(row), -top - high / 2)]
            )
            top, width = top + high, max(width, wide.sum())
        top += 0.25
    figure = new_figure(width + 0.4, top)
    axes = figure.add_subplot(xlim=(-width / 2 - 0.1, width / 2 + 0.1), ylim=(0.2 - top, 0))
    axes.set_axis_off()
    for upper, lower in zip(*np.nonzero(covers), strict=True):
        axes.plot(*places[[upper, lower]].T, color="grey", linewidth=1 if len(labels) <= 30 else 0.3, zorder=1)
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": COLOURS[0]}
    for (x, y), label in zip(places, labels, strict=True):
        axes.text(x, y, "\n".join(label), ha="center", va="center", fontsize=size, bbox=box, in_layout=False)
    return as_plain_text(figure)
