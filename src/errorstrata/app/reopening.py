"""A saved spec, or one of our own field books, back to the choices that analyse it."""

import io
import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from errorstrata.app.choices import Change, Choices
from errorstrata.app.designs import OTHER
from errorstrata.app.plans import no_file
from errorstrata.app.specs import arguments_of_others
from errorstrata.errors import InputError, require_choice
from errorstrata.formula.model import as_texts, read_covariates, read_model
from errorstrata.formula.remedies import formula_sides
from errorstrata.formula.terms import factors_of
from errorstrata.formula.tokens import Names
from errorstrata.jobs import traits
from errorstrata.jobs.allocation import SPEC_FACT, plan_job
from errorstrata.jobs.keys import check_keys
from errorstrata.jobs.options import FUNCTIONS
from errorstrata.jobs.spec import load_spec
from errorstrata.jobs.tables import TABLES

_FORMULA_KEYS = {"data": str, "read": dict, "formula": str, "blocks": str, "covariates": (str, list)}
_CORE_PROPERTIES, _DESCRIPTION = "docProps/core.xml", "{http://purl.org/dc/elements/1.1/}description"
_MOST_PROPERTY_BYTES = 100_000


def choices_from(content: bytes, name: str) -> dict[str, Any]:
    """The choices that give a saved spec again. The file that it names is for the user to choose."""
    spec = load_spec(content, name)
    if spec.get("method") == "allocate":
        return _analysing(plan_job(spec, name, no_file).analysis("field-book.csv"))
    return _choices_of(spec, name)


def _choices_of(spec: Mapping[str, Any], name: str) -> dict[str, Any]:
    method = spec.get("method", "anova")
    require_choice("method", method, list(FUNCTIONS))
    check_keys({key: spec[key] for key in _FORMULA_KEYS if key in spec}, _FORMULA_KEYS, name, ["formula"])
    if strangers := [key for key in spec if key in arguments_of_others(method)]:
        raise InputError(f"{name} has the key {strangers[0]!r}, which {method} does not take. Remove it.")
    try:
        json.dumps(spec, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} holds a date, nan or inf, which the page cannot keep. Use errorstrata run.") from None
    response, treatments = formula_sides(spec["formula"])
    typed = {
        "response": response.strip(),
        "treatments": treatments.strip(),
        "blocks": spec.get("blocks", ""),
    }
    # With none written, a column that is then marked as a covariate takes effect.
    if covariates := as_texts("covariates", spec.get("covariates")):
        typed["covariates"] = " + ".join(covariates)
    options = {key: value for key, value in spec.items() if key not in (*_FORMULA_KEYS, "format", traits.KEY)} | {
        "method": method
    }
    for key, value in options.items():
        # A spec may give one table where the page keeps a list of them.
        if (
            key in TABLES and TABLES[key].options or key in ("expect", "manuscript", "means", "accept", "each")
        ) and not isinstance(value, list):
            options[key] = [value]
        elif isinstance(value, list) and key == "random":
            options[key] = " + ".join(as_texts(key, value))
    # Each says its own method, so that nothing is asked about it.
    further = {entry["response"]: entry for entry in traits.entries_in(spec)}
    for entry in (entry for entry in further.values() if "method" not in entry):
        entry |= {key: entry.get(key, spec.get(key, method)) for key in traits.OWN_OPTIONS if key in {*spec, "method"}}
    choices = {"data": spec.get("data", ""), "read": spec.get("read", {}), "typed": typed, "options": options}
    return choices | {"design": OTHER, "traits": further}


def choices_in_book(content: bytes) -> dict[str, Any]:
    """The choices that a workbook's properties hold, if it is a field book. Otherwise there are none."""
    with suppress(zipfile.BadZipFile, ElementTree.ParseError, KeyError, ValueError, TypeError, AttributeError):
        with zipfile.ZipFile(io.BytesIO(content)) as book, book.open(_CORE_PROPERTIES) as part:
            description = ElementTree.fromstring(part.read(_MOST_PROPERTY_BYTES)).findtext(_DESCRIPTION, "")
        facts = dict(line.partition(": ")[::2] for line in description.splitlines())
        return _analysing(json.loads(facts[SPEC_FACT]))
    return {}


def _analysing(spec: Mapping[str, Any]) -> dict[str, Any]:
    """A plan knows the design, but not what kind of response each trait will be, so that is still asked."""
    choices = _choices_of(spec, "The plan")
    if choices["options"]["method"] == "anova":
        del choices["options"]["method"]
    return choices | {"traits": {name: {} for name in choices["traits"]}}


def marks_of(choices: Choices, columns: list[str]) -> list[Change]:
    """The marks that the formulas of a saved spec imply."""
    typed = choices.typed
    try:
        formula = f"{typed['response']} ~ {typed['treatments']}"
        covariates = read_covariates(typed.get("covariates", ""), Names(columns))
        model = read_model(formula, Names(columns), typed["blocks"], covariates, None)
    except (InputError, KeyError):
        return []
    roles = dict.fromkeys(factors_of(model.structure.blocks), "group")
    roles |= dict.fromkeys((*model.structure.fixed_factors, *model.structure.variables), "treatment")
    roles |= {name: "covariate" for covariate in model.covariates for name in covariate.columns}
    roles |= dict.fromkeys(model.response.columns[:1], "response")
    return [(["roles"], roles | {name: "response" for name in choices.traits if name in columns})]
