"""A spec as a file, as a command and as Python, all of which give the same numbers."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

import tomli_w

from errorstrata.formula.model import as_texts
from errorstrata.formula.terms import written_name
from errorstrata.jobs import traits
from errorstrata.jobs.flags import flag_of, flags_of, for_shell
from errorstrata.jobs.options import options_of
from errorstrata.jobs.requests import requests_in
from errorstrata.jobs.tables import TABLES, shared_options

_LISTED = ("labels", "fill_down", "stack", "into", "missing", "order")


def stem_of(spec: Mapping[str, Any]) -> str:
    """What the files of an analysis are named after."""
    name = PureWindowsPath(spec.get("data", "").removeprefix("example:")).stem
    return re.sub(r"[^\w ]+", "-", name).strip("- ") or "analysis"


def as_toml(spec: Mapping[str, Any]) -> str:
    return tomli_w.dumps(spec)


def as_command(spec: Mapping[str, Any]) -> str:
    """With flags where they can say it all, and otherwise by way of the spec."""
    stem, tables, reading = stem_of(spec), _table_flags(spec), _reading_flags(spec.get("read", {}))
    method, data = spec["method"], spec.get("data", "-")
    further = [entry["response"] for entry in traits.entries_in(spec)]
    is_plain = all(len(entry) == 1 and not set(entry["response"]) & set(",*?[") for entry in traits.entries_in(spec))
    if method == "design" or data.startswith("-") or not is_plain or tables is None or reading is None:
        words = ["run", f"{stem}.toml"]
    else:
        words = [method, data, spec["formula"], *reading]
        words += flags_of({key: spec[key] for key in [*options_of(method), "means"] if key in spec})
        words += ["--each", " + ".join(map(written_name, as_texts("each", spec["each"])))] if "each" in spec else []
        words += [*tables, *(flags_of({traits.KEY: further}) if further else [])]
    return " ".join(map(for_shell, ["errorstrata", *words, "-o", f"{stem}-report.html"]))


def _reading_flags(read: Mapping[str, Any]) -> list[str] | None:
    words = []
    for key, value in read.items():
        if key in ("where", "exclude", "spread"):
            words += flags_of({key: value})
            continue
        for prefix, given in [(f"{name}=", x) for name, x in value.items()] if key == "order" else [("", value)]:
            items = [str(item) for item in (given if isinstance(given, list) else [given])]
            if key in _LISTED and (any(set(item) & set(',"') for item in items) or prefix.count("=") > 1):
                return None
            if key == "missing":
                words += [f"--missing={item}" for item in items]
            else:
                words += [flag_of(key), prefix + ",".join(items)]
    return words


def _table_flags(spec: Mapping[str, Any]) -> list[str] | None:
    """None if flags cannot say it: they give every table the same options."""
    requests, shared, words = requests_in(spec), shared_options(spec["method"]), []
    for name, options in requests:
        kind = TABLES[name]
        if any(kind.by_name[key].flag_name not in shared for key in options if key not in kind.required):
            return None
        if not kind.options:
            words += ["--check", name.replace("_", "-")]
        elif (kind.help or name == "contrast") and isinstance(options[kind.required[0]], str):
            words += [flag_of(name) if kind.help else "--poly", options[kind.required[0]]]
        else:
            return None
    if ("means" in spec and any("at" in options for _, options in requests)) or words.count("--predict") > 1:
        return None
    for flag, (_, users) in shared.items():
        values = [
            options.get(option.name)
            for name, options in requests
            for option in TABLES[name].options
            if name in users and option.flag_name == flag
        ]
        if any(value != values[0] or isinstance(value, list | dict) for value in values):
            return None
        if values and values[0] is not None:
            words += flags_of({flag: values[0]})
    return None if "manuscript" in spec else words


def as_python(spec: Mapping[str, Any], columns: Sequence[str] = ()) -> str:
    """`columns` are the data's, some of which a formula must put in backticks."""
    method, requests = spec["method"], requests_in(spec)
    lines = ["import errorstrata as es", ""]
    if "each" in spec:
        return "\n".join([*lines, f"series = es.run_spec({stem_of(spec) + '.toml'!r})", "print(series)", ""])
    if method == "design":
        lines.append(f"fit = es.run_spec({stem_of(spec) + '.toml'!r})")
    else:
        arguments = {key: spec[key] for key in options_of(method) if key in spec}
        lines.append(f"data = {_call('es.read_table', [repr(spec['data'])], spec.get('read', {}))}")
        lines.append(f"fit = {_call(f'es.{method}', [repr(spec['formula']), 'data'], arguments)}")
    lines.append("print(fit)")
    lines += [f"print(fit.means({term!r}))" for term in as_texts("means", spec.get("means"))]
    for name, given in requests:
        kind, options = TABLES[name], TABLES[name].arguments(given)
        later = {key: options.pop(key) for key in list(options) if kind.by_name[key].then}
        if kind.of_design or name == "compare_fits":
            lines.append(f"# The table {name} comes with the spec: errorstrata run {stem_of(spec)}.toml")
        else:
            first = [repr(options.pop(key)) for key in kind.required] if kind.is_member else ["fit"]
            call = _call(kind.python, first, options) if first else kind.python
            lines.append(f"print({call})")
            lines += [f"print({call}.{kind.by_name[key].then}({key}={value!r}))" for key, value in later.items()]
    for entry in traits.entries_in(spec):
        own = traits.trait_spec(spec, entry, columns)
        function, formula = own.pop("method"), own.pop("formula")
        lines.append(f"print({_call(f'es.{function}', [repr(formula), 'data'], own)})")
    if "manuscript" in spec:
        lines.append(f"# The table manuscript comes with the spec: errorstrata run {stem_of(spec)}.toml")
    return "\n".join(lines) + "\n"


def _call(function: str, first: list[str], options: Mapping[str, Any]) -> str:
    return f"{function}({', '.join([*first, *(f'{key}={value!r}' for key, value in options.items())])})"
