"""The examples that the page offers, each with the marks and answers that describe it."""

from typing import Any, NamedTuple


class Example(NamedTuple):
    """One of the package's data sets, and the choices that its author would have made."""

    title: str
    about: str
    choices: dict[str, Any]


EXAMPLES = {
    "oats": Example(
        "Oats",
        "A split plot: varieties on whole plots, nitrogen on their parts.",
        {
            "design": "split-plot",
            "parts": {"block": "block", "whole": ["variety"], "sub": ["nitrogen"]},
            "roles": {"yield": "response"},
            "answers": {"kind of yield": ["measured"]},
        },
    ),
    "npk": Example(
        "Peas",
        "Three fertilizers, in blocks that each hold half of the mixtures.",
        {
            "design": "other",
            "roles": {"block": "group", "N": "treatment", "P": "treatment", "K": "treatment", "yield": "response"},
            "answers": {"restarts block": ["none"], "repeated": ["none"], "larger": ["none"]},
        },
    ),
    "orthodont": Example(
        "Growth",
        "Repeated measures: 27 children, each at four ages.",
        {
            "design": "repeated-measures",
            "parts": {"subject": "Subject", "treatment": ["Sex"], "time": ["age"]},
            "roles": {"distance": "response"},
        },
    ),
    "reading": Example(
        "Reading",
        "Methods of teaching, with the score beforehand as a covariate.",
        {
            "design": "other",
            "roles": {"Method": "treatment", "Pre": "covariate", "Post": "response"},
            "answers": {"separate": ["yes"], "kind of Post": ["measured"]},
        },
    ),
}
