"""Names beside points, placed so that none covers another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.report.pictures.canvas import POINT_GREY, SMALL_TYPE, inches_of

# In inches: the distances at which a label is tried, and that from which a line leads to it.
_DISTANCES, _LEADER = (0.03, 0.08, 0.14, 0.22, 0.32, 0.45, 0.6, 0.8, 1.1), 0.1
_DIRECTIONS = 16
# In inches: half the width of a point, and half the height of a label.
_POINT, _HALF_HEIGHT = 0.025, 0.6 * SMALL_TYPE / 72


def label_points(axes: Any, points: Floats, labels: Sequence[str], colours: Sequence[str]) -> None:
    """The axes must have their final size and limits. Each label takes the nearest free place, from the middle
    outwards."""
    to_inches = axes.transData + axes.figure.dpi_scale_trans.inverted()
    places, frame = to_inches.transform(points), axes.bbox.get_points() / axes.figure.dpi
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    directions, distances = np.column_stack([np.cos(angles), np.sin(angles)]), np.repeat(_DISTANCES, _DIRECTIONS)
    # The centres and half sizes of all that is drawn so far.
    centres, halves = places, np.full(places.shape, _POINT)
    for at in np.argsort(np.linalg.norm(places - np.median(places, axis=0), axis=1), kind="stable"):
        half = np.array([inches_of([labels[at]]) / 2 + _POINT / 2, _HALF_HEIGHT])
        clearing = directions / np.abs(directions / half).max(axis=1, keepdims=True)
        tried = (
            places[at]
            + np.tile(clearing, (len(_DISTANCES), 1))
            + distances[:, None] * np.tile(directions, (len(_DISTANCES), 1))
        )
        covered = (np.abs(tried[:, None] - centres) < half + halves).all(axis=2).sum(axis=1)
        is_outside = ((tried - half < frame[0]) | (tried + half > frame[1])).any(axis=1)
        best = int((covered + len(centres) * is_outside).argmin())
        leader = {"arrowstyle": "-", "color": POINT_GREY, "linewidth": 0.4, "shrinkA": 0, "shrinkB": 1}
        axes.annotate(
            labels[at],
            points[at],
            to_inches.inverted().transform(tried[best]),
            arrowprops=leader if distances[best] > _LEADER else None,
            bbox={"boxstyle": "square,pad=0", "facecolor": "none", "edgecolor": "none"},
            ha="center",
            va="center",
            size=SMALL_TYPE,
            color=colours[at],
        )
        centres, halves = np.vstack([centres, tried[best]]), np.vstack([halves, half])
