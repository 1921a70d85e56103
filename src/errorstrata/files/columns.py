"""Cells to typed columns. A column becomes numbers only if no label loses its identity by that."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.doubts import Doubt, as_attrs
from errorstrata.data.foreign import LARGEST_EXACT, whole_numbers
from errorstrata.data.table import GUESSES, REPEATED, TWO_MARKS, UNCALCULATED, LineName, unreadable_column
from errorstrata.data.times import are_days_and_months
from errorstrata.errors import DataError
from errorstrata.files.cells import Cells, Dated, Elapsed, Grid, Parsed, Stored, Uncalculated, looks_numeric
from errorstrata.files.marks import Evidence, Missing, plain_number

_LABEL = re.compile(r"0[0-9]+|[0-9]{2,}[eE][0-9]+")
WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
_DOTTED_CODE = re.compile(r"[1-9][0-9]*\.[1-9][0-9]*")
_CLOCK = re.compile(r"-?[0-9]+:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?")
_MOSTLY = 0.8
_SAMPLE = 2000


def typed_frame(
    grid: Grid, decimal: str | None, delimiter: str, labels: Sequence[str], missing: Missing
) -> pd.DataFrame:
    """The table, with the lines as its index. A column that is in doubt stays text, with the reason in `attrs`.

    A workbook's `delimiter` is "".
    """
    evidence = {
        name: found
        for name, cells in grid.columns.items()
        if name not in labels and isinstance(cells, Cells) and (found := _evidence(cells, missing))
    }
    shown = [cells.mark for cells in grid.columns.values() if isinstance(cells, Parsed)]
    if any(found.doubtful for found in evidence.values()):
        full = [name for name in evidence if grid.columns[name].empty.mean() < 0.5]
        shown += [evidence[name].measured_mark(len(grid.lines)) for name in full]
    measured = set(filter(None, shown))
    _refuse_repeated_names(grid, evidence)
    columns: dict[str, Any] = {}
    doubts: dict[str, Doubt] = {}
    guesses: dict[str, str] = {}
    for name, cells in grid.columns.items():
        if isinstance(cells, Parsed):
            columns[name] = _parsed_column(cells, missing)
        elif name in labels:
            columns[name] = _text_column(cells.texts, cells.codes, Missing.of(None))
        elif not delimiter and (doubt := _uncalculated(cells)):
            if any(isinstance(text, Stored) for text in cells.texts) and not _has_another_measurement(
                grid, evidence, name
            ):
                raise DataError(doubt.message)
            columns[name], doubts[name] = _text_column(cells.texts, cells.codes, missing), doubt
        elif name not in evidence:
            columns[name] = _dates_or_text(cells, missing)
        else:
            found = evidence[name]
            mark = decimal or found.own_mark() or found.helped_mark(delimiter, measured)
            if doubt := _doubt(name, cells, found, mark, grid.own_lines.get(name, grid.lines)):
                # With no other measurement in the file, this is the column that will be analysed.
                if cells.empty.mean() < 0.5 and not _has_another_measurement(grid, evidence, name):
                    raise unreadable_column(doubt.message)
                columns[name], doubts[name] = _text_column(cells.texts, cells.codes, missing), doubt
                continue
            assert mark is not None
            columns[name] = _number_column(cells, found.readings[mark], missing)
            # Points in a file with semicolons may have come from elsewhere, such as a GPS receiver.
            is_backed = measured and (mark, delimiter) != (".", ";")
            if not (decimal or found.own_mark() or is_backed or delimiter == ","):
                guesses[name] = (
                    f"{found.doubtful[0]} in {name} was read with a decimal point. If the point separates thousands, "
                    "read the file with decimal=',' (--decimal)."
                )
    frame = pd.DataFrame(columns, copy=len(grid.lines) < _SAMPLE or len(columns) > 50)
    frame.index = pd.Index(grid.lines, name=LineName("line"))
    attrs = {**as_attrs(doubts), GUESSES: guesses, REPEATED: grid.repeated}
    frame.attrs |= {key: found for key, found in attrs.items() if found}
    return frame


def _refuse_repeated_names(grid: Grid, evidence: dict[str, Evidence]) -> None:
    """Unless they head measurements, such as an s.d. beside each mean, and there is another to analyse."""
    if grid.repeated:
        measurements = {name for name in grid.columns if _is_a_measurement(grid, evidence, name)}
        if not measurements > grid.repeated.keys():
            raise DataError(next(iter(grid.repeated.values())))


def _has_another_measurement(grid: Grid, evidence: dict[str, Evidence], name: str) -> bool:
    return any(_is_a_measurement(grid, evidence, other) for other in grid.columns if other != name)


def _is_a_measurement(grid: Grid, evidence: dict[str, Evidence], name: str) -> bool:
    cells = grid.columns[name]
    if isinstance(cells, Parsed):
        return bool(cells.mark)
    if name not in evidence or cells.empty.mean() >= 0.5 or Uncalculated in set(map(type, cells.texts)):
        return False
    fractions = sum(isinstance(text, Stored) and "." in text for text in cells.texts)
    if fractions > min(len(grid.lines) / 2, 12):
        return True
    return bool(evidence[name].measured_mark(len(grid.lines))) or _is_measured_in_whole_numbers(cells)


def _is_measured_in_whole_numbers(cells: Cells) -> bool:
    """Not plot numbers, which run on, nor entries, which are evenly replicated."""
    values = np.array([float(text) if WHOLE.fullmatch(text) else np.nan for text in cells.texts])[cells.codes]
    values = values[~np.isnan(values)]
    levels, counts = np.unique(values, return_counts=True)
    if len(values) < max(8, len(cells.codes) / 2) or len(levels) <= min(len(values) / 3, 12):
        return False
    return bool(np.ptp(counts) > 0 if counts.max() > 1 else (np.diff(levels) == 1).mean() < 0.5)


def _doubt(name: str, cells: Cells, evidence: Evidence, mark: str | None, lines: Codes) -> Doubt | None:
    """Why the column cannot be read as numbers with this mark."""
    if mark is None:
        return Doubt(_two_readings(name, cells, evidence, lines), cells.texts, evidence.doubtful)
    if slip := evidence.slip(mark):
        message = (
            f"{slip!r} in column {name!r}, line {lines[cells.first_row(slip)]}, would be a thousand times the other "
            f"values, whose decimal mark is {mark!r}. Correct its mark, or write it with none if it is that large."
        )
        return Doubt(message, cells.texts, [slip, *(text for text in evidence.doubtful if mark not in text)])
    return _shares_among_percentages(name, cells, evidence.readings[mark])


def are_labels(numbers: Collection[str]) -> bool:
    """Whether these would lose their meaning as numbers: plot 007, line 12E3, or the 4th of June as 04.06."""
    return any(map(_LABEL.fullmatch, numbers)) or are_days_and_months(numbers)


def may_be_codes(plain: Iterable[str]) -> bool:
    """Whether 1.1 and 1.10 could be two labels among these numbers. Beside 0.5, 2 or 2.05 they are one quantity."""
    texts = set(plain)
    tenths = [text for text in texts if text.endswith(".10")]
    counts_past_nine = any({f"{text[:-2]}{count}" for count in range(1, 10)} <= texts for text in tenths)
    has_hundredths = any(re.search(r"\.0[0-9]", text) for text in texts)
    return all(map(_DOTTED_CODE.fullmatch, texts)) or (counts_past_nine and not has_hundredths)


def _evidence(cells: Cells, missing: Missing) -> Evidence | None:
    """None for a column that is not mostly numbers."""
    if len(cells.texts) > _SAMPLE and sum(map(looks_numeric, cells.texts[:: len(cells.texts) // 100])) < 50:
        return None
    values = [text for text in cells.texts if not missing.covers(text)]
    found = Evidence.of(values)
    return found if found.numbers >= _MOSTLY * len(values) else None


def _two_readings(name: str, cells: Cells, evidence: Evidence, lines: Codes) -> str:
    value = evidence.doubtful[0]
    others = [other for shown in evidence.only.values() for other in shown[:1]]
    mixed = f" The column also has {others[0]!r}; if one of them is mistyped, correct it instead." if others else ""
    return (
        f"{value!r} in column {name!r}, line {lines[cells.first_row(value)]}, reads two ways: {TWO_MARKS}. "
        "Give the decimal mark with decimal='.' or decimal=',' "
        f"(--decimal).{mixed}"
    )


def _uncalculated(cells: Cells) -> Doubt | None:
    """The complaint about formulas with no result."""
    if Uncalculated not in set(map(type, cells.texts)):
        return None
    formulas = [text for text in cells.texts if isinstance(text, Uncalculated)]
    remedy = "Open the workbook in a spreadsheet program, recalculate it and save it."
    return Doubt(f"Cell {formulas[0][1:]} {UNCALCULATED}. {remedy}", cells.texts, formulas)


def _text_column(texts: Sequence[str], codes: Codes, missing: Missing) -> Any:
    levels = [str(text) or None for text in texts]
    if missing.texts:
        levels = [None if _is_declared(text, missing) else level for text, level in zip(texts, levels, strict=True)]
    return pd.Series(levels).array.take(codes)


def _is_declared(text: str, missing: Missing) -> bool:
    plain = plain_number(text, ".") if missing.values else None
    return text.casefold() in missing.texts or (plain is not None and float(plain) in missing.values)


def _dates_or_text(cells: Cells, missing: Missing) -> Any:
    if all(isinstance(text, Dated) or missing.covers(text) for text in cells.texts):
        with suppress(ValueError):  # A date may lie beyond pandas' range.
            dates = [str(text) if isinstance(text, Dated) else None for text in cells.texts]
            return pd.to_datetime(dates, format="ISO8601").array.take(cells.codes)
    # A length of time that is under a day may arrive as a time of day.
    if Elapsed in set(map(type, cells.texts)):
        lengths = [None if missing.covers(text) else str(text) for text in cells.texts]
        if all(text is None or _CLOCK.fullmatch(text) for text in lengths):
            with suppress(ValueError, OverflowError):
                return pd.to_timedelta(lengths).array.take(cells.codes)
    return _text_column(cells.texts, cells.codes, missing)


def _parsed_column(cells: Parsed, missing: Missing) -> Any:
    values = cells.values
    if values.dtype.kind in "if" and missing.values and (declared := np.isin(values, list(missing.values))).any():
        values = np.where(declared, np.nan, values)
    if cells.words:
        values = values.astype(object)
        values[list(cells.words)] = list(cells.words.values())
    return values


def _number_column(cells: Cells, readings: dict[str, str], missing: Missing) -> Any:
    plain = {text: number for text, number in readings.items() if float(number) not in missing.values}
    if are_labels(plain) or _has_percent_labels(cells, plain):
        return _text_column(cells.texts, cells.codes, missing)
    if all(text in readings or missing.covers(text) for text in cells.texts) and not merges_labels(plain):
        if len(plain) == len(cells.texts) and all(map(WHOLE.fullmatch, plain.values())):
            return np.array([int(plain[text]) for text in cells.texts], dtype=np.int64)[cells.codes]
        if _are_long_codes(plain.values()):
            return whole_numbers([int(plain[text]) if text in plain else None for text in cells.texts])[cells.codes]
        return np.array([float(plain.get(text, "nan")) for text in cells.texts])[cells.codes]
    texts = [text if text.endswith("%") and "," not in text else readings.get(text, text) for text in cells.texts]
    return _text_column(texts, cells.codes, missing)


def _are_long_codes(numbers: Collection[str]) -> bool:
    """Whether they are whole numbers, of which some would lose their last digits as floats."""
    return all(map(WHOLE.fullmatch, numbers)) and any(abs(int(number)) > LARGEST_EXACT for number in numbers)


def _has_percent_labels(cells: Cells, plain: dict[str, str]) -> bool:
    """Evenly replicated doses such as 0%, 50% and 100% keep their names. As a response they still read as numbers."""
    if not plain or not all(text.endswith("%") and text[:-1].rstrip().isdecimal() for text in cells.texts):
        return False
    counts = np.bincount(cells.codes)
    return bool(counts.min() == counts.max() > 1)


def _shares_among_percentages(name: str, cells: Cells, plain: dict[str, str]) -> Doubt | None:
    percentages = [text for text in plain if text.endswith("%")]
    if not percentages:
        return None
    bare = {text: float(number) for text, number in plain.items() if not text.endswith("%") and float(number)}
    largest = max(float(plain[text]) for text in percentages)
    if bare and max(bare.values()) <= 1 and largest > min(1, 10 * max(map(abs, bare.values()))):
        message = (
            f"Column {name!r} has both {percentages[0]!r} and {next(iter(bare))!r}, which may be a share of 1 or "
            "a percentage. Write all its values in one way, or name it in labels (--labels)."
        )
        return Doubt(message, cells.texts, bare)
    return None


def merges_labels(plain: dict[str, str]) -> bool:
    """0.2 and 0.20 are one value. But 1.1 and 1.10 may be two plots, and 1e2 and 10e1 two breeding lines."""
    spellings = {text.removeprefix("+") for text in plain.values()}
    if len(set(map(float, spellings))) == len(spellings):
        return False
    decimals = {text for text in spellings if "." in text and "e" not in text.lower()}
    others = spellings - decimals - {"-0"}
    if len(set(map(float, others))) < len(others):
        return True
    fractions = {text for text in decimals if float(text) % 1}
    return len(set(map(float, fractions))) < len(fractions) and may_be_codes(spellings)
