"""A made-up trial for each design that the page offers, with its columns' parts and the right F of one term.

Each F is worked out here from sums of squares by least squares, as the textbooks set out that design.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Trial(NamedTuple):
    data: pd.DataFrame
    parts: dict
    term: str
    F: float
    answers: dict = {}


def crossed(**sizes):
    return pd.MultiIndex.from_product([range(1, n + 1) for n in sizes.values()], names=sizes).to_frame(index=False)


def with_response(data, *terms):
    rng = np.random.default_rng(len(data))
    y = rng.normal(size=len(data))
    for term in terms:
        y += 2 * rng.normal(size=len(data))[data.groupby(term.split()).ngroup()]
    return data.assign(y=(20 + y).round(3))


def mean_square(data, before, term):
    """What a term adds to those before it, on each df. No term stands for the residual."""

    def residual(terms):
        columns = [pd.get_dummies(data.groupby(one.split()).ngroup()) for one in terms]
        matrix = np.column_stack([np.ones(len(data)), *columns]).astype(float)
        left = data.y - matrix @ np.linalg.lstsq(matrix, data.y, rcond=None)[0]
        return np.array([left @ left, len(data) - np.linalg.matrix_rank(matrix)])

    ss, df = residual(before) - (residual([*before, term]) if term else 0)
    return ss / df


def trial(data, parts, term, before, error=None, answers=None):
    """`term` is tested after `before`, against `error`: the terms before that, and its own."""
    error = error or ([*before, term], None)
    return Trial(data, parts, term, mean_square(data, before, term) / mean_square(data, *error), answers or {})


def trials():
    found = {}
    data = with_response(crossed(Rep=4, V=5), "Rep", "V")
    found["blocks"] = trial(data, {"block": "Rep", "treatment": ["V"]}, "V", ["Rep"])
    data = with_response(crossed(R=5, C=5).eval("V = (R + C) % 5"), "R", "C", "V")
    found["latin-square"] = trial(data, {"row": "R", "column": "C", "treatment": ["V"]}, "V", ["R", "C"])
    data, against = with_response(crossed(Rep=4, A=3, B=4), "Rep", "Rep A", "A"), (["Rep", "A"], "Rep A")
    found["split-plot"] = trial(data, {"block": "Rep", "whole": ["A"], "sub": ["B"]}, "A", ["Rep"], against)
    data = with_response(crossed(Rep=3, A=2, B=3, C=2), "Rep", "Rep A", "Rep A B", "B")
    parts = {"block": "Rep", "whole": ["A"], "sub": ["B"], "part": ["C"]}
    found["split-split-plot"] = trial(data, parts, "B", ["Rep A"], (["Rep A", "A B"], "Rep A B"))
    data = with_response(crossed(Rep=4, A=3, B=4), "Rep", "Rep A", "Rep B", "B")
    parts = {"block": "Rep", "across": ["A"], "down": ["B"]}
    found["strip-plot"] = trial(data, parts, "B", ["Rep"], (["Rep", "B"], "Rep B"))
    data = with_response(crossed(G=2, Person=5, Week=3), "G Person", "G")
    parts = {"subject": "Person", "treatment": ["G"], "time": ["Week"]}
    answers = {"The same Person": "The design and the columns are right"}
    found["repeated-measures"] = trial(data, parts, "G", [], (["G"], "G Person"), answers)
    data = with_response(crossed(Person=9, Period=3).eval("Drug = (Person + Period) % 3"), "Person", "Period", "Drug")
    parts = {"subject": "Person", "period": "Period", "treatment": ["Drug"]}
    found["cross-over"] = trial(data, parts, "Drug", ["Person", "Period"])
    data = crossed(Rep=4, T=5).eval("Treated = T > 1").eval("Kind = T // 2").eval("Dose = Treated * (1 + T % 2)")
    parts = {"block": "Rep", "control": "Treated", "treatment": ["Kind", "Dose"]}
    found["control"] = trial(with_response(data, "Rep", "T"), parts, "Treated", ["Rep"], (["Rep", "T"], None))
    data = with_response(crossed(Site=5, Rep=3, V=4), "Site", "Site Rep", "Site V", "V")
    parts, answers = {"site": ["Site"], "block": "Rep", "treatment": ["V"]}, {"Are the conclusions": "For others too"}
    found["series"] = trial(data, parts, "V", ["Site Rep"], (["Site Rep", "V"], "Site V"), answers)
    found["lattice"] = lattice()
    return found


def lattice():
    """With huge differences between the blocks, they hold no information on V, and REML gives the intra-block F."""
    data = crossed(Rep=3, Row=3, Col=3).eval("V = 3 * Row + Col")
    data["Small"] = np.select([data.Rep == 1, data.Rep == 2], [data.Row, data.Col], 1 + (data.Row + data.Col) % 3)
    data = with_response(data[["Rep", "Small", "V"]], "V")
    data["y"] += 300 * np.random.default_rng(0).normal(size=(4, 4)).round(3)[data.Rep, data.Small]
    return trial(data, {"replicate": "Rep", "block": "Small", "treatment": ["V"]}, "V", ["Rep Small"])
