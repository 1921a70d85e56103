"""A spec as a file, as a command and as Python, all of which give the same numbers."""

import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Any

import tomli_w

from errorstrata.formula.model import as_texts
from errorstrata.jobs.methods import METHODS
from errorstrata.jobs.requests import CHECKS, NAMED_ALONE, OPTIONS

# In Python, these tables are methods of a fit, which take their first option by position, and these are functions.
_FIT_METHODS = ("compare", "letters", "sed", "contrast", "split", "trends", "simple_effects", *NAMED_ALONE)
_CHECKS = (*CHECKS, "assumptions", "effect_sizes")
_FUNCTIONS = (*_CHECKS, "repeated_measures", "permutation_test")
# Each flag that the command's tables share, and the tables that it applies to.
_SHARED = {
    "by": ("compare", "letters"),
    "adjust": ("compare", "letters"),
    "scale": ("compare", "letters"),
    "control": ("compare",),
    "alternative": ("compare",),
    "alpha": ("compare", "letters", "sed"),
}
_LISTED = ("labels", "fill_down", "stack", "into", "missing", "order")
_SAFE_IN_DOUBLE_QUOTES = re.compile(r'[^"`$\\!%\n]*')


def stem_of(spec: Mapping[str, Any]) -> str:
    """What the files of an analysis are named after."""
    name = PureWindowsPath(spec.get("data", "").removeprefix("example:")).stem
    return re.sub(r"[^\w ]+", "-", name).strip("- ") or "analysis"


def as_toml(spec: Mapping[str, Any]) -> str:
    return tomli_w.dumps(spec)


def _requests(spec: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for kind in (key for key in spec if key in OPTIONS or key == "manuscript"):
        for entry in spec[kind] if isinstance(spec[kind], list) else [spec[kind]]:
            yield kind, dict.fromkeys(OPTIONS[kind], entry) if kind in NAMED_ALONE else dict(entry)


def as_command(spec: Mapping[str, Any]) -> str:
    """With flags where they can say it all, and otherwise by way of the spec."""
    stem, tables, reading = stem_of(spec), _table_flags(spec), _reading_flags(spec.get("read", {}))
    method, data = spec["method"], spec.get("data", "-")
    if method == "design" or data.startswith("-") or tables is None or reading is None:
        words = ["run", f"{stem}.toml"]
    else:
        words = [method, data, spec["formula"], *reading]
        for key in filter(spec.__contains__, METHODS[method].arguments):
            for value in spec[key] if isinstance(spec[key], list) else [spec[key]]:
                words += [_flag(key), str(value)]
        for term in as_texts("means", spec.get("means")):
            words += ["--means", term]
        words += tables
    return " ".join(map(_for_shell, ["errorstrata", *words, "-o", f"{stem}-report.html"]))


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _for_shell(word: str) -> str:
    """Double quotes where they will do, since Windows knows no others."""
    if shlex.quote(word) != word and _SAFE_IN_DOUBLE_QUOTES.fullmatch(word):
        return f'"{word}"'
    return shlex.quote(word)


def _reading_flags(read: Mapping[str, Any]) -> list[str] | None:
    words = []
    for key, value in read.items():
        for prefix, given in [(f"{name}=", x) for name, x in value.items()] if key == "order" else [("", value)]:
            items = [str(item) for item in (given if isinstance(given, list) else [given])]
            if key in _LISTED and (any(set(item) & set(',"') for item in items) or prefix.count("=") > 1):
                return None
            if key == "missing":
                words += [f"--missing={item}" for item in items]
            else:
                words += [_flag(key), prefix + ",".join(items)]
    return words


def _table_flags(spec: Mapping[str, Any]) -> list[str] | None:
    """None if flags cannot say it: they give every table the same options."""
    requests, words = list(_requests(spec)), []
    for kind, options in requests:
        if kind in _CHECKS:
            words += ["--check", kind.replace("_", "-")]
        elif kind in NAMED_ALONE:
            words += [_flag(kind), *options.values()]
        elif kind == "contrast" and options.get("weights", "poly") == "poly" and set(options) <= {"term", "weights"}:
            words += ["--poly", options["term"]]
        elif kind in ("compare", "letters", "sed") and set(options) <= {"term", *_SHARED}:
            words += [_flag(kind), options["term"]]
        else:
            return None
    for key, kinds in _SHARED.items():
        values = [options.get(key) for kind, options in requests if kind in kinds]
        if any(value != values[0] or isinstance(value, list) for value in values):
            return None
        if values and values[0] is not None:
            words += [_flag(key), str(values[0])]
    return words


def as_python(spec: Mapping[str, Any]) -> str:
    method, requests = spec["method"], list(_requests(spec))
    lines = ["import errorstrata as es", ""]
    if method == "design":
        lines.append(f"fit = es.run_spec({stem_of(spec) + '.toml'!r})")
    else:
        arguments = {key: spec[key] for key in METHODS[method].arguments if key in spec}
        lines.append(f"data = {_call('es.read_table', [repr(spec['data'])], spec.get('read', {}))}")
        lines.append(f"fit = {_call(f'es.{method}', [repr(spec['formula']), 'data'], arguments)}")
    lines.append("print(fit)")
    lines += [f"print(fit.means({term!r}))" for term in as_texts("means", spec.get("means"))]
    for kind, options in requests:
        if kind == "contrast":
            options.setdefault("weights", "poly")
        if kind in _FIT_METHODS:
            first = options.pop(next(iter(OPTIONS[kind])))
            lines.append(f"print({_call(f'fit.{kind}', [repr(first)], options)})")
        elif kind in _FUNCTIONS:
            lines.append(f"print({_call(f'es.{kind}', ['fit'], options)})")
        else:
            lines.append(f"# The table {kind} comes with the spec: errorstrata run {stem_of(spec)}.toml")
    return "\n".join(lines) + "\n"


def _call(function: str, first: list[str], options: Mapping[str, Any]) -> str:
    return f"{function}({', '.join([*first, *(f'{key}={value!r}' for key, value in options.items())])})"
