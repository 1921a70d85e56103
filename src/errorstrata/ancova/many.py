"""One design, many responses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.ancova.missing import Arrangement, arrange
from errorstrata.ancova.notes import layout_notes, response_notes
from errorstrata.ancova.sums import Sums
from errorstrata.ancova.tables import analysis_columns
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.table import Table
from errorstrata.design.plan import read_layout
from errorstrata.design.suspects import suspects
from errorstrata.errors import Doubt, FormulaError, InputError, announce, listing, require_choice, suggestion
from errorstrata.formula.model import Texts, as_texts, read_covariates, read_structure
from errorstrata.formula.tokens import Names
from errorstrata.inference.adjust import false_discovery_rates
from errorstrata.progress import progress

_CHUNK_VALUES = 500_000
_NUMBERS = ("df", "ss", "ms", "F", "den_df", "p", "efficiency", "cov_ef")


def anova_many(
    responses: Sequence[str],
    treatments: str,
    data: Any,
    *,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    ss_type: int | None = None,
) -> pd.DataFrame:
    """`anova` for each of many columns, as one table: `response`, the columns of `Fit.table`, `q` and `note`.

    The design is worked out once. `q` is Benjamini and Hochberg's false discovery rate for one line
    across the responses. A response that cannot be analysed gets one row, with the reason in `note`.
    """
    require_choice("ss_type", ss_type, (None, 1, 2, 3))
    table = Table(data)
    names = Names(table.names)
    wanted = list(dict.fromkeys(as_texts("responses", responses)))
    if not wanted:
        raise FormulaError("responses is empty. Give a list of column names.")
    if isinstance(treatments, str) and "~" in treatments.lstrip()[1:] and "`" not in treatments:
        raise FormulaError("anova_many takes the treatments alone, as in 'A*B'. Remove the response and the ~.")
    batch = _Batch(table, names, treatments, blocks, covariates, random, ss_type)
    width = max(1, _CHUNK_VALUES // len(table))
    with progress("Analysing", "responses", len(wanted)) as advance:
        for start in range(0, len(wanted), width):
            for done in batch.analyse(wanted[start : start + width], start):
                advance(done)
    if not batch.parts:
        raise InputError(f"No response could be analysed. {wanted[0]}: {batch.remarks[0]}")
    if batch.failed:
        failures = listing((wanted[place] for place in sorted(batch.failed)), 4)
        batch.notes.append(Doubt(f"{failures} could not be analysed; the column `note` says why."))
    result = batch.table(wanted)
    result.attrs["notes"] = announce(batch.notes)
    return result


class _Batch:
    def __init__(
        self,
        table: Table,
        names: Names,
        treatments: str,
        blocks: str | None,
        covariates: Texts,
        random: Texts,
        ss_type: int | None,
    ) -> None:
        self.data, self.names, self.ss_type = table, names, ss_type
        self.structure = read_structure(treatments, names, blocks, random)
        expressions = read_covariates(covariates, names)
        self.covariate_names = [z.name for z in expressions]
        self.covariates = np.array([z.evaluate(table) for z in expressions]).reshape(-1, len(table)).T
        self.layout = read_layout(table, self.structure)
        self.notes = suspects(table, self.layout, self.structure)
        self.usual = np.asarray(np.isnan(self.covariates).any(axis=1))
        self.arrangement = self._arrange(self.usual)
        sums = Sums(self.arrangement, np.column_stack([np.zeros(len(table)), self.covariates]))
        self.notes += layout_notes(sums, self.covariate_names)
        self.parts: list[tuple[Codes, dict[str, Any]]] = []
        self.remarks: dict[int, str] = {}
        self.failed: list[int] = []

    def _arrange(self, lost: Flags) -> Arrangement:
        return arrange(self.layout, self.structure, lost if lost.any() else None, self.ss_type, [])

    def analyse(self, chunk: list[str], start: int) -> Iterator[int]:
        """Sweeps together the responses that have the same missing plots; yields the number done."""
        values, usable = self._read(chunk, start)
        yield len(chunk) - len(usable)
        patterns: defaultdict[bytes, list[int]] = defaultdict(list)
        with np.errstate(invalid="ignore"):
            complete = np.isfinite(np.ones(len(values)) @ values)
        for at in usable:
            lost = self.usual if complete[at] else np.isnan(values[:, at]) | self.usual
            patterns[b"" if complete[at] or (lost == self.usual).all() else lost.tobytes()].append(at)
        for pattern, members in patterns.items():
            own = values if len(members) == len(chunk) else values[:, members]
            try:
                arrangement = self._arrange(np.frombuffer(pattern, bool)) if pattern else self.arrangement
                self._sweep(arrangement, own, start + np.array(members))
            except InputError as error:
                for at in members:
                    self._fail(start + at, str(error))
            yield len(members)

    def _read(self, chunk: list[str], start: int) -> tuple[Floats, list[int]]:
        values = self.data.block_of_numbers(chunk)
        taken = {*self.structure.factors, *self.covariate_names}
        if values is not None and not taken.intersection(chunk):
            with np.errstate(all="ignore"):
                if not (np.fmax.reduce(values, axis=None) > 1e150 or np.fmin.reduce(values, axis=None) < -1e150):
                    return values, list(range(len(chunk)))
        values, usable = np.zeros((len(self.data), len(chunk))), []
        for at, name in enumerate(chunk):
            try:
                found = self.names.matches(name)
                if len(found) != 1:
                    raise FormulaError(f"There is no column {name!r}. {suggestion(name, self.names.names)}")
                if found[0] in taken:
                    raise FormulaError(f"{name!r} is a factor or a covariate, so it cannot be a response.")
                column = self.data.numbers(found[0])
                if (np.abs(column) > 1e150).any():
                    raise InputError("Some values are too large to square. Rescale the column.")
                values[:, at] = column
                usable.append(at)
            except InputError as error:
                self._fail(start + at, str(error))
        return values, usable

    def _fail(self, place: int, reason: str) -> None:
        self.failed.append(place)
        self.remarks[place] = reason

    def _sweep(self, arrangement: Arrangement, responses: Floats, places: Codes) -> None:
        count = responses.shape[1]
        columns = np.empty((len(responses), count + self.covariates.shape[1]), order="C" if count > 6 else "F")
        columns[:, :count], columns[:, count:] = responses, self.covariates
        sums = Sums(arrangement, columns, count, keep=False)
        found = analysis_columns(sums)
        self.parts.append((places, found))
        shared = []
        if arrangement is not self.arrangement:
            shared = [note for note in layout_notes(sums, self.covariate_names) if note not in self.notes]
        residual = found["source"] == "Residual"
        untested = np.isnan(found["F"][~residual]).any(axis=0) | (found["ss"][residual] == 0).any(axis=0)
        for at in range(count) if shared else np.flatnonzero(untested).tolist():
            self.remarks[int(places[at])] = " ".join([*shared, *response_notes(sums, at)])

    def table(self, wanted: list[str]) -> pd.DataFrame:
        lines: dict[tuple[str, str], int] = {}
        pieces: defaultdict[str, list[Any]] = defaultdict(list)
        nothing = {
            "stratum": [""],
            "source": [""],
            **dict.fromkeys(_NUMBERS, np.full(1, np.nan)),
            "df": np.zeros(1, int),
        }
        for places, found in [*self.parts, (np.array(self.failed, np.intp), nothing)]:
            keys = [lines.setdefault(key, len(lines)) for key in zip(found["stratum"], found["source"], strict=True)]
            pieces["place"].append(np.repeat(places, len(keys)))
            pieces["line"].append(np.tile(keys, len(places)))
            for name in _NUMBERS:
                pieces[name].append(np.broadcast_to(found[name].T, (len(places), len(keys))).ravel())
        order = np.argsort(np.concatenate(pieces["place"]), kind="stable")
        columns = {name: np.concatenate(arrays)[order] for name, arrays in pieces.items()}
        place, line = columns.pop("place"), columns.pop("line")
        q = np.full(len(line), np.nan)
        for key in range(len(lines)):
            q[line == key] = false_discovery_rates(columns["p"][line == key])
        strata, sources = (pd.Index(labels).take(line) for labels in zip(*lines, strict=True))
        remarks = pd.Index([self.remarks.get(at, "") for at in range(len(wanted))])
        labels = {"response": pd.Index(wanted).take(place), "stratum": strata, "source": sources}
        return pd.DataFrame({**labels, **columns, "q": q, "note": remarks.take(place)}, copy=False)
