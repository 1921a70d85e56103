"""The columns of a large text file, from pandas' parser.

Columns that a sample shows to be plain numbers are parsed as numbers. All others come back as text, and are typed
by the same rules as in a small file.
"""

import io
from collections import Counter

import numpy as np
import pandas as pd

from errorstrata.data.table import MISSING_MARKS, NUMBER
from errorstrata.errors import DataError
from errorstrata.files.cells import Cells, Parsed, looks_numeric, trimmed
from errorstrata.files.columns import are_labels, may_be_codes
from errorstrata.files.marks import Evidence, Missing
from errorstrata.files.records import Records

# What `trimmed` and `unescaped` may take off, beside spaces.
_UNTIDY = "'\r\u200b\ufeff"
# pandas' quick conversion is exact up to this many characters.
_EXACT_LENGTH = 16
# Rows are parsed in runs of about so many cells, to bound the memory. Each run costs a call for each column.
_RUN_CELLS, _LEAST_RUN_ROWS = 1 << 20, 10_000


def plain_mark(
    sample: list[str], delimiter: str, decimal: str | None, missing: Missing, records: Records
) -> str | None:
    """The decimal mark of a column that pandas may parse: "" for whole numbers, and None if it must stay text."""
    values = [cell for cell in set(sample) if not missing.covers(cell)]
    numbers = list(filter(looks_numeric, values))
    if not numbers or len(numbers) < 0.9 * len(values):
        return None
    if all(value.removeprefix("-").isdecimal() for value in numbers):
        return None if records.has_leading_zeros or max(map(len, numbers)) >= _EXACT_LENGTH else ""
    mark = decimal or ("." if delimiter == "," else Evidence.of(numbers[:50]).own_mark())
    if mark is None or mark == delimiter or (mark == "," and any("." in value for value in numbers)):
        return None
    plain = [value.replace(mark, ".") for value in numbers]
    if not all(map(NUMBER.fullmatch, plain)) or may_be_codes(plain) or are_labels(plain):
        return None
    return mark


