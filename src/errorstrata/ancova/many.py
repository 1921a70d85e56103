"""One design, many responses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.ancova.missing import Arrangement, arrange
from errorstrata.ancova.notes import layout_notes, response_notes
from errorstrata.ancova.phases import analyse
from errorstrata.ancova.tables import analysis_columns
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.table import Table
from errorstrata.diagnostics.values import may_hold_codes, missing_codes
from errorstrata.errors import FormulaError, InputError, listing, suggestion
from errorstrata.formula.expressions import Expression
from errorstrata.formula.structure import Structure
from errorstrata.formula.tokens import Names
from errorstrata.inference.adjust import false_discovery_rates
from errorstrata.notes import Note, WarningNote
from errorstrata.progress import progress
from errorstrata.strata.layout import Layout

_CHUNK_VALUES = 500_000
_NUMBERS = ("df", "ss", "ms", "F", "den_df", "p", "efficiency", "cov_ef", "num_df")


class Batch:
    """Responses on one layout, analysed a chunk at a time. It gathers their tables, remarks and failures."""

    def __init__(
        self, table: Table, structure: Structure, layout: Layout, expressions: Sequence[Expression], ss_type: int | None
    ) -> None:
        self.data, self.names, self.ss_type = table, Names(table.names), ss_type
        self.structure, self.layout = structure, layout
        self.covariate_names = [z.name for z in expressions]
        self.covariates = np.array([z.evaluate(table) for z in expressions]).reshape(-1, len(table)).T
        self.usual = np.asarray(np.isnan(self.covariates).any(axis=1))
        self.arrangement = self.without(self.usual)
        ancova = analyse(self.arrangement, np.column_stack([np.zeros(len(table)), self.covariates]))
        self.notes = list(layout_notes(ancova, self.covariate_names))
        self.parts: list[tuple[Codes, dict[str, Any]]] = []
        self.remarks: defaultdict[int, list[Note]] = defaultdict(list)
        self.failed: list[int] = []

    def run(self, wanted: list[str]) -> list[Note]:
        """Analyses the responses, and returns the notes that hold for them all."""
        width = max(1, _CHUNK_VALUES // len(self.data))
        with progress("Analysing", "responses", len(wanted)) as advance:
            for start in range(0, len(wanted), width):
                for done in self._analyse_chunk(wanted[start : start + width], start):
                    advance(done)
        if not self.parts:
            raise InputError(f"No response could be analysed. {wanted[0]}: {self.remarks[0][0]}")
        notes = list(self.notes)
        if self.failed:
            failures = listing((wanted[place] for place in sorted(self.failed)), 4)
            notes.append(
                WarningNote(
                    "failed-responses", f"{failures} could not be analysed.", advice="The column `note` says why."
                )
            )
        return notes

    def without(self, lost: Flags) -> Arrangement:
        """The layout with these plots missing."""
        return arrange(self.layout, self.structure, lost if lost.any() else None, self.ss_type)

    def _analyse_chunk(self, chunk: list[str], start: int) -> Iterator[int]:
        """Sweeps together the responses that have the same missing plots; yields the number done."""
        values, usable = self._read(chunk, start)
        for at in np.flatnonzero(may_hold_codes(np.fmin.reduce(values), np.fmax.reduce(values))).tolist():
            self.notes += missing_codes(self.data, chunk[at], values[:, at])
        yield len(chunk) - len(usable)
        patterns: defaultdict[bytes, list[int]] = defaultdict(list)
        with np.errstate(invalid="ignore"):
            complete = np.isfinite(np.ones(len(values)) @ values)
        for at in usable:
            lost = self.usual if complete[at] else np.isnan(values[:, at]) | self.usual
            patterns[b"" if complete[at] or (lost == self.usual).all() else lost.tobytes()].append(at)
        for pattern, members in patterns.items():
            alike = values if len(members) == len(chunk) else values[:, members]
            try:
                arrangement = self.without(np.frombuffer(pattern, bool)) if pattern else self.arrangement
                self._sweep(arrangement, alike, start + np.array(members))
            except InputError as error:
                for at in members:
                    self._fail(start + at, str(error))
            yield len(members)

    def _read(self, chunk: list[str], start: int) -> tuple[Floats, list[int]]:
        values = self.data.block_of_numbers(chunk)
        taken = {*self.structure.factors, *self.structure.variables, *self.covariate_names}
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
        self.remarks[place] = [Note("failed-responses", reason)]

    def _sweep(self, arrangement: Arrangement, responses: Floats, places: Codes) -> None:
        count = responses.shape[1]
        columns = np.empty((len(responses), count + self.covariates.shape[1]), order="C" if count > 6 else "F")
        columns[:, :count], columns[:, count:] = responses, self.covariates
        ancova = analyse(arrangement, columns, count)
        found = analysis_columns(ancova)
        self.parts.append((places, found))
        shared = []
        if arrangement is not self.arrangement:
            shared = [note for note in layout_notes(ancova, self.covariate_names) if note not in self.notes]
        residual = found["source"] == "Residual"
        untested = np.isnan(found["F"][~residual]).any(axis=0) | (found["ss"][residual] == 0).any(axis=0)
        if "num_df" in found:
            untested |= (found["num_df"] > found["df"][:, None]).any(axis=0)
        for at in range(count) if shared or len(arrangement.missing) else np.flatnonzero(untested).tolist():
            self.remarks[int(places[at])] += [*shared, *response_notes(ancova, at)]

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
                pieces[name].append(np.broadcast_to(found.get(name, found["df"]).T, (len(places), len(keys))).ravel())
        order = np.argsort(np.concatenate(pieces["place"]), kind="stable")
        columns = {name: np.concatenate(arrays)[order] for name, arrays in pieces.items()}
        place, line = columns.pop("place"), columns.pop("line")
        num_df = columns.pop("num_df")
        moved = {"num_df": num_df} if (num_df > columns["df"]).any() else {}
        q = np.full(len(line), np.nan)
        for key in range(len(lines)):
            q[line == key] = false_discovery_rates(columns["p"][line == key])
        strata, sources = (pd.Index(labels).take(line) for labels in zip(*lines, strict=True))
        remarks = pd.Index([" ".join(self.remarks.get(at, ())) for at in range(len(wanted))])
        labels = {"response": pd.Index(wanted).take(place), "stratum": strata, "source": sources}
        return pd.DataFrame({**labels, **columns, "q": q, "note": remarks.take(place), **moved}, copy=False)
