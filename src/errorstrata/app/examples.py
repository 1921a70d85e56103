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
            "roles": {"block": "group", "variety": "treatment", "nitrogen": "treatment", "yield": "response"},
            "answers": {"restarts block": ["none"], "repeated": ["none"], "larger": ["column variety"]},
        },
    ),
    "npk": Example(
        "Peas",
        "Three fertilizers, in blocks that each hold half of the mixtures.",
        {
            "roles": {"block": "group", "N": "treatment", "P": "treatment", "K": "treatment", "yield": "response"},
            "answers": {"restarts block": ["none"], "repeated": ["none"], "larger": ["none"]},
        },
    ),
    "orthodont": Example(
        "Growth",
        "Repeated measures: 27 children, each at four ages.",
        {
            "roles": {"Subject": "group", "Sex": "treatment", "age": "treatment", "distance": "response"},
            "answers": {"restarts Subject": ["none"], "repeated": ["column age"]},
        },
    ),
    "reading": Example(
        "Reading",
        "Methods of teaching, with the score beforehand as a covariate.",
        {"roles": {"Method": "treatment", "Pre": "covariate", "Post": "response"}, "answers": {"separate": ["yes"]}},
    ),
}
