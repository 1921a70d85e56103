"""The model that the choices give: its formulas, and the options that the answers imply."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from errorstrata.app import responses
from errorstrata.app.choices import Choices
from errorstrata.app.designs import DESIGNS, DesignInterview
from errorstrata.app.nesting import quoted
from errorstrata.app.questions import Interview, Unanswered, treatment_formula
from errorstrata.app.relations import Relations
from errorstrata.app.source import source_of
from errorstrata.errors import InputError
from errorstrata.formula.expressions import parse_expression
from errorstrata.formula.model import read_structure
from errorstrata.formula.tokens import Names, tokenize
from errorstrata.jobs import traits


@dataclass(frozen=True)
class Formulas:
    """Each formula is what the user typed, or else what the marks and answers build.

    `options` are the chosen ones, over those that the answers imply. `further` has an entry of the spec for each other
    response, by its column. `is_known` says that every question has its answer.
    """

    response: str
    treatments: str
    blocks: str | None  # None while a question on them is open
    covariates: str
    interview: Interview
    options: dict[str, Any]
    further: dict[str, dict[str, Any]]
    is_known: bool
    first: str = ""  # the marked column that `response` is made from

    @property
    def method(self) -> str:
        return str(self.options.get("method", "anova"))


def formulas_of(choices: Choices) -> Formulas:
    relations = Relations(source_of(choices).frame if choices.data else pd.DataFrame())
    columns, typed = relations.names, choices.typed
    interview, blocks = _interview(choices, relations)
    implied: dict[str, Any] = {}
    sampled: list[str] | None = []
    if blocks is None and (interview.groups or interview.treatments or "treatments" in typed):
        blocks = interview.block_formula()
        sampled = [] if blocks is None or "random" in choices.options else interview.sampled()
        if isinstance(interview, DesignInterview) and blocks is not None and interview.is_as_named:
            implied = {"description": interview.sentence()}
    if isinstance(interview, DesignInterview):
        implied["method"] = interview.template.method
    if sampled:
        implied["random"] = " + ".join(quoted(name, columns) for name in sampled)
    factors = [*interview.groups, *interview.treatments]
    marked = [name for name in choices.marked("response", columns) if name not in factors]
    response = typed.get("response", quoted(marked[0], columns) if marked else "")
    first = _first_of(marked, response, columns)
    kinds = {name: _kind_of(name, name == first, choices, interview) for name in marked}
    options = implied | (kinds.get(first) or {}) | choices.options
    # A further response that was measured must not be taken for a count because the first is one.
    measured = {"method": implied.get("method", "anova")} if options.get("method") == "glmm" else {}
    further = {
        name: {
            "response": name,
            **({} if _is_settled(name, choices) else kind or measured),
            **choices.traits.get(name, {}),
        }
        for name, kind in kinds.items()
        if name != first
    }
    # A saved spec may have responses that are arithmetic on columns, and so have no mark.
    further |= {name: entry for name, entry in choices.traits.items() if name not in columns and "response" in entry}
    # It may also have the first response's column on another scale.
    saved = choices.traits.get(first, {}).get("response")
    if saved and (quoted(saved, columns) if saved in columns else saved) != response.strip():
        further[first] = choices.traits[first]
    covariates = [quoted(name, columns) for name in choices.marked("covariate", columns) if name not in factors]
    treatments = list(dict.fromkeys([*(sampled or []), *interview.treatments]))
    return Formulas(
        response,
        typed["treatments"] if "treatments" in typed else treatment_formula(relations, treatments),
        blocks,
        typed.get("covariates", " + ".join(covariates)),
        interview,
        options,
        further,
        blocks is not None and sampled is not None and None not in kinds.values(),
        first,
    )


def _interview(choices: Choices, relations: Relations) -> tuple[Interview, str | None]:
    """The questions to ask, and the block structure if it was written."""
    columns, typed, blocks = relations.names, choices.typed, choices.typed.get("blocks")
    if choices.design in DESIGNS:
        return DesignInterview.of(relations, DESIGNS[choices.design], choices), blocks
    groups, treatments = choices.marked("group", columns), choices.marked("treatment", columns)
    if "treatments" in typed:
        # The questions are about the treatments that will be analysed, whether or not they are marked.
        with suppress(InputError):
            written = read_structure(typed["treatments"].strip() or "1", Names(columns), None, None)
            treatments = [name for name in (*written.fixed_factors, *written.variables) if name not in groups]
            if written.blocks and blocks is None:
                blocks = ""
    return Interview(relations, groups, treatments, choices.answers, choices.offered), blocks


def columns_in(response: str, columns: list[str]) -> tuple[str, ...]:
    """The columns that a response is computed from; none if it cannot be read."""
    with suppress(InputError):
        names = Names(columns)
        return parse_expression(response, tokenize(response, names)[:-1], 0, names).columns if response.strip() else ()
    return ()


def _first_of(marked: list[str], response: str, columns: list[str]) -> str:
    """The marked column that the formula's own response is made from. One made from several stands for none."""
    used = [name for name in columns_in(response, columns) if name in marked]
    return used[0] if len(used) == 1 else ""


def _is_settled(name: str, choices: Choices) -> bool:
    """A saved spec or a remedy has already said how a further response is analysed."""
    return "method" in choices.traits.get(name, {})


def _kind_of(name: str, is_first: bool, choices: Choices, interview: Interview) -> dict[str, Any] | None:
    """The options that suit a response. None while the question on it is open."""
    factors = [*interview.groups, *interview.treatments]
    question = responses.question_on(name, interview.relations.frame, factors)
    is_settled = "method" in choices.options if is_first else _is_settled(name, choices)
    if question is None or (is_settled and question.key not in choices.answers):
        return {}
    own = [["options", key] for key in traits.OWN_OPTIONS] if is_first else [["traits", name]]
    try:
        return responses.options_for(interview.ask(question._replace(clears=own))[0], choices.totals.get(name))
    except Unanswered:
        return None
