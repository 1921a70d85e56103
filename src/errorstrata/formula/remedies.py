"""Remedies that depend on the call, and the step that makes every remedy one that this call can follow."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from errorstrata.data.table import Table
from errorstrata.errors import Remedy
from errorstrata.formula.expressions import Expression
from errorstrata.formula.model import Model, as_texts
from errorstrata.formula.terms import Term, written_name, written_term

Changes: TypeAlias = Iterator[Mapping[str, Any]]
# Each of these takes all the arguments of the one before.
_ANALYSES = ("anova", "reml", "glmm")


@dataclass(eq=False)
class Call:
    """A public function's name and arguments. `table` and `model` are filled in once they have been read."""

    function: str
    arguments: dict[str, Any]
    table: Table | None = None
    model: Model | None = None

    def followable(self, remedies: Iterable[Remedy]) -> tuple[dict[str, Any], ...]:
        """Each remedy as the arguments that really change. One that changes nothing, or cannot be given, is dropped."""
        found: list[dict[str, Any]] = []
        for remedy in remedies:
            for changes in remedy(self) if callable(remedy) else [remedy]:
                if (fitted := self._fitted(dict(changes))) and fitted not in found:
                    found.append(fitted)
        return tuple(found)

    def _fitted(self, changes: dict[str, Any]) -> dict[str, Any]:
        method = changes.get("method")
        if method == "read_table":
            return changes if self.table is None or self.table.was_read else {}
        if (
            method is not None
            and self.function in _ANALYSES
            and _ANALYSES.index(method) <= _ANALYSES.index(self.function)
        ):
            del changes["method"]
        if "method" in changes and self.function not in _ANALYSES:
            return {}
        if "method" not in changes and not changes.keys() <= self.arguments.keys():
            return {}
        if "blocks" in changes and not self.arguments.get("blocks") and "Error" in self.arguments.get("formula", ""):
            changes.setdefault("formula", self._without_error())
        return {name: value for name, value in changes.items() if self.arguments.get(name) != value}

    def _without_error(self) -> str:
        """The formula without its Error(), whose place `blocks` takes."""
        assert self.model is not None
        structure = self.model.structure
        terms = [*(term.written for term in structure.terms), *map(written_term, structure.random)]
        terms += [] if structure.has_intercept else ["0"]
        return f"{self.sides[0]} ~ {' + '.join(terms) or '1'}"

    @property
    def sides(self) -> tuple[str, str]:
        """The response and the treatments, as they were written."""
        return formula_sides(self.arguments["formula"])


def formula_sides(formula: str) -> tuple[str, str]:
    """What stands before and after the ~ that is outside backticks. With none, it is all treatments."""
    sides = re.fullmatch(r"((?:`[^`]*`|[^`~])*)~(.*)", formula, re.S)
    return (sides[1].strip(), sides[2].strip()) if sides else ("", formula.strip())


def reading(**options: Any) -> Remedy:
    """Read the file again with these options too."""
    return {"method": "read_table", **options}


def added_to_formula(term: Term) -> Remedy:
    def changes(call: Call) -> Changes:
        if "formula" in call.arguments:
            yield {"formula": f"{call.arguments['formula'].strip()} + {written_term(term)}"}

    return changes


def with_separate_slopes(factor: str, covariate: Expression) -> Remedy:
    def changes(call: Call) -> Changes:
        is_term = covariate.code is None or re.fullmatch(r"[\w.]+\([^()]*\)", covariate.name)
        if "formula" in call.arguments and covariate.level is None and is_term:
            written = covariate.name if covariate.code else written_name(covariate.name)
            yield {"formula": f"{call.arguments['formula'].strip()} + {written_name(factor)}:{written}"}

    return changes


def with_response(template: str) -> Remedy:
    """A transformation, such as "log({})"."""

    def changes(call: Call) -> Changes:
        if "formula" in call.arguments:
            yield {"formula": f"{template.format(call.sides[0])} ~ {call.sides[1]}"}

    return changes


def as_covariate(column: str) -> Remedy:
    """Move a column from the treatments to the covariates."""

    def changes(call: Call) -> Changes:
        if call.model is not None and "formula" in call.arguments:
            covariates = [*as_texts("covariates", call.arguments["covariates"]), column]
            formula = f"{call.arguments['formula'].strip()} -* {written_name(column)}"
            yield {"formula": formula, "covariates": list(dict.fromkeys(covariates))}

    return changes


def as_numeric(column: str) -> Remedy:
    def changes(call: Call) -> Changes:
        yield {"numeric": [*as_texts("numeric", call.arguments.get("numeric")), column]}

    return changes


def without_covariate(name: str) -> Remedy:
    """`name` is the covariate's, or that of a column that it uses."""

    def changes(call: Call) -> Changes:
        if call.model is not None:
            gone = {
                name,
                *(column for z in call.model.covariates if z.name == name and not z.code for column in z.columns),
            }
            left = [
                z.name if z.code else z.columns[0] for z in call.model.covariates if not gone & {z.name, *z.columns}
            ]
            yield {"covariates": list(dict.fromkeys(left)) or None}

    return changes


def added_to_variance(term: str, **others: Any) -> Remedy:
    def changes(call: Call) -> Changes:
        yield {"method": "reml", "variance": " + ".join(filter(None, [call.arguments.get("variance"), term])), **others}

    return changes