def parsed_columns(
    content: bytes,
    records: Records,
    delimiter: str,
    samples: list[list[str]],
    marks: dict[int, str],
    missing: Missing,
    free: dict[int, str],
) -> list[Cells | Parsed]:
    """Every column, by its place. `marks` has those that may be numbers, and `free` the titles of those whose text
    no option needs."""
    usual = next(iter(Counter(filter(None, marks.values())).most_common(1)), (".", 0))[0]
    numeric = {place for place, mark in marks.items() if mark in ("", usual)}
    blanks = [
        text for mark in MISSING_MARKS | missing.texts if not looks_numeric(mark) for text in (mark, mark.upper())
    ]
    is_long = any(len(cell) > _EXACT_LENGTH for place in numeric for cell in samples[place])
    precision = {"float_precision": "round_trip"} if is_long and _pandas_loses_digits() else {}

    # pandas is quickest on words when it is left to find their type, though it may then find numbers among them.
    words = {place for place, cells in enumerate(samples) if place not in marks and not any(map(looks_numeric, cells))}

    def parse(as_numbers: set[int]) -> pd.DataFrame:
        texts = [place for place in range(len(samples)) if place not in as_numbers and place not in words]
        stream = io.BytesIO(content)
        stream.seek(records.bounds[0])
        try:
            # If pandas made the runs itself, it would warn wherever their types differ.
            with pd.read_csv(
                stream,
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(len(samples)),
                index_col=False,
                nrows=len(records.lines),
                chunksize=max(_RUN_CELLS // len(samples), _LEAST_RUN_ROWS),
                low_memory=False,
                dtype=dict.fromkeys(texts, str),
                decimal=usual,
                keep_default_na=False,
                na_values=dict.fromkeys(as_numbers, [*blanks, "NaN"]),
                skip_blank_lines=False,
                skipinitialspace=True,
                engine="c",
                **precision,
            ) as reader:
                runs = list(reader)
            frame = runs[0] if len(runs) == 1 else pd.concat(runs, ignore_index=True)
        except (ValueError, OverflowError) as error:
            raise _unpaired_quotes(content, records, f" ({str(error).strip()})") from None
        if len(frame) != len(records.lines):
            raise _unpaired_quotes(content, records, "")
        return frame

    columns: dict[int, Cells | Parsed] = {}
    for _ in range(2):
        frame = parse(numeric)
        for place in [place for place in range(len(samples)) if place not in columns]:
            column = frame[place]
            if place in words and pd.api.types.infer_dtype(column) != "string":
                continue
            if place not in numeric:
                names = _names(column, samples[place], free[place], missing) if place in free else None
                columns[place] = names or _cells(column)
            elif parsed := _numbers(column, marks[place], usual, missing):
                columns[place] = parsed
        if len(columns) == len(samples):
            break
        # Some column held a number in a form that its sample did not show, so its text is needed after all.
        numeric &= columns.keys()
        words &= columns.keys()
        del frame
    return [columns[place] for place in range(len(samples))]


def _pandas_loses_digits() -> bool:
    """Before version 3.1, it reads only 17 digits unless it is asked for more, and counts the leading zeros."""
    number = "0.00012345678901234567"
    return bool(pd.read_csv(io.StringIO(number), header=None).iat[0, 0] != float(number))


def _unpaired_quotes(content: bytes, records: Records, reason: str) -> DataError:
    spans = zip(records.bounds, records.bounds[1:], records.lines, strict=False)
    line = next((line for start, end, line in spans if content.count(b'"', start, end) % 2), records.lines[0])
    return DataError(f"Line {line} cannot be split into cells{reason}. Check its quotation marks.")


def _names(column: pd.Series, sample: list[str], title: str, missing: Missing) -> Parsed | None:
    """A name for each plot or subject. If none needs tidying, they need not be looked at one by one."""
    if len(set(sample)) < len(sample) or sum(map(looks_numeric, sample)) > len(sample) / 10:
        return None
    if column.hasnans or column.str.contains(f"[{_UNTIDY}]").any() or not column.str.strip().equals(column):
        return None
    if column.isin(["", title]).any() or (missing.texts and column.str.lower().isin(missing.texts).any()):
        return None
    return Parsed(column.array, None, {})


def _cells(column: pd.Series) -> Cells:
    codes, found = pd.factorize(column)
    written = found.tolist()
    if codes.min() < 0:
        codes, written = codes + 1, ["", *written]
    joined = "".join(written)
    if not any(mark in joined for mark in _UNTIDY) and list(map(str.strip, written)) == written:
        return Cells(written, codes)
    merged = Cells.of(trimmed(text).replace("\r\n", "\n") for text in written)
    return Cells(merged.texts, merged.codes[codes])


def _numbers(column: pd.Series, mark: str, usual: str, missing: Missing) -> Parsed | None:
    """None if a cell needs the care that a small file gets."""
    values, words = column.to_numpy(), {}
    if values.dtype.kind == "O":
        # pandas gives up on a whole run of rows for one word in it.
        rows = np.flatnonzero([isinstance(cell, str) for cell in values])
        texts = pd.Series(values[rows], dtype=object)
        if usual == ",":
            texts = pd.Series([text.replace(".", "?").replace(",", ".") for text in texts], dtype=object)
        is_number = pd.to_numeric(texts, errors="coerce").notna().to_numpy()
        words = {int(row): trimmed(values[row]) for row in rows[~is_number]}
        if any(map(looks_numeric, set(words.values()))):
            return None
        words = {row: word for row, word in words.items() if not missing.covers(word)}
        values = values.copy()
        values[rows] = texts.where(is_number, np.nan).to_numpy()
        values = values.astype(float)
    if values.dtype.kind not in "if":
        return None
    if not mark and values.dtype.kind == "f":
        # Among whole numbers, 1.020 may be a thousand and twenty, and a long code would lose its last digits.
        is_whole = np.array_equal(np.trunc(values), values, equal_nan=True) and np.isnan(values).any()
        if not is_whole or (np.abs(values) > 2**53).any():
            return None
    return Parsed(values, mark or None, words)
