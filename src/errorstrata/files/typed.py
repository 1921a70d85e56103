"""Files whose columns have types of their own: SPSS, Stata, SAS and Parquet."""

import datetime
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.data.factor import label_text
from errorstrata.data.foreign import from_arrow
from errorstrata.data.table import LABELLED
from errorstrata.errors import DataError, InputError
from errorstrata.files.delimited import guessed_code_page
from errorstrata.files.marks import Missing
from errorstrata.notes import warn

# For each column, the label of each value.
ValueLabels: TypeAlias = Mapping[str, Mapping[Any, str]]
_BYTES_A_VALUE = 8
# Before Stata 14, whose format is 118, a file was in its writer's code page, and did not say which.
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?:11[89]|1[2-9][0-9])")


def read_typed(content: bytes, kind: str, encoding: str | None, path: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    """The table, with its rows numbered from 1. `path` is where to look for a SAS file's value labels."""
    labels: ValueLabels
    try:
        if kind == "Parquet":
            frame, labels = _parquet(content), {}
        elif kind == "Stata":
            frame, labels = _stata(content, encoding)
        elif kind == "SAS" and find_spec("pyreadstat") is None:
            frame, labels = _sas_by_pandas(content, encoding, path), {}
        else:
            frame, labels = _by_readstat(content, kind, encoding, path)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own, and a damaged file can raise any.
        raise DataError(f"The {kind} file cannot be read ({error}). Save it again, or save it as CSV.") from None
    if frame.empty:
        raise DataError(f"The {kind} file has no rows of data.")
    frame.columns = [str(name) for name in frame.columns]
    if not frame.columns.is_unique:
        raise DataError(f"The {kind} file has a column name twice. Give each column its own name.")
    frame.index, frame.attrs = pd.RangeIndex(1, len(frame) + 1), {}
    return frame, labels


def tidied(
    frame: pd.DataFrame, value_labels: ValueLabels, missing: Missing, labels: Sequence[str], fill_down: Sequence[str]
) -> pd.DataFrame:
    """With the options applied, and with value labels in place of the values of a column that has one for each."""
    columns, behind = {}, {}
    for name in frame.columns:
        column = _plain(frame[name])
        if name in fill_down:
            column = column.ffill()
        if missing.texts and name not in labels:
            column = _without_marks(column, missing, value_labels.get(name, {}))
        if name in value_labels and (named := _level_names(column, value_labels[name])):
            column = column.map(named).astype(pd.CategoricalDtype(list(named.values())))
            behind[name] = {label: value for value, label in named.items()}
        elif name in labels and not isinstance(column.dtype, pd.CategoricalDtype):
            # As objects, since pandas maps whole numbers beside an empty cell as floats.
            column = column.astype(np.dtype(object)).map(label_text, na_action="ignore")
        columns[name] = column
    result = pd.DataFrame(columns)
    if behind:
        result.attrs[LABELLED] = behind
    return result


def _plain(column: pd.Series) -> pd.Series:
    """The types that a text file gives: these formats have narrow numbers, padded text and no whole numbers."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "if":
        if column.dtype == np.float32:
            # Through its shortest text, so that a dose of 0.2 does not become 0.200000003.
            codes, values = pd.factorize(column.to_numpy(), use_na_sentinel=False)
            column = pd.Series(values.astype(str).astype(float)[codes], index=column.index)
        is_whole = column.dtype.kind == "i" or (column.abs().max() < 2**53 and (column == column.round()).all())
        return column.astype(np.int64) if is_whole else column
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        stripped = column.str.strip()
        return stripped.mask(stripped == "")
    if kind == "date" and all(datetime.date(1700, 1, 1) < day < datetime.date(2200, 1, 1) for day in column.dropna()):
        return pd.to_datetime(column)
    return column


def _without_marks(column: pd.Series, missing: Missing, labels: Mapping[Any, str]) -> pd.Series:
    if column.dtype.kind in "iuf":
        labelled = [value for value, label in labels.items() if label.strip().casefold() in missing.texts]
        return column.mask(column.isin([*missing.values, *labelled]))
    return column.mask(np.array([isinstance(cell, str) and cell.casefold() in missing.texts for cell in column]))


def _level_names(column: pd.Series, labels: Mapping[Any, str]) -> dict[Any, str]:
    """A name for each value, in order. A measurement with only a few labels gets none."""
    values = sorted(column.dropna().unique().tolist())
    if not all(labels.get(value, "").strip() for value in values):
        return {}
    counts = Counter(labels[value].strip() for value in values)
    names = {value: labels[value].strip() for value in values}
    return {value: name if counts[name] == 1 else f"{name} ({label_text(value)})" for value, name in names.items()}


def _library(name: str, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise DataError(
            f"This is a file in {kind} format, and reading it needs {name.partition('.')[0]}. Run "
            'pip install "errorstrata[formats]", or save the table as CSV.'
        ) from None


def _require_modest_size(kind: str, size: int) -> None:
    if size > 2 * limits.FILE_BYTES:
        raise DataError(
            f"The {kind} file unpacks to {size:,} bytes, more than twice the limit of {limits.FILE_BYTES:,}. "
            "Read the columns that you need with pandas or polars, and pass the table in Python."
        )


def _parquet(content: bytes) -> pd.DataFrame:
    file = _library("pyarrow.parquet", "Parquet").ParquetFile(_library("pyarrow", "Parquet").BufferReader(content))
    about = file.metadata
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    _require_modest_size("Parquet", max(unpacked, about.num_rows * about.num_columns * _BYTES_A_VALUE))
    frame = from_arrow(file.read()).frame()
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _stata(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # Columns may share a set of labels, and pandas has no public name for which set each one uses.
        used = getattr(reader, "_lbllist", frame.columns)
    labels = {name: sets[key] for name, key in zip(frame.columns, used, strict=True) if key in sets}
    return (frame, labels) if _UNICODE_STATA.match(content) else _decoded_again(frame, labels, encoding)


def _decoded_again(frame: pd.DataFrame, labels: ValueLabels, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    """pandas reads an old Stata file as Latin-1, which keeps every byte. The names and labels are decoded too."""
    worded = [name for name in frame.columns if frame[name].dtype.kind == "O"]
    texts = [*frame.columns, *(text for name in worded for text in frame[name].unique())]
    texts += [text for named in labels.values() for text in named.values()]
    stored = {text: text.encode("latin-1") for text in texts if isinstance(text, str) and not text.isascii()}
    encoding = encoding or _likely_encoding(b" ".join(stored.values()))
    try:
        right = {text: content.decode(encoding) for text, content in stored.items()}
    except (LookupError, ValueError) as error:
        raise DataError(f"The file cannot be read as {encoding} ({error}). Give its encoding.") from None

    def decoded(text: Any) -> Any:
        return right.get(text, text)

    for name in worded if right else ():
        frame[name] = frame[name].map(decoded)
    labels = {decoded(name): {value: decoded(text) for value, text in named.items()} for name, named in labels.items()}
    return frame.rename(columns=decoded), labels


def _likely_encoding(content: bytes) -> str:
    try:
        content.decode()
    except UnicodeError:
        return guessed_code_page(content)
    return "utf-8"


def _by_readstat(content: bytes, kind: str, encoding: str | None, path: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    readstat = _library("pyreadstat", kind)
    ending = {"SPSS": "sav", "SPSS portable": "por", "SAS": "sas7bdat", "SAS transport": "xport"}[kind]
    read = getattr(readstat, f"read_{ending}")
    if encoding and ending == "por":
        raise DataError(f"A file in {kind} format cannot be read in another encoding. Leave it out, or save as sav.")
    options = {"encoding": encoding} if encoding else {}
    about = read(io.BytesIO(content), metadataonly=True, **options)[1]
    _require_modest_size(kind, (about.number_rows or 0) * about.number_columns * _BYTES_A_VALUE)
    frame, about = read(io.BytesIO(content), **options)
    if kind.startswith("SAS") and (catalogue := _catalogue(path)):
        sets = readstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
        formats = {name: str(key).rstrip("0123456789.") for name, key in about.original_variable_types.items()}
        return frame, {name: sets[key] for name, key in formats.items() if key in sets}
    return frame, about.variable_value_labels


def _catalogue(path: str | None) -> Path | None:
    """SAS keeps value labels in a second file."""
    if path is None:
        return None
    return next(
        filter(Path.is_file, [Path(path).with_suffix(".sas7bcat"), Path(path).with_name("formats.sas7bcat")]), None
    )


def _sas_by_pandas(content: bytes, encoding: str | None, path: str | None) -> pd.DataFrame:
    if catalogue := _catalogue(path):
        warn(
            "value-labels",
            f"The value labels in {catalogue.name} were not read.",
            advice='They need pip install "errorstrata[formats]".',
        )
    return pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=encoding or "infer")
